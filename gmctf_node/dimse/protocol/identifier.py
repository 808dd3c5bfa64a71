"""The small data sets that go with queries, retrieves and commitment, as keywords and text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from pydicom.charset import python_encoding
from pydicom.datadict import keyword_dict, keyword_for_tag

from gmctf_node.dimse.errors import StatusError
from gmctf_node.dimse.protocol.channel import Channel, Context
from gmctf_node.dimse.protocol.status import Status
from transfer_syntax import DatasetError, LimitError, ScanLimits
from transfer_syntax.dataset.attributes import Attribute, Attributes, number_attribute, text_of
from transfer_syntax.dataset.encoding import actual_encoding, declared_encoding
from transfer_syntax.dataset.parser import Parser
from transfer_syntax.dataset.serialiser import serialise
from transfer_syntax.dataset.tags import SPECIFIC_CHARACTER_SET
from transfer_syntax.dataset.vr import NUMBER_TYPES, implied_vr

Values: TypeAlias = Mapping[str, "str | Sequence[Values]"]

MAX_QUERY_BYTES = 2**20
MAX_IDENTIFIER_BYTES = 16 * 2**20
MAX_IDENTIFIER_ELEMENTS = 400_000  # a commitment request takes four for each instance
MAX_IDENTIFIER_NESTING = 16
UNICODE = "ISO_IR 192"
LATIN_1 = "ISO_IR 100"
# The sets that text is written in. All others need code extensions; those are only read.
_REGISTERED = [f"ISO_IR {n}" for n in (100, 101, 109, 110, 126, 127, 138, 144, 148, 166, 192)]
WRITABLE_CHARACTER_SETS = {term: python_encoding[term] for term in (*_REGISTERED, "GB18030", "GBK")}
WRITABLE_CHARACTER_SETS["ISO_IR 203"] = "iso8859_15"  # newer than pydicom's table
_LIMITS = ScanLimits(max_nesting=MAX_IDENTIFIER_NESTING, max_elements=MAX_IDENTIFIER_ELEMENTS)


@dataclass(frozen=True)
class Identifier:
    attributes: Attributes

    @property
    def character_set(self) -> str:
        return text_of(self.attributes, SPECIFIC_CHARACTER_SET)

    def text(self, keyword: str) -> str:
        attribute = self.attributes.get(keyword_dict[keyword])
        return attribute.text(self.character_set) if attribute else ""

    def items(self, keyword: str) -> list["Identifier"]:
        attribute = self.attributes.get(keyword_dict[keyword])
        return [Identifier(item) for item in attribute.items] if attribute else []

    def texts(self) -> dict[str, str]:
        """Every standard attribute that is not a sequence."""
        character_set = self.character_set
        return {
            keyword: attribute.text(character_set)
            for tag, attribute in self.attributes.items()
            if attribute.vr != b"SQ" and (keyword := keyword_for_tag(tag))
        }


def read_identifier(
    channel: Channel, context: Context, max_bytes: int = MAX_IDENTIFIER_BYTES
) -> Identifier:
    """The data set of the message just received; empty if it has none."""
    data = bytearray()
    for chunk in channel.data_set():
        data += chunk
        if len(data) > max_bytes:
            limit = f"{max_bytes // 2**20} MiB"
            raise StatusError(Status.TOO_LARGE, f"the identifier is over the limit of {limit}")
    encoding = actual_encoding(data, 0, declared_encoding(context.transfer_syntax_uid))
    attributes: Attributes = {}
    try:
        end = Parser(data, _LIMITS).data_set(0, len(data), encoding, 0, attributes)
    except DatasetError as error:
        status = Status.TOO_LARGE if isinstance(error, LimitError) else Status.CANNOT_UNDERSTAND
        raise StatusError(status, str(error)) from None
    if any(data[end:]):
        raise StatusError(Status.CANNOT_UNDERSTAND, "the identifier ends inside an element")
    return Identifier(attributes)


def encode_identifier(
    context: Context,
    values: Values,
    character_set: str | None = None,
    others: Attributes | None = None,
) -> bytes:
    """Declares `character_set` if it can hold the text, and else UTF-8. None: only if needed."""
    try:
        codec = WRITABLE_CHARACTER_SETS[character_set] if character_set else "ascii"
        attributes = _attributes(values, codec)
    except (KeyError, UnicodeEncodeError):
        character_set = UNICODE
        attributes = _attributes(values, "utf_8")
    if character_set:
        attributes[SPECIFIC_CHARACTER_SET] = Attribute(b"CS", character_set.encode())
    return serialise((others or {}) | attributes, declared_encoding(context.transfer_syntax_uid))


def _attributes(values: Values, codec: str) -> Attributes:
    attributes = {}
    for keyword, value in values.items():
        tag = keyword_dict[keyword]
        vr = implied_vr(tag)
        if not isinstance(value, str):
            attributes[tag] = Attribute(vr, items=tuple(_attributes(i, codec) for i in value))
        elif vr in NUMBER_TYPES:
            attributes[tag] = _numbers(vr, value)
        else:
            attributes[tag] = Attribute(vr, value.encode(codec))
    return attributes


def _numbers(vr: bytes, text: str) -> Attribute:
    """Empty, if a sender put into this attribute what its VR cannot hold."""
    number = float if vr in (b"FL", b"FD") else int
    try:
        return number_attribute(vr, *map(number, text.split("\\")))
    except (ValueError, OverflowError):
        return Attribute(vr)
