"""Pixel Data in another transfer syntax, frame by frame, and what that changes around it."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import (
    Attributes,
    number_attribute,
    text_attribute,
    text_of,
)
from transfer_syntax.dataset.portions import Encapsulated, LongValue
from transfer_syntax.errors import TranscodeError
from transfer_syntax.transcoding import syntaxes
from transfer_syntax.transcoding.codestream import true_syntax
from transfer_syntax.transcoding.frames import native_value, stored_frames
from transfer_syntax.transcoding.image import DecodedFrame, Image
from transfer_syntax.transcoding.pixel_codecs import decode_frame, decode_proved, encode_frame

Runner = Callable[..., Any]
"""`run(function, *arguments)` returns what the function returns, perhaps from another process."""
PixelData = LongValue | Encapsulated


@dataclass(frozen=True)
class Recoder:
    """Turns Pixel Data that is labelled `source_syntax` into frames, or into another syntax."""

    source_syntax: str
    run: Runner
    proved: bool = False

    def frames(
        self, attributes: Attributes, pixels: PixelData, indices: Container[int] | None = None
    ) -> Iterator[DecodedFrame]:
        image = _image_of(attributes)
        for index, frame in enumerate(stored_frames(pixels, image, self.source_syntax)):
            if indices is None or index in indices:
                yield self._decoded(frame, image, pixels)

    def recoded(
        self, attributes: Attributes, pixels: PixelData, compressed_syntax: str | None
    ) -> tuple[Attributes, PixelData]:
        """The attributes that must change, and the Pixel Data: native, or in that syntax."""
        image = _image_of(attributes)
        stored = stored_frames(pixels, image, self.source_syntax)
        first_stored = next(stored)
        first = self._decoded(first_stored, image, pixels)
        changes = _description(first)
        if isinstance(pixels, Encapsulated):
            changes |= _lossy_history(attributes, true_syntax(first_stored, self.source_syntax))
        frames = chain([first], (self._decoded(frame, image, pixels) for frame in stored))
        if compressed_syntax is None:
            vr = b"OB" if image.cell.bits_allocated <= 8 else b"OW"
            chunks = native_value((frame.pixels for frame in frames), image)
            return changes, LongValue(tags.PIXEL_DATA, vr, image.size, chunks)
        streams = (self.run(encode_frame, frame, image, compressed_syntax) for frame in frames)
        # One fragment for each frame needs no offsets.
        return changes, encapsulated(chain([b""], streams))

    def _decoded(self, frame: bytes, image: Image, pixels: PixelData) -> DecodedFrame:
        if isinstance(pixels, LongValue):
            return image.decoded(frame)
        decode = decode_proved if self.proved else decode_frame
        decoded: DecodedFrame = self.run(decode, frame, image, self.source_syntax)
        return decoded


def encapsulated(fragments: Iterator[bytes]) -> Encapsulated:
    values = (LongValue(tags.PIXEL_DATA, b"OB", len(each), iter([each])) for each in fragments)
    return Encapsulated(tags.PIXEL_DATA, values)


def _image_of(attributes: Attributes) -> Image:
    image = Image.described_by(partial(text_of, attributes))
    if image.obstacle:
        raise TranscodeError(image.obstacle)
    return image


def _description(frame: DecodedFrame) -> Attributes:
    changes = {tags.PHOTOMETRIC_INTERPRETATION: text_attribute(b"CS", frame.photometric)}
    if frame.pixels.ndim > 2:
        changes[tags.PLANAR_CONFIGURATION] = number_attribute(b"US", 0)
    return changes


def _lossy_history(attributes: Attributes, syntax: str) -> Attributes:
    """Once decoded, only these attributes still tell of the loss (PS3.3 C.7.6.1.1.5)."""
    declared_lossless = text_of(attributes, tags.LOSSY_IMAGE_COMPRESSION) == "00"
    may_be_lossy = syntax in syntaxes.LOSSY_METHODS and not declared_lossless
    if not (may_be_lossy or syntax in syntaxes.ALWAYS_LOSSY_SYNTAXES):
        return {}
    method = text_attribute(b"CS", syntaxes.LOSSY_METHODS[syntax])
    tag = tags.LOSSY_IMAGE_COMPRESSION_METHOD
    return {
        tags.LOSSY_IMAGE_COMPRESSION: text_attribute(b"CS", "01"),
        tag: attributes.get(tag, method),
    }
