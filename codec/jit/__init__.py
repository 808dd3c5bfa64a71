"""The one way in which kernels are compiled.

numba compiles a kernel once, to machine code that needs nothing of numba. Later processes load
that code from disk, and save the time and memory that importing the compiler takes. So a kernel

- takes C-contiguous arrays, numbers and named tuples of these,
- returns nothing, a number or a tuple of numbers of one type,
- allocates nothing and raises nothing, and
- stands in a module that does not import numba.

Kernels release the GIL.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from codec.jit.kernels import Kernel, LateModule, prepare

if TYPE_CHECKING:
    from codec.jit import vectors as lanes
else:
    lanes = LateModule("codec.jit.vectors")

__all__ = [
    "Lanes",
    "at",
    "clamp",
    "float_kernel",
    "inline",
    "kernel",
    "lanes",
    "prepare",
    "put",
    "wide",
]

Function = TypeVar("Function", bound=Callable[..., Any])
Lanes = Any
"""Inside a kernel, a vector from `lanes`."""

wide = cast(Callable[[Any], int], np.int64)
"""Inside a kernel, any integer as a signed 64-bit one."""


def kernel(function: Function) -> Function:
    """Run as machine code, compiled on first call unless it is on disk."""
    return cast(Function, Kernel(function))


def float_kernel(function: Function) -> Function:
    """A kernel that may reorder and fuse its float sums. For the encoder's choices only."""
    return cast(Function, Kernel(function, reorder_floats=True))


def inline(function: Function) -> Function:
    """A part of a kernel, compiled into its callers."""
    return cast(Function, Kernel(function, inline=True))


@inline
def clamp(vector: Lanes, lowest: Any, highest: Any) -> Lanes:
    return lanes.minimum(lanes.maximum(vector, lowest), highest)


@inline
def at(array: Any, index: int) -> Any:
    """array[index] without the test for a negative index, which keeps loops from vectorising."""
    return array[np.uint64(index)]


@inline
def put(array: Any, index: int, value: Any) -> None:
    array[np.uint64(index)] = value
