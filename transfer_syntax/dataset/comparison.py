"""Whether two data sets hold the same values, however each is encoded."""

from collections.abc import Iterable
from contextlib import suppress

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import LEFT_OUT, Attribute, Attributes
from transfer_syntax.dataset.encoding import (
    EXPLICIT,
    UNDEFINED_LENGTH,
    declared_encoding,
    is_understood,
)
from transfer_syntax.dataset.outline import outline, value_digest
from transfer_syntax.dataset.parser import STORED_LIMITS, Parser
from transfer_syntax.dataset.portions import read_portions
from transfer_syntax.dataset.vr import FREE_TEXT_VRS, NUMBER_TYPES, TEXT_VRS
from transfer_syntax.errors import DatasetError

_ITEM_TAG = b"\xfe\xff\x00\xe0"
_SEQUENCE_END = b"\xfe\xff\xdd\xe0\0\0\0\0"
_PADDING = b" \0"


def differences(
    first: Iterable[bytes], first_syntax: str, second: Iterable[bytes], second_syntax: str
) -> list[int]:
    """The top-level tags whose values differ, or that only one of them has.

    Kinds of length, implicit VR and UN, byte order, deflation, fragment boundaries, group lengths
    and padding are no difference. Compressed pixels are compared as they are, not decoded. Both
    are read to their end, in bounded memory. A repeated tag is a DatasetError, since readers
    disagree on which element counts.
    """
    ours = outline(read_portions(first, first_syntax, unique=True), digests=True)
    theirs = outline(read_portions(second, second_syntax, unique=True), digests=True)
    are_vrs_stated = all(declared_encoding(each).explicit for each in (first_syntax, second_syntax))
    differing = _differing(ours, theirs, 0, are_vrs_stated)
    is_comparable = is_understood(first_syntax) and is_understood(second_syntax)
    if first_syntax != second_syntax and not is_comparable and tags.PIXEL_DATA in ours:
        # What its bytes mean is the vendor's secret.
        return sorted({*differing, tags.PIXEL_DATA})
    return differing


def _differing(
    first: Attributes, second: Attributes, depth: int, are_vrs_stated: bool
) -> list[int]:
    return [
        tag
        for tag in sorted(first.keys() | second.keys())
        if not _is_mere_encoding(tag)
        and not (
            tag in first
            and tag in second
            and _are_equal(first[tag], second[tag], depth, are_vrs_stated)
        )
    ]


def _is_mere_encoding(tag: int) -> bool:
    is_table = tags.EXTENDED_OFFSET_TABLE <= tag <= tags.ENCAPSULATED_TOTAL_LENGTH
    return not tag & 0xFFFF or is_table or tag in (tags.LENGTH_TO_END, tags.TRAILING_PADDING)


def _are_equal(first: Attribute, second: Attribute, depth: int, are_vrs_stated: bool) -> bool:
    if first == second:
        return True
    first, second = _as_sequence(first, depth), _as_sequence(second, depth)
    if first.items or second.items:
        return len(first.items) == len(second.items) and not any(
            _differing(ours, theirs, depth + 1, are_vrs_stated)
            for ours, theirs in zip(first.items, second.items, strict=True)
        )
    if first.fragments or second.fragments:
        return _digest(first) == _digest(second)
    # Where only one states a VR, it tells what the other's bytes are.
    vrs = {first.vr, second.vr} - {b"UN"}
    if are_vrs_stated and len(vrs & NUMBER_TYPES.keys()) == 2:
        return not (first.value or second.value)  # the same bytes are other numbers
    if vrs and vrs <= TEXT_VRS:
        is_free_text = bool(vrs & FREE_TEXT_VRS)
        return _unpadded(first.value, is_free_text) == _unpadded(second.value, is_free_text)
    return _even(first.value) == _even(second.value)


def _as_sequence(attribute: Attribute, depth: int) -> Attribute:
    """In implicit VR, nothing but its bytes shows that a private element is a sequence."""
    if attribute.vr == b"UN" and not attribute.fragments and attribute.value.startswith(_ITEM_TAG):
        found: Attributes = {}
        data = attribute.value + _SEQUENCE_END
        with suppress(DatasetError):
            parser, head = Parser(data, STORED_LIMITS, unique=True), (1, b"UN", UNDEFINED_LENGTH, 0)
            if parser.element(head, len(data), EXPLICIT, depth, found) == len(data):
                return found[1]
    return attribute


def _digest(attribute: Attribute) -> bytes:
    if attribute.fragments is LEFT_OUT:
        return attribute.value
    return value_digest(attribute.fragments[1:] or [attribute.value], attribute.vr)


def _unpadded(value: bytes, is_free_text: bool) -> list[bytes]:
    return [each.rstrip(_PADDING) for each in ([value] if is_free_text else value.split(b"\\"))]


def _even(value: bytes) -> bytes:
    return value + bytes(len(value) % 2)
