"""Whether two names are clearly those of two people, and not two spellings of one."""

import re
import unicodedata
from difflib import SequenceMatcher

from gmctf_node.archive.index.matching import name_groups

_SIMILAR = 0.6  # Meier and Mayer are; John and Jane are not
_NAMING_COMPONENTS = 3  # titles and suffixes follow


def clearly_differ(first: str, second: str) -> bool:
    """Case, accents, order, initials, typing errors and missing parts are no clear difference."""
    pairs = zip(map(_words, name_groups(first)), map(_words, name_groups(second)), strict=True)
    in_both_scripts = [sorted(pair, key=len) for pair in pairs if all(pair)]
    return bool(in_both_scripts) and not any(_is_part(*pair) for pair in in_both_scripts)


def _words(group: str) -> list[str]:
    letters = unicodedata.normalize("NFKD", " ".join(group.split("^")[:_NAMING_COMPONENTS]))
    return re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))


def _is_part(fewer: list[str], more: list[str]) -> bool:
    is_respaced = "".join(fewer) == "".join(more)
    return is_respaced or all(any(_is_like(word, other) for other in more) for word in fewer)


def _is_like(first: str, second: str) -> bool:
    shorter, longer = sorted((first, second), key=len)
    is_initial = len(shorter) == 1 and longer.startswith(shorter)
    return is_initial or SequenceMatcher(None, first, second).ratio() >= _SIMILAR
