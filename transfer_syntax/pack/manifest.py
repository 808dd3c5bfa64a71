"""A pack's table of contents: its members, and where each frame is (docs/format.md 5.4)."""

import hashlib
import struct
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import codec
from transfer_syntax.dataset.encoding import LONG_HEAD, SHORT_HEAD, UNCOMPRESSED_SYNTAXES
from transfer_syntax.errors import PackError, require
from transfer_syntax.grouping.frame_groups import MAX_GROUP_FRAMES, FrameRef
from transfer_syntax.pixel_format import (
    MAX_GROUP_PIXELS,
    MAX_MEMBER_FRAMES,
    MAX_MEMBER_HEADER_SIZE,
    MAX_MEMBERS,
    MAX_NATIVE_SIZE,
    Frames,
    PixelFormat,
    PixelLayout,
)
from transfer_syntax.records import InstanceRecord
from transfer_syntax.uids import REBUILT_SYNTAXES

MAX_MANIFEST_SIZE = 1 << 23
MAX_FRAMES = 2 * MAX_MEMBER_FRAMES
MAX_HEADERS_SIZE = 2 * MAX_MEMBER_HEADER_SIZE
MANIFEST_PART, HEADERS_PART, FIRST_BASE_PART = 0, 1, 2

_PACK = struct.Struct("<?HHBBB?HI")
_MEMBER = struct.Struct("<32sQq32sHI?")
_GROUP = struct.Struct("<B?H")
_HEADER_SIZE = struct.Struct("<I")
_FLAG = struct.Struct("<?")
_FRAME = struct.Struct("<HH")
_TEXT_SIZE = struct.Struct("<B")
_FRAME_DIGEST_SIZE = 16


class Member(NamedTuple):
    record: InstanceRecord
    layout: PixelLayout


class Place(NamedTuple):
    group: int
    slot: int


@dataclass(frozen=True)
class Group:
    frames: tuple[FrameRef, ...]
    paired: bool
    preview_bound: int
    preview_digests: tuple[bytes, ...]
    """One for each preview frame; none in a static pack."""
    zeros_above: bool = False
    """The cells of negative values have zeros above High Bit, and not their sign."""
    cell_digests: tuple[bytes, ...] = ()
    """In version 2, one for each frame; empty for a frame that arrived uncompressed."""

    @property
    def step(self) -> int:
        """The number of frames that one preview frame stands for."""
        return 2 if self.paired else 1

    def checked(self, slot: int, cells: Frames) -> Frames:
        """The digest of a compressed member covers its cells only by way of a JPEG encoder."""
        if self.cell_digests and (digest := self.cell_digests[slot]):
            require(frame_digest(cells) == digest, "a frame fails its checksum")
        return cells


class PreviewFrame(NamedTuple):
    sources: tuple[FrameRef, ...]
    place: Place
    bound: int
    digest: bytes

    def checked(self, cells: Frames) -> Frames:
        require(frame_digest(cells) == self.digest, "a preview fails its checksum")
        return cells


@dataclass(frozen=True)
class Manifest:
    version: int
    profile: str
    dynamic: bool
    members: tuple[Member, ...]
    groups: tuple[Group, ...]

    @property
    def pixel_format(self) -> PixelFormat:
        return self.members[0].layout.pixel_format

    @cached_property
    def places(self) -> list[list[Place]]:
        """For each member, the place of each of its frames."""
        places: list[list[Place]] = [[] for _ in self.members]
        for frame, place in sorted(
            (frame, Place(number, slot))
            for number, group in enumerate(self.groups)
            for slot, frame in enumerate(group.frames)
        ):
            places[frame.member].append(place)
        return places

    @cached_property
    def previews(self) -> list[list[PreviewFrame]]:
        """The frames of each preview. It stands for the member that has their first sources."""
        previews: dict[int, list[PreviewFrame]] = {}
        for frame in sorted(
            PreviewFrame(
                group.frames[slot * group.step : (slot + 1) * group.step],
                Place(number, slot),
                group.preview_bound,
                digest,
            )
            for number, group in enumerate(self.groups)
            for slot, digest in enumerate(group.preview_digests)
        ):
            previews.setdefault(frame.sources[0].member, []).append(frame)
        return list(previews.values())

    def base_part(self, group: int) -> int:
        return FIRST_BASE_PART + group

    def enhancement_part(self, group: int) -> int:
        return FIRST_BASE_PART + len(self.groups) + self._later_parts * group

    def spare_bits_part(self, group: int) -> int:
        return self.enhancement_part(group) + 1

    def framing_part(self, group: int) -> int:
        return self.enhancement_part(group) + 2

    @property
    def part_count(self) -> int:
        return self.enhancement_part(len(self.groups))

    @property
    def _later_parts(self) -> int:
        """Of each group, after the preview prefix. Version 1 has no framing."""
        return 2 if self.version == 1 else 3


def frame_digest(cells: Frames) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(cells).data).digest()[:_FRAME_DIGEST_SIZE]


