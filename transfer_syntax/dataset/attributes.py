"""A data set as a tree that is independent of any transfer syntax."""

import math
import struct
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.charsets import decode_text
from transfer_syntax.dataset.vr import (
    FREE_TEXT_VRS,
    LOCAL_TEXT_VRS,
    NUMBER_TYPES,
    TEXT_VRS,
    WORD_SIZES,
)

Attributes: TypeAlias = dict[int, "Attribute"]

UTF_8 = "ISO_IR 192"
LEFT_OUT = (b"",)
"""Stands in `Attribute.fragments` for a value that was too long to keep."""


class Attribute(NamedTuple):
    """Holds one of: a value (always little endian), items (SQ), or encapsulated fragments."""

    vr: bytes
    value: bytes = b""
    items: tuple[Attributes, ...] = ()
    fragments: tuple[bytes, ...] = ()

    def text(self, character_set: str = "") -> str:
        """The values without padding, joined by backslashes. Numbers are decimal."""
        if self.vr in NUMBER_TYPES:
            count = len(self.value) // WORD_SIZES[self.vr]
            numbers = struct.unpack_from(f"<{count}{NUMBER_TYPES[self.vr]}", self.value)
            return "\\".join(map(str, numbers))
        if self.vr not in TEXT_VRS:
            return ""
        text = decode_text(self.value, character_set, person_name=self.vr == b"PN")
        if self.vr in FREE_TEXT_VRS:
            return text.rstrip(" \0")
        return "\\".join([part.strip(" \0") for part in text.split("\\")])


def text_attribute(vr: bytes, text: str) -> Attribute:
    return Attribute(vr, text.encode("latin_1", "replace"))


def number_attribute(vr: bytes, *numbers: float) -> Attribute:
    try:
        return Attribute(vr, struct.pack(f"<{len(numbers)}{NUMBER_TYPES[vr]}", *numbers))
    except struct.error:
        raise OverflowError(f"{vr.decode()} cannot hold that number") from None


def sequence_attribute(*items: Attributes) -> Attribute:
    return Attribute(b"SQ", items=items)


def text_of(attributes: Attributes, tag: int) -> str:
    attribute = attributes.get(tag)
    return attribute.text() if attribute else ""


def items_of(attributes: Attributes, tag: int) -> tuple[Attributes, ...]:
    attribute = attributes.get(tag)
    return attribute.items if attribute else ()


def in_utf8(attributes: Attributes, character_set: str = "") -> Attributes:
    """The same text in UTF-8, at every depth. `character_set` applies where they name none."""
    character_set = text_of(attributes, tags.SPECIFIC_CHARACTER_SET) or character_set
    recoded: Attributes = {}
    for tag, attribute in attributes.items():
        if tag == tags.SPECIFIC_CHARACTER_SET:
            attribute = text_attribute(b"CS", UTF_8)
        elif attribute.items:
            items = tuple(in_utf8(item, character_set) for item in attribute.items)
            attribute = attribute._replace(items=items)
        elif attribute.vr in LOCAL_TEXT_VRS:
            text = decode_text(attribute.value, character_set, person_name=attribute.vr == b"PN")
            attribute = attribute._replace(value=text.rstrip(" \0").encode())
        recoded[tag] = attribute
    return recoded


def parse_numbers(text: str) -> tuple[float, ...]:
    """The numbers in a text of values; none unless each is finite."""
    try:
        numbers = tuple([float(part) for part in text.split("\\")]) if text else ()
    except ValueError:
        return ()
    return numbers if all(map(math.isfinite, numbers)) else ()


def parse_integer(text: str, default: int = 0) -> int:
    numbers = parse_numbers(text)
    return int(numbers[0]) if numbers else default


def frame_count(text: Callable[[int], str]) -> int:
    """Number of Frames. Absent, empty, unreadable and 0 all mean one frame."""
    return max(1, parse_integer(text(tags.NUMBER_OF_FRAMES)))
