"""The public functions: arrays to streams and back, with every checksum verified."""

import inspect
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32

from codec.container import (
    HEADER_SIZE,
    MAX_PIXELS,
    MAX_SIDE,
    SAMPLE_TYPES,
    VERSIONS,
    Buffer,
    Header,
    StreamInfo,
    read_header,
    sample_checksum,
)
from codec.errors import integer_setting, require
from codec.jit import prepare
from codec.profile import Decoded, Motion, Profile, Samples, load_decoder, load_profile

Frames = NDArray[Any]
MAX_REDUCE = 2


def encode(
    frames: Frames, profile: str = "archive", *, preview: bool = True, **options: Any
) -> bytes:
    """Code (frames, rows, columns) of 8 or 16 bit, signed or not, without loss.

    `preview=False` suits static stacks: the profile may give up the short preview prefix for a
    smaller stream. The other options belong to the profile; docs/codec.md lists them.
    """
    return encode_with_preview(frames, profile, preview=preview, **options)[0]


def encode_with_preview(
    frames: Frames, profile: str = "archive", *, preview: bool = True, **options: Any
) -> tuple[bytes, Frames]:
    """`encode`, and what `decode_preview` will return for the stream."""
    _check_frames(frames)
    coder = load_profile(profile)
    _check_options(coder, profile, preview, options)
    minimum, maximum = int(frames.min()), int(frames.max())
    samples = np.array(frames, np.uint16, order="C")
    samples -= np.uint16(minimum & 0xFFFF)
    layers = coder.encode(samples, preview=bool(preview), **options)
    first = samples[::2]
    prefix = HEADER_SIZE + len(layers.base)
    info = StreamInfo(
        shape=(frames.shape[0], frames.shape[1], frames.shape[2]),
        dtype=frames.dtype,
        profile=profile,
        minimum=minimum,
        maximum=maximum,
        preview_bound=int(
            (np.maximum(layers.preview, first) - np.minimum(layers.preview, first)).max()
        ),
        preview_size=prefix,
        stream_size=prefix + len(layers.enhancement),
        version=VERSIONS[profile],
    )
    header = Header(
        info,
        base_checksum=crc32(layers.base),
        enhancement_checksum=crc32(layers.enhancement),
        preview_checksum=sample_checksum(layers.preview),
        pixel_checksum=sample_checksum(samples),
    )
    stream = b"".join([header.to_bytes(), layers.base, layers.enhancement])
    return stream, _to_frames(layers.preview, info)


def decode(data: Buffer) -> Frames:
    """The frames that were encoded: the same values, shape and dtype."""
    header, decoded = _decode(data)
    return _to_frames(decoded.samples, header.info)


def decode_with_preview(data: Buffer) -> tuple[Frames, Frames]:
    """`decode` and `decode_preview` in one pass."""
    header, (samples, preview) = _decode(data)
    _verify(preview, header.info.preview_shape, header.preview_checksum)
    preview = _to_frames(preview.copy(), header.info)
    return _to_frames(samples, header.info), preview


def decode_preview(data: Buffer, reduce: int = 0) -> Frames:
    """One frame per pair, from the first `preview_size(data)` bytes.

    In the paper profile, `reduce` 1 or 2 gives half or quarter resolution.
    """
    reduce = integer_setting("reduce", reduce, 0, MAX_REDUCE)
    view, header = _open(data)
    base = header.base_layer(view)
    samples = load_decoder(header.info).decode_preview(header.info, base, reduce)
    if reduce == 0:
        _verify(samples, header.info.preview_shape, header.preview_checksum)
    return _to_frames(samples, header.info)


def decode_motion(data: Buffer) -> Motion:
    """The edges that the frames were lifted with."""
    view, header = _open(data)
    base, enhancement = header.base_layer(view), header.enhancement_layer(view)
    return load_decoder(header.info).decode_motion(header.info, base, enhancement)


def describe(data: Buffer) -> StreamInfo:
    """What the header says. Needs `HEADER_SIZE` bytes and decodes nothing."""
    return _open(data)[1].info


def preview_size(data: Buffer) -> int:
    """The length of the prefix that `decode_preview` needs."""
    return describe(data).preview_size


def stream_version(profile: str) -> int:
    """The version of the format that `encode` writes in a profile."""
    return VERSIONS[profile]


def warm_up(*, encoder: bool = True, profiles: Iterable[str] = ("archive",)) -> None:
    """Compile or load the kernels now, so that no later call waits for the compiler."""
    for profile in profiles:
        prepare(partial(load_profile(profile).warm_up, encoder))


def _decode(data: Buffer) -> tuple[Header, Decoded]:
    view, header = _open(data)
    base, enhancement = header.base_layer(view), header.enhancement_layer(view)
    decoded = load_decoder(header.info).decode(header.info, base, enhancement)
    _verify(decoded.samples, header.info.shape, header.pixel_checksum)
    return header, decoded


def _open(data: Buffer) -> tuple[memoryview, Header]:
    try:
        view = memoryview(data).cast("B")
    except TypeError:
        raise TypeError(f"data must be contiguous bytes, not {type(data).__name__}") from None
    return view, read_header(view)


def _check_frames(frames: Frames) -> None:
    # A masked array would hide some of its values from min() and max().
    if not isinstance(frames, np.ndarray) or isinstance(frames, np.ma.MaskedArray):
        raise TypeError(f"frames must be a plain numpy array, not {type(frames).__name__}")
    if frames.dtype not in SAMPLE_TYPES:
        raise TypeError(f"frames must be uint8, int8, uint16 or int16, not {frames.dtype}")
    if frames.ndim != 3 or not all(1 <= side <= MAX_SIDE for side in frames.shape):
        raise ValueError(
            f"frames must have the shape (frames, rows, columns), each from 1 to {MAX_SIDE}, "
            f"not {frames.shape}"
        )
    if frames.size > MAX_PIXELS:
        raise ValueError(f"frames must hold at most {MAX_PIXELS} pixels, not {frames.size}")


def _check_options(coder: Profile, name: str, preview: object, options: dict[str, Any]) -> None:
    if not isinstance(preview, bool | np.bool_):
        raise TypeError(f"preview must be True or False, not {preview!r}")
    parameters = list(inspect.signature(coder.encode).parameters.values())[1:]
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return
    known = [parameter.name for parameter in parameters]
    for option in options:
        if option not in known:
            raise TypeError(f"the {name} profile has no option {option!r}, only {', '.join(known)}")


def _verify(samples: Samples, shape: tuple[int, int, int], checksum: int) -> None:
    require(samples.shape == shape, "the decoded frames have the wrong shape")
    require(sample_checksum(samples) == checksum, "the decoded pixels fail their checksum")


def _to_frames(samples: Samples, info: StreamInfo) -> Frames:
    require(samples.max() <= info.span, "a decoded pixel lies outside the stated range")
    values = np.require(samples, np.uint16, ["C", "W"])
    if info.minimum:
        values += np.uint16(info.minimum & 0xFFFF)
    if info.dtype.kind == "i":
        return values.view(np.int16).astype(info.dtype, copy=False)
    return values.astype(info.dtype, copy=False)
