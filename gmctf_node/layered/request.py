"""What the client adds to a C-GET identifier: the layer it wants, and what it has already."""

import struct
from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Self

from gmctf_node.layered.elements import CREATOR, Tag, Value
from transfer_syntax.dataset.attributes import Attributes

_HELD_PACK = struct.Struct("<64sQ")
_DECLINED_PACK = struct.Struct("64s")
_HELD_INSTANCE = struct.Struct("16s")
_BLOCKS = range(0x10, 0x100)
# These keep an identifier under the 1 MiB that a node takes. What is not named is sent again.
_MOST_PACKS, _MOST_INSTANCES = 1500, 50_000


class Layer(StrEnum):
    QUICK = "quick"
    PREVIEW = "preview"
    LOSSLESS = "lossless"


def fingerprint(digest: str) -> bytes:
    """What stands for an instance's SHA-256 on the uplink, which is often the slower one."""
    return bytes.fromhex(digest)[: _HELD_INSTANCE.size]


@dataclass(frozen=True)
class Request:
    layer: Layer
    held_packs: Mapping[str, int] = field(default_factory=dict)
    """By UID, the number of leading bytes."""
    declined_packs: Set[str] = frozenset()
    held_instances: Set[bytes] = frozenset()
    """Their fingerprints."""

    def attributes(self) -> Attributes:
        held = (_HELD_PACK.pack(uid.encode(), size) for uid, size in self.held_packs.items())
        declined = (_DECLINED_PACK.pack(uid.encode()) for uid in self.declined_packs)
        values: dict[Tag, Value] = {
            Tag.CREATOR: CREATOR,
            Tag.LAYER: self.layer.name,
            Tag.HELD_PACKS: _leading(held, _MOST_PACKS),
            Tag.DECLINED_PACKS: _leading(declined, _MOST_PACKS),
            Tag.HELD_INSTANCES: _leading(self.held_instances, _MOST_INSTANCES),
        }
        return {tag.number: tag.attribute(value) for tag, value in values.items()}

    @staticmethod
    def block_in(identifier: Attributes) -> int | None:
        """The number of the private block that holds a request; None in an ordinary identifier."""
        return next((n for n in _BLOCKS if _text(_value(identifier, n)) == CREATOR), None)

    @classmethod
    def read(cls, identifier: Attributes, version: int) -> Self:
        """Raises ValueError for a malformed request."""
        block = cls.block_in(identifier) or 0

        def value(tag: Tag) -> bytes:
            return _value(identifier, block << 8 | tag.number & 0xFF)

        def records(tag: Tag, record: struct.Struct) -> Iterator[tuple[Any, ...]]:
            if len(value(tag)) % record.size:
                raise ValueError(f"{tag.name} is not a multiple of {record.size} bytes long")
            return record.iter_unpack(value(tag))

        layer = Layer.__members__.get(_text(value(Tag.LAYER)))
        if layer is None or (layer is Layer.QUICK and version == 1):
            raise ValueError("the layer is neither PREVIEW nor LOSSLESS nor, in version 2, QUICK")
        return cls(
            layer,
            {_text(uid): size for uid, size in records(Tag.HELD_PACKS, _HELD_PACK)},
            {_text(uid) for (uid,) in records(Tag.DECLINED_PACKS, _DECLINED_PACK)},
            {held for (held,) in records(Tag.HELD_INSTANCES, _HELD_INSTANCE)},
        )


def _value(identifier: Attributes, element: int) -> bytes:
    attribute = identifier.get(Tag.CREATOR.number & 0xFFFF0000 | element)
    return attribute.value if attribute else b""


def _leading(records: Iterable[bytes], most: int) -> bytes:
    return b"".join(sorted(records)[:most])


def _text(value: bytes) -> str:
    return value.decode("latin_1").strip(" \0")
