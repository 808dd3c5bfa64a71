"""Compressing a response as Accept-Encoding allows (RFC 9110 12.5.3)."""

import re
import zlib
from collections.abc import Callable
from typing import Protocol

import zstandard

_CODING = re.compile(r"\s*([\w*-]+)\s*(?:;\s*q\s*=\s*([01](?:\.\d*)?|\.\d+)\s*)?")
_GZIP_WINDOW = 16 + zlib.MAX_WBITS


class Compressor(Protocol):
    def compress(self, data: bytes, /) -> bytes: ...
    def flush(self) -> bytes: ...


# Text repays a search for repeats. Pixels have few, so they get the quickest one.
COMPRESSORS: dict[str, Callable[[bool], Compressor]] = {
    "zstd": lambda is_text: zstandard.ZstdCompressor(
        level=3 if is_text else 1, write_checksum=True
    ).compressobj(),
    "gzip": lambda is_text: zlib.compressobj(6 if is_text else 1, wbits=_GZIP_WINDOW),
}


def chosen_coding(accept_encoding: str) -> str | None:
    """One of COMPRESSORS, or None to send the body as it is."""
    items = filter(None, map(_CODING.fullmatch, accept_encoding.lower().split(",")))
    qualities = {item[1].removeprefix("x-"): float(item[2] or 1) for item in items}
    others = qualities.pop("*", 0)
    # A wildcard gets gzip, which every client can read.
    offered = {"zstd": qualities.get("zstd", 0), "gzip": qualities.get("gzip", others)}
    best = max(offered, key=offered.__getitem__)
    return best if offered[best] > 0 and offered[best] >= qualities.get("identity", 0) else None
