"""What a correction does to a data set on its way out (PS3.3 C.12.1.1.9)."""

from collections.abc import Collection, Sequence
from datetime import UTC, datetime

from pydicom.charset import python_encoding

from gmctf_node.archive.index.attributes import BY_KEYWORD
from gmctf_node.archive.model import MICROSECONDS, Change
from transfer_syntax.dataset.attributes import (
    UTF_8,
    Attribute,
    Attributes,
    in_utf8,
    items_of,
    sequence_attribute,
    text_attribute,
    text_of,
)
from transfer_syntax.dataset.tags import SPECIFIC_CHARACTER_SET

_MODIFIED_ATTRIBUTES = 0x04000550
_ORIGINAL_ATTRIBUTES = 0x04000561
_MODIFICATION_DATE_TIME = 0x04000562
_MODIFYING_SYSTEM = 0x04000563
_SOURCE_OF_PREVIOUS_VALUES = 0x04000564
_REASON = 0x04000565
# Python's codecs for these hold more than the character set, or need escape sequences.
_ASCII_ONLY = ("iso8859", "shift_jis", "iso2022_jp", "iso2022_jp_2", "euc_kr", "iso_ir_58")


def changes(attributes: Attributes, correction: Sequence[Change]) -> Attributes:
    """The top-level attributes to set.

    If Specific Character Set is among them, the caller must recode all other text to UTF-8.
    """
    texts = [text for change in correction for _, text in change.values]
    codec = _codec_for(texts, text_of(attributes, SPECIFIC_CHARACTER_SET))
    changed: Attributes = {}
    if codec is None:
        needed = SPECIFIC_CHARACTER_SET, _ORIGINAL_ATTRIBUTES, *(a.tag for a in BY_KEYWORD.values())
        attributes = in_utf8({tag: attributes[tag] for tag in needed if tag in attributes})
        changed[SPECIFIC_CHARACTER_SET] = text_attribute(b"CS", UTF_8)
    history = list(items_of(attributes, _ORIGINAL_ATTRIBUTES))
    for change in correction:
        history.append(_previous_values(attributes | changed, change))
        for keyword, text in change.values:
            attribute = BY_KEYWORD[keyword]
            changed[attribute.tag] = Attribute(attribute.vr.encode(), text.encode(codec or "utf_8"))
    return changed | {_ORIGINAL_ATTRIBUTES: sequence_attribute(*history)}


def _codec_for(texts: Collection[str], character_set: str) -> str | None:
    """None unless the data set's own character set holds them, without code extensions."""
    if all(map(str.isascii, texts)):
        return "ascii"
    codec = python_encoding.get(character_set.partition("\\")[0])
    if codec is None or codec in _ASCII_ONLY:
        return None
    fits = all(text.encode(codec, "replace").decode(codec) == text for text in texts)
    return codec if fits else None


def _previous_values(attributes: Attributes, change: Change) -> Attributes:
    keywords = [keyword for keyword, _ in change.values]
    if "PatientID" in keywords:
        keywords.append("IssuerOfPatientID")  # an ID means nothing without it
    previous = {
        each.tag: attributes.get(each.tag, Attribute(each.vr.encode()))
        for each in map(BY_KEYWORD.__getitem__, keywords)
    }
    time = datetime.fromtimestamp(change.time // MICROSECONDS, UTC)
    return {
        _MODIFIED_ATTRIBUTES: sequence_attribute(previous),
        _MODIFICATION_DATE_TIME: text_attribute(b"DT", f"{time:%Y%m%d%H%M%S%z}"),
        _MODIFYING_SYSTEM: text_attribute(b"LO", "gmctf-node"),
        _SOURCE_OF_PREVIOUS_VALUES: Attribute(b"LO"),
        _REASON: text_attribute(b"CS", "CORRECT"),
    }
