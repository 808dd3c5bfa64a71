"""The DICOM JSON model (PS3.18 annex F). No value, however odd, fails a whole data set."""

import base64
import json
import math
import re
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from pydicom.datadict import keyword_dict

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attribute, Attributes, text_of
from transfer_syntax.dataset.vr import FREE_TEXT_VRS, NUMBER_TYPES, TEXT_VRS, implied_vr

DataSet: TypeAlias = Iterable["Element"]
"""In the order of tags, and made as it is read: as a whole it can take gigabytes."""
Values: TypeAlias = Mapping[str, "str | Sequence[Values]"]

LONGEST_INLINE_BINARY = 1024
UNICODE = "ISO_IR 192"
NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")
_NUMERIC_VRS = NUMBER_TYPES.keys() | {b"DS", b"IS"}
_INTEGER = re.compile(r"[+-]?[0-9]{1,20}")
_DECIMAL = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}
_LARGEST_EXACT_INTEGER = 2**53
_MOST_KNOWN = 4096
_LONGEST_RUN = 256
_encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


class Element(NamedTuple):
    """One attribute of a response."""

    tag: int
    fields: dict[str, Any]  # "vr", and at most one of "Value", "InlineBinary" and "BulkDataURI"
    json: bytes  # its name and fields
    items: Iterable[DataSet] | None = None  # of a sequence that has any


def as_json(data_set: DataSet) -> Iterator[bytes]:
    run, comma = [b"{"], b""
    for _, _, text, items in data_set:
        if items is None:
            run += comma, text
        else:
            yield b"".join([*run, comma, text.removesuffix(b"}"), b',"Value":'])
            yield from as_json_array(items)
            run = [b"}"]
        comma = b","
        if len(run) > _LONGEST_RUN:
            yield b"".join(run)
            run = []
    yield b"".join([*run, b"}"])


def as_json_array(data_sets: Iterable[DataSet]) -> Iterator[bytes]:
    yield b"["
    for number, data_set in enumerate(data_sets):
        yield b"," * (number > 0)
        yield from as_json(data_set)
    yield b"]"


def from_keywords(values: Values) -> DataSet:
    for tag, value in sorted((keyword_dict[keyword], value) for keyword, value in values.items()):
        if isinstance(value, str):
            yield _from_text(tag, implied_vr(tag), value)
        else:
            yield _sequence(tag, map(from_keywords, value) if value else None)


class MetadataConverter:
    """Converts the data sets of one response, which mostly repeat each other's values.

    What the reader left out becomes a link below `bulk_url`. All text becomes Unicode.
    """

    def __init__(self) -> None:
        self._known: dict[tuple[int, Attribute, str], Element] = {}

    def convert(self, attributes: Attributes, bulk_url: str, character_set: str = "") -> DataSet:
        character_set = text_of(attributes, tags.SPECIFIC_CHARACTER_SET) or character_set
        for tag in sorted(attributes):
            attribute = attributes[tag]
            if not tag & 0xFFFF:  # group lengths mean nothing here
                continue
            if attribute.items:
                yield _sequence(tag, self._items(attribute, f"{bulk_url}/{tag:08X}", character_set))
            elif attribute.fragments:
                yield _element(tag, attribute.vr, BulkDataURI=f"{bulk_url}/{tag:08X}")
            else:
                key = tag, attribute, character_set
                yield self._known.get(key) or self._learn(*key)

    def _items(self, sequence: Attribute, url: str, character_set: str) -> Iterator[DataSet]:
        for number, item in enumerate(sequence.items):
            yield self.convert(item, f"{url}/{number}", character_set)

    def _learn(self, tag: int, attribute: Attribute, character_set: str) -> Element:
        if len(self._known) >= _MOST_KNOWN:
            self._known.clear()
        element = _from_attribute(tag, attribute, character_set)
        if len(attribute.value) <= LONGEST_INLINE_BINARY:
            self._known[tag, attribute, character_set] = element
        return element


def _from_attribute(tag: int, attribute: Attribute, character_set: str) -> Element:
    vr, value = attribute.vr, attribute.value
    if tag == tags.SPECIFIC_CHARACTER_SET:
        return _element(tag, b"CS", Value=[UNICODE])
    if vr in TEXT_VRS or vr in NUMBER_TYPES:
        return _from_text(tag, vr, attribute.text(character_set))
    if vr == b"AT":
        pairs = struct.iter_unpack("<HH", value[: len(value) // 4 * 4])
        return _element(tag, vr, Value=[f"{group:04X}{element:04X}" for group, element in pairs])
    return _element(tag, vr, InlineBinary=base64.b64encode(value).decode())


def _from_text(tag: int, vr: bytes, text: str) -> Element:
    texts = [text] if vr in FREE_TEXT_VRS or vr == b"UR" else text.split("\\")
    return _element(tag, vr, Value=text and [_value(vr, each) if each else None for each in texts])


def _sequence(tag: int, items: Iterable[DataSet] | None) -> Element:
    return Element(tag, {"vr": "SQ"}, b'"%08X":{"vr":"SQ"}' % tag, items)


def _element(tag: int, vr: bytes, **content: object) -> Element:
    fields = {"vr": vr.decode(), **content} if any(content.values()) else {"vr": vr.decode()}
    return Element(tag, fields, f'"{tag:08X}":{_encode(fields)}'.encode(errors="replace"))


def _value(vr: bytes, text: str) -> object:
    """What is no number, or none that JSON holds, stays text (table F.2.3-1)."""
    if vr == b"PN":
        groups = zip(NAME_GROUPS, text.split("=", 2), strict=False)
        return {name: group for name, group in groups if group}
    if vr not in _NUMERIC_VRS:
        return text
    if _INTEGER.fullmatch(text):
        return int(text) if abs(int(text)) <= _LARGEST_EXACT_INTEGER else text
    if _DECIMAL.fullmatch(text) and math.isfinite(float(text)):
        return float(text)
    return _NOT_FINITE.get(text, text)
