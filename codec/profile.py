"""What a profile provides. The container, checksums and sample types are not its business."""

import importlib
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from codec.container import PROFILES, StreamInfo

Samples = NDArray[np.uint16]
"""Frames less their minimum: C-contiguous, (frames, rows, columns), from 0 to the span."""


class Motion(NamedTuple):
    """Pixel (y, x) of a pair's second frame is linked to (y + dy, x + dx) of its first.

    Both arrays are (frames // 2, rows, columns).
    """

    dy: NDArray[np.int8]
    dx: NDArray[np.int8]

    @classmethod
    def still(cls, shape: tuple[int, ...]) -> "Motion":
        """No motion, for a sequence of this shape."""
        frames, rows, columns = shape
        dy, dx = np.zeros((2, frames // 2, rows, columns), np.int8)
        return cls(dy, dx)


class Layers(NamedTuple):
    base: bytes
    enhancement: bytes
    preview: Samples
    """Exactly what the profile's decode_preview will return for this base layer."""


class Decoded(NamedTuple):
    samples: Samples
    preview: Samples
    """It may be a view of the samples."""


class Decoder(Protocol):
    """A package with these functions, which raise StreamError and nothing else."""

    def decode(self, info: StreamInfo, base: bytes, enhancement: bytes) -> Decoded: ...

    def decode_preview(self, info: StreamInfo, base: bytes, reduce: int) -> Samples: ...

    def decode_motion(self, info: StreamInfo, base: bytes, enhancement: bytes) -> Motion: ...


class Profile(Decoder, Protocol):
    """A package that also writes streams."""

    def encode(self, samples: Samples, *, preview: bool, **options: Any) -> Layers: ...

    def warm_up(self, encoder: bool) -> None: ...


def load_profile(name: str) -> Profile:
    """Import a profile on first use, so that `import codec` stays light."""
    if name not in PROFILES:
        raise ValueError(f"profile must be one of {', '.join(map(repr, PROFILES))}, not {name!r}")
    return cast(Profile, importlib.import_module(f"codec.{name}"))


def load_decoder(info: StreamInfo) -> Decoder:
    if (info.profile, info.version) == ("archive", 1):
        return cast(Decoder, importlib.import_module("codec.version1"))
    return load_profile(info.profile)
