"""The container that all profiles share (docs/format.md, section 1).

+--------+------------+-------------------+
| header | base layer | enhancement layer |
+--------+------------+-------------------+
|<-- the preview ---->|
"""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32  # ten times as fast as zlib's

from codec.errors import StreamError, require

Buffer = bytes | bytearray | memoryview

MAGIC = b"GMCT"
VERSIONS = {"archive": 2, "paper": 1}
"""The newest version of each profile, which is the one that is written."""
PROFILES = tuple(VERSIONS)
SAMPLE_TYPES = tuple(np.dtype(code) for code in ("u1", "i1", "<u2", "<i2", ">u2", ">i2"))
MAX_SIDE = 65535
MAX_PIXELS = 1 << 28

_FIELDS = struct.Struct("<4sBBB3HiHH2I4I")
_CHECKSUM = struct.Struct("<I")
HEADER_SIZE = _FIELDS.size + _CHECKSUM.size


@dataclass(frozen=True)
class StreamInfo:
    """What a stream's header says."""

    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    profile: str
    minimum: int
    maximum: int
    preview_bound: int
    """No preview pixel is further than this from the first frame of its pair."""
    preview_size: int
    stream_size: int
    version: int = 1
    """Of the stream's format."""

    @property
    def preview_shape(self) -> tuple[int, int, int]:
        frames, rows, columns = self.shape
        return (frames + 1) // 2, rows, columns

    @property
    def span(self) -> int:
        """The largest sample; a sample is a pixel value less the minimum."""
        return self.maximum - self.minimum


@dataclass(frozen=True)
class Header:
    info: StreamInfo
    base_checksum: int
    enhancement_checksum: int
    preview_checksum: int
    pixel_checksum: int

    def to_bytes(self) -> bytes:
        info = self.info
        fields = _FIELDS.pack(
            MAGIC,
            info.version,
            PROFILES.index(info.profile),
            SAMPLE_TYPES.index(info.dtype),
            *info.shape,
            info.minimum,
            info.span,
            info.preview_bound,
            info.preview_size - HEADER_SIZE,
            info.stream_size - info.preview_size,
            self.base_checksum,
            self.enhancement_checksum,
            self.preview_checksum,
            self.pixel_checksum,
        )
        return fields + _CHECKSUM.pack(crc32(fields))

    def base_layer(self, data: memoryview) -> bytes:
        return _layer(data, HEADER_SIZE, self.info.preview_size, self.base_checksum, "base")

    def enhancement_layer(self, data: memoryview) -> bytes:
        start, end = self.info.preview_size, self.info.stream_size
        require(len(data) <= end, f"{len(data) - end} bytes follow its end")
        return _layer(data, start, end, self.enhancement_checksum, "enhancement")


def read_header(data: memoryview) -> Header:
    _check_envelope(data)
    fields = _FIELDS.unpack_from(data)
    version, profile, sample_type, frames, rows, columns, minimum, span, bound = fields[1:10]
    base_size, enhancement_size, *checksums = fields[10:]
    if profile >= len(PROFILES) or version > VERSIONS[PROFILES[profile]]:
        raise StreamError(
            f"the stream uses profile {profile} in format version {version}, "
            "which this version cannot read"
        )
    require(sample_type < len(SAMPLE_TYPES), f"unknown sample type {sample_type}")
    require(0 < frames * rows * columns <= MAX_PIXELS, f"shape {frames} x {rows} x {columns}")
    limits = np.iinfo(SAMPLE_TYPES[sample_type])
    require(limits.min <= minimum <= limits.max - span, "the value range exceeds the sample type")
    require(bound <= span, "the preview bound exceeds the value range")
    info = StreamInfo(
        shape=(frames, rows, columns),
        dtype=SAMPLE_TYPES[sample_type],
        profile=PROFILES[profile],
        minimum=minimum,
        maximum=minimum + span,
        preview_bound=bound,
        preview_size=HEADER_SIZE + base_size,
        stream_size=HEADER_SIZE + base_size + enhancement_size,
        version=version,
    )
    return Header(info, *checksums)


def sample_checksum(samples: NDArray[np.uint16]) -> int:
    return crc32(np.ascontiguousarray(samples, "<u2").data)


def _check_envelope(data: memoryview) -> None:
    if not MAGIC.startswith(bytes(data[: len(MAGIC)])):
        raise StreamError("not a graph MCTF stream: it does not start with 'GMCT'")
    newest = max(VERSIONS.values())
    if len(data) > len(MAGIC) and not 1 <= (version := data[len(MAGIC)]) <= newest:
        raise StreamError(
            f"the stream has format version {version}; this version reads 1 to {newest}"
        )
    if len(data) < HEADER_SIZE:
        raise StreamError(f"truncated stream: {len(data)} bytes, the header needs {HEADER_SIZE}")
    (checksum,) = _CHECKSUM.unpack_from(data, _FIELDS.size)
    require(crc32(data[: _FIELDS.size]) == checksum, "the header fails its checksum")


def _layer(data: memoryview, start: int, end: int, checksum: int, name: str) -> bytes:
    if len(data) < end:
        raise StreamError(f"truncated stream: {len(data)} bytes, the {name} layer ends at {end}")
    layer = bytes(data[start:end])
    require(crc32(layer) == checksum, f"the {name} layer fails its checksum")
    return layer
