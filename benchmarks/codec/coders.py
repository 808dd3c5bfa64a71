"""The coders under test, all on one thread, and their measurement."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import imagecodecs
import numpy as np

import codec
from benchmarks.datasets import Frames

ARCHIVE, PAPER = "archive", "paper"
JPEG_LS, JPEG_2000, HTJ2K, JPEG_XL = "JPEG-LS", "JPEG 2000", "HTJ2K", "JPEG XL e7"


class Coder(NamedTuple):
    """A way from frames to bytes and back."""

    encode: Callable[[Frames], list[bytes]]
    decode: Callable[[list[bytes]], Any]


def _whole(**options: Any) -> Coder:
    return Coder(lambda frames: [codec.encode(frames, **options)], lambda data: codec.decode(*data))


def _frame_by_frame(encode: Callable[[Frames], Any], decode: Callable[[bytes], Any]) -> Coder:
    """The sets hold no negative value, so the peers get them as unsigned, without a copy."""
    return Coder(
        lambda frames: [encode(frame) for frame in frames.view(np.uint16)],
        lambda data: [decode(frame) for frame in data],
    )


CODERS = {
    ARCHIVE: _whole(),
    PAPER: _whole(profile="paper"),
    JPEG_LS: _frame_by_frame(imagecodecs.jpegls_encode, imagecodecs.jpegls_decode),
    JPEG_2000: _frame_by_frame(
        partial(imagecodecs.jpeg2k_encode, reversible=True, codecformat="j2k", numthreads=1),
        partial(imagecodecs.jpeg2k_decode, numthreads=1),
    ),
    HTJ2K: _frame_by_frame(
        partial(imagecodecs.htj2k_encode, reversible=True), imagecodecs.htj2k_decode
    ),
    JPEG_XL: _frame_by_frame(
        partial(imagecodecs.jpegxl_encode, lossless=True, effort=7, numthreads=1),
        partial(imagecodecs.jpegxl_decode, numthreads=1),
    ),
}
STACKED = _whole(preview=False)


@dataclass
class Result:
    """One coder's bytes and best times for one sequence."""

    data: list[bytes]
    pixels: int
    encode_seconds: float = math.inf
    decode_seconds: float = math.inf

    @property
    def bits(self) -> float:
        return 8 * sum(map(len, self.data)) / self.pixels

    @property
    def encode_speed(self) -> float:
        return self.pixels / self.encode_seconds / 1e6

    @property
    def decode_speed(self) -> float:
        return self.pixels / self.decode_seconds / 1e6


def measure(
    coders: dict[str, Coder], frames: Frames, repeats: int, decodes: int = 1
) -> dict[str, Result]:
    """The best of `repeats` round trips, the coders taking turns. Each is checked to be exact."""
    results = {name: Result([], frames.size) for name in coders}
    for _ in range(repeats):
        for name, coder in coders.items():
            result = results[name]
            result.data, seconds = timed(coder.encode, frames)
            result.encode_seconds = min(result.encode_seconds, seconds)
            for _ in range(decodes):
                decoded, seconds = timed(coder.decode, result.data)
                result.decode_seconds = min(result.decode_seconds, seconds)
            if not np.array_equal(decoded, frames):
                raise AssertionError(f"{name} is not lossless")
    return results


def timed(function: Callable[[Any], Any], argument: Any) -> tuple[Any, float]:
    """The process's CPU time, so that a hidden thread would count."""
    start = time.process_time()
    return function(argument), time.process_time() - start


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))
