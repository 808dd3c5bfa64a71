"""Decode and encode one frame. Third-party codecs can crash on damaged input, so each public
function here can be sent to a worker process: its arguments and results pickle."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice

import numpy as np

from transfer_syntax.errors import TranscodeError
from transfer_syntax.pixel_format import Frames
from transfer_syntax.transcoding import syntaxes
from transfer_syntax.transcoding.codestream import Codestream, read_codestream, true_syntax
from transfer_syntax.transcoding.decoders import DECODERS
from transfer_syntax.transcoding.encoders import ENCODERS
from transfer_syntax.transcoding.image import DecodedFrame, Image
from transfer_syntax.transcoding.syntaxes import name_of

# Decoders undo subsampling, and JPEG 2000's also its colour transform.
_ONCE_DECODED = {"YBR_FULL_422": "YBR_FULL", "YBR_ICT": "RGB", "YBR_RCT": "RGB"}


def decode_frame(frame: bytes, image: Image, syntax: str) -> DecodedFrame:
    """Whole cells, as DCMTK gives them, whatever Bits Stored and High Bit say."""
    return next(_decodings(frame, image, syntax))


def decode_proved(frame: bytes, image: Image, syntax: str) -> DecodedFrame:
    """The same, but only if a second decoder agrees on every bit."""
    if true_syntax(frame, syntax) in syntaxes.LOSSY_METHODS:
        raise TranscodeError("a lossy frame has no exact pixels: decoders may round differently")
    first, *others = islice(_decodings(frame, image, syntax), 2)
    if not others:
        raise TranscodeError(f"no second decoder confirms this frame of {name_of(syntax)}")
    if not np.array_equal(first.pixels, others[0].pixels):
        raise TranscodeError(f"two decoders disagree on a frame of {name_of(syntax)}")
    return first


def encode_frame(frame: DecodedFrame, image: Image, syntax: str) -> bytes:
    """Compress whole cells without loss, and prove it by decoding."""
    samples, precision = _as_samples(frame.pixels, image, syntax)
    with _library_errors("encode", syntax):
        encoded = ENCODERS[syntax](samples, precision)
    again = decode_frame(encoded, replace(image, photometric=frame.photometric), syntax)
    if not np.array_equal(again.pixels, frame.pixels):
        raise TranscodeError(f"{name_of(syntax)} does not give the same pixels back")
    return encoded + bytes(len(encoded) % 2)


def _decodings(frame: bytes, image: Image, label: str) -> Iterator[DecodedFrame]:
    """By each decoder that can. If none can, the first one's error is raised."""
    syntax = true_syntax(frame, label)
    if syntax not in DECODERS:
        raise TranscodeError("the pixel data is encapsulated in an unknown way")
    stream, errors = _header(frame, image, syntax), []
    for decoder in DECODERS[syntax]:
        try:
            with _library_errors("decode", syntax):
                samples, photometric = decoder(frame, image, stream)
                cells = _as_cells(samples, image)
        except TranscodeError as error:
            errors.append(error)
        else:
            yield DecodedFrame(cells, _ONCE_DECODED.get(photometric, photometric))
    if len(errors) == len(DECODERS[syntax]):
        raise errors[0]


def _header(frame: bytes, image: Image, syntax: str) -> Codestream:
    shape = image.cell.rows, image.cell.columns, image.samples
    if syntax in (syntaxes.RLE, *syntaxes.FRAME_PER_FRAGMENT):
        return Codestream(syntax, shape, 8 * image.dtype.itemsize)
    stream = read_codestream(frame)
    if stream is None or stream.shape != shape:
        raise TranscodeError("a compressed frame does not have the size that its attributes say")
    return stream


def _as_cells(samples: Frames, image: Image) -> Frames:
    """A stream's precision need not be that of the cells, but nothing may be cut off."""
    bits = image.cell.bits_allocated
    if 8 * samples.itemsize > bits:
        lowest, beyond = (-(1 << bits - 1), 1 << bits - 1) if samples.min() < 0 else (0, 1 << bits)
        if not lowest <= int(samples.min()) <= int(samples.max()) < beyond or (
            bits == 1 and lowest
        ):
            raise ValueError(f"its samples do not fit cells of {bits} bits")
    return np.ascontiguousarray(samples.astype(image.dtype, copy=False)).reshape(image.shape)


def _as_samples(pixels: Frames, image: Image, syntax: str) -> tuple[Frames, int]:
    """At the precision of Bits Stored where a decoder then restores whole cells; else at theirs."""
    cell, unsigned = image.cell, pixels.view(f"<u{pixels.itemsize}")
    if image.is_bitmap:
        return pixels, 1
    if max(1, cell.bits_allocated - 8) < cell.bits_stored < cell.bits_allocated:
        lowest, highest, half = int(pixels.min()), int(pixels.max()), 1 << cell.bits_stored - 1
        if cell.signed and -half <= lowest and highest < half:
            # Only JPEG 2000 knows a sign. The others would drop the ones above a negative value.
            has_sign = syntax == syntaxes.JPEG_2000_LOSSLESS
            return pixels, cell.bits_stored if has_sign else cell.bits_allocated
        if lowest >= 0 and highest < 2 * half:
            return unsigned, cell.bits_stored
    return pixels, cell.bits_allocated


@contextmanager
def _library_errors(action: str, syntax: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:  # The libraries raise many kinds.
        cause = " ".join(str(error).split())
        raise TranscodeError(f"cannot {action} {name_of(syntax)}: {cause}") from None