def write_manifest(manifest: Manifest) -> bytes:
    counts = len(manifest.members), len(manifest.groups)
    pieces = [
        _text(manifest.profile),
        _PACK.pack(manifest.dynamic, *astuple(manifest.pixel_format), *counts),
    ]
    for record, layout in manifest.members:
        uids = record.sop_class_uid, record.sop_instance_uid, record.transfer_syntax_uid
        pieces += map(_text, uids)
        pieces.append(
            _MEMBER.pack(
                bytes.fromhex(record.digest),
                record.size,
                record.received_at,
                bytes.fromhex(record.received_digest),
                layout.frame_count,
                layout.start,
                layout.big_endian,
            )
        )
        if layout.encapsulated:
            pieces.append(_HEADER_SIZE.pack(layout.header_size))
    for group in manifest.groups:
        pieces.append(_GROUP.pack(len(group.frames), group.paired, group.preview_bound))
        pieces += [_FRAME.pack(*frame) for frame in group.frames]
        pieces += group.preview_digests
        if manifest.version > 1:
            pieces += [_FLAG.pack(group.zeros_above), *group.cell_digests]
    return b"".join(pieces)


def _text(text: str) -> bytes:
    return _TEXT_SIZE.pack(len(text.encode())) + text.encode()


class _Cursor:
    def __init__(self, data: bytes) -> None:
        self.data, self.position = data, 0

    def take(self, size: int) -> bytes:
        self.position += size
        require(self.position <= len(self.data), "the manifest is cut short")
        return self.data[self.position - size : self.position]

    def fields(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def text(self) -> str:
        return self.take(*self.fields(_TEXT_SIZE)).decode(errors="replace")


def read_manifest(data: bytes, version: int) -> Manifest:
    """Everything is checked here, so that later steps can trust every size and index."""
    cursor = _Cursor(data)
    profile = cursor.text()
    if profile not in codec.PROFILES:
        raise PackError("the pack uses a profile that this version cannot read")
    dynamic, *format_fields, member_count, group_count = cursor.fields(_PACK)
    pixel_format = PixelFormat(*format_fields)
    require(pixel_format.is_codable, "impossible pixel format")
    require(0 < member_count <= MAX_MEMBERS, "impossible number of members")
    members = tuple(_read_member(cursor, pixel_format, version) for _ in range(member_count))
    headers_size = sum(member.layout.header_size for member in members)
    require(headers_size <= MAX_HEADERS_SIZE, "its headers are too large")
    frame_count = sum(member.layout.frame_count for member in members)
    require(group_count <= frame_count <= MAX_FRAMES, "impossible number of frames")
    groups = tuple(_read_group(cursor, members, dynamic, version) for _ in range(group_count))
    require(cursor.position == len(data), "bytes follow the manifest")
    expected = [
        (number, frame)
        for number, member in enumerate(members)
        for frame in range(member.layout.frame_count)
    ]
    listed = sorted(frame for group in groups for frame in group.frames)
    require(listed == expected, "the groups do not hold each frame once")
    return Manifest(version, profile, dynamic, members, groups)


def _read_member(cursor: _Cursor, pixel_format: PixelFormat, version: int) -> Member:
    sop_class, sop_instance, syntax = cursor.text(), cursor.text(), cursor.text()
    digest, size, received_at, received_digest, count, start, big_endian = cursor.fields(_MEMBER)
    record = InstanceRecord(
        sop_class, sop_instance, syntax, digest.hex(), size, received_at, received_digest.hex()
    )
    encapsulated = version > 1 and syntax in REBUILT_SYNTAXES
    require(encapsulated or syntax in UNCOMPRESSED_SYNTAXES, "a member is compressed otherwise")
    pixels_size = count * pixel_format.frame_size
    (header_size,) = cursor.fields(_HEADER_SIZE) if encapsulated else (size - pixels_size,)
    require(count > 0, "a member has no frames")
    require(header_size <= MAX_MEMBER_HEADER_SIZE, "its headers are too large")
    earliest = LONG_HEAD if encapsulated else SHORT_HEAD
    fits = earliest <= start <= header_size <= size and pixels_size <= MAX_NATIVE_SIZE
    require(fits, "impossible member size")
    layout = PixelLayout(pixel_format, count, start, big_endian, header_size, encapsulated)
    return Member(record, layout)


def _read_group(cursor: _Cursor, members: tuple[Member, ...], dynamic: bool, version: int) -> Group:
    count, paired, bound = cursor.fields(_GROUP)
    require(0 < count <= MAX_GROUP_FRAMES, "impossible number of frames in a group")
    pixels = count * members[0].layout.pixel_format.frame_pixels
    require(pixels <= MAX_GROUP_PIXELS, "a group is too large")
    frames = tuple(FrameRef(*cursor.fields(_FRAME)) for _ in range(count))
    require(max(frames).member < len(members), "a frame belongs to no member")
    previews = range(0, count, 2 if paired else 1) if dynamic else ()
    preview_digests = tuple(cursor.take(_FRAME_DIGEST_SIZE) for _ in previews)
    if version == 1:
        return Group(frames, paired, bound, preview_digests)
    (zeros_above,) = cursor.fields(_FLAG)
    cell_digests = tuple(
        cursor.take(_FRAME_DIGEST_SIZE * members[frame.member].layout.encapsulated)
        for frame in frames
    )
    return Group(frames, paired, bound, preview_digests, zeros_above, cell_digests)
