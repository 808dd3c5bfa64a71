"""Lossless coding of image sequences with a half-rate preview, by graph MCTF.

docs/codec.md is the guide and docs/format.md specifies the stream.
"""

from codec.container import HEADER_SIZE, PROFILES, StreamInfo
from codec.errors import StreamError
from codec.profile import Motion
from codec.stream import (
    decode,
    decode_motion,
    decode_preview,
    decode_with_preview,
    describe,
    encode,
    encode_with_preview,
    preview_size,
    stream_version,
    warm_up,
)

__all__ = [
    "HEADER_SIZE",
    "PROFILES",
    "Motion",
    "StreamError",
    "StreamInfo",
    "decode",
    "decode_motion",
    "decode_preview",
    "decode_with_preview",
    "describe",
    "encode",
    "encode_with_preview",
    "preview_size",
    "stream_version",
    "warm_up",
]
