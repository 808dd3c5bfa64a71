"""Which transfer syntaxes the archive takes, and in which it offers an instance, on every route.

A vendor's private syntax is stored and goes as it is to whoever accepts it. It is converted only
where it is known to be a native encoding under another name.
"""

import re

from gmctf_node.archive.errors import MalformedError
from transfer_syntax.dataset.encoding import EXPLICIT_LITTLE_ENDIAN, IMPLICIT_LITTLE_ENDIAN
from transfer_syntax.transcoding.obstacles import syntax_obstacle
from transfer_syntax.transcoding.syntaxes import COMPRESSED_TARGETS, name_of
from transfer_syntax.uids import PACK_TRANSFER_SYNTAXES

ENCODABLE = COMPRESSED_TARGETS
"""The compressed syntaxes that the node can make of an ordinary image, cheapest first."""

_CONVERSIONS = (EXPLICIT_LITTLE_ENDIAN, IMPLICIT_LITTLE_ENDIAN, *ENCODABLE)
_UID = re.compile(r"(?=.{1,64}\Z)[0-9]+(\.[0-9]+)+")
# JPIP and SMPTE ST 2110 leave the pixels elsewhere. MIME and XML encode no data set.
_NOTHING_TO_KEEP = re.compile(r"1\.2\.840\.10008\.1\.2\.(4\.(94|95|204|205)|[67]\.[0-9]+)")


class SyntaxRefusedError(MalformedError):
    """The archive stores nothing in this transfer syntax."""


def is_storable(syntax: str) -> bool:
    """For an instance. A pack has rules of its own."""
    is_uid = bool(_UID.fullmatch(syntax)) and syntax not in PACK_TRANSFER_SYNTAXES.values()
    return is_uid and not _NOTHING_TO_KEEP.fullmatch(syntax)


def require_storable(syntax: str) -> None:
    if _NOTHING_TO_KEEP.fullmatch(syntax):
        raise SyntaxRefusedError(f"in {name_of(syntax)} there are no pixels to keep")
    if not is_storable(syntax):
        raise SyntaxRefusedError("its Transfer Syntax UID is not that of an instance")


def deliverable(stored_syntax: str) -> tuple[str, ...]:
    """Best first: the bytes as they came, then the cheapest conversion that keeps the most."""
    return tuple(dict.fromkeys((str(stored_syntax), *_CONVERSIONS)))


def as_stored(stored_syntax: str) -> tuple[str, ...]:
    """For a client that takes any syntax. The second serves where the label cannot be made true."""
    return tuple(dict.fromkeys((str(stored_syntax), EXPLICIT_LITTLE_ENDIAN)))


def why_undeliverable(stored_syntax: str) -> str:
    """For a receiver that takes none of `deliverable`."""
    obstacle = syntax_obstacle(stored_syntax, EXPLICIT_LITTLE_ENDIAN)
    cause = f"the receiver takes no syntax for {name_of(stored_syntax)}"
    return f"{obstacle}, and the receiver does not take it" if obstacle else cause
