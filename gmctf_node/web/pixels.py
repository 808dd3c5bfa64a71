"""An instance's frames as numbers, and what its attributes say about showing them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from gmctf_node.archive.errors import ConversionError
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.reading.frame_reader import FrameReader
from gmctf_node.web.recent import Recent
from transfer_syntax import DatasetError, DecodedFrame, TranscodeError
from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attributes, items_of, text_of
from transfer_syntax.dataset.encoding import EXPLICIT_LITTLE_ENDIAN
from transfer_syntax.transcoding import support
from transfer_syntax.transcoding.image import Image
from transfer_syntax.transcoding.pixel_codecs import decode_frame, encode_frame

# Viewers fetch these frame by frame, and their headers grow with the number of frames.
_ENHANCED: Recent[Attributes] = Recent(2, lambda found: tags.PER_FRAME_FUNCTIONAL_GROUPS in found)


class Pixels:
    """Frames count from 0. An instance without Pixel Data has none."""

    def __init__(self, reader: FrameReader, instance: StoredInstance) -> None:
        self._reader, self.instance, self.syntax = reader, instance, instance.transfer_syntax_uid
        content = instance.sop_instance_uid, instance.digest
        self.attributes = _ENHANCED.get(content, lambda: reader.attributes(instance))
        self.image = Image.described_by(partial(text_of, self.attributes))
        self.count = self.image.frame_count if tags.PIXEL_DATA in self.attributes else 0
        self.is_compressed = self.syntax not in support.NATIVE_SYNTAXES

    def close(self) -> None:
        self._reader.close()

    def stored(self, index: int) -> bytes:
        return self._reader.frame(self.instance, index)

    def decoded(self, index: int) -> DecodedFrame:
        if not self.is_compressed:
            return self.unpacked(self.stored(index))
        self._require(support.syntax_obstacle(self.syntax, EXPLICIT_LITTLE_ENDIAN))
        self._require(self.image.obstacle)
        with converting():
            return self._reader.run(decode_frame, self.stored(index), self.image, self.syntax)

    def obstacle(self, syntax: str) -> str | None:
        """Why `recoded` cannot give that syntax."""
        text = partial(text_of, self.attributes)
        return support.syntax_obstacle(self.syntax, syntax) or support.pixel_obstacle(
            self.syntax, syntax, text, self.is_compressed
        )

    def recoded(self, index: int, syntax: str) -> bytes:
        if syntax == self.syntax or (syntax == EXPLICIT_LITTLE_ENDIAN and not self.is_compressed):
            return self.stored(index)
        frame = self.decoded(index)
        if syntax != EXPLICIT_LITTLE_ENDIAN:
            with converting():
                return self._reader.run(encode_frame, frame, self.image, syntax)
        by_plane = self.image.by_plane and self.image.samples > 1  # as the metadata says
        return (np.moveaxis(frame.pixels, -1, 0) if by_plane else frame.pixels).tobytes()

    def attributes_of(self, index: int) -> Attributes:
        """The data set's, with the frame's functional groups laid over them."""
        groups = (
            *items_of(self.attributes, tags.SHARED_FUNCTIONAL_GROUPS)[:1],
            *items_of(self.attributes, tags.PER_FRAME_FUNCTIONAL_GROUPS)[index : index + 1],
        )
        found = dict(self.attributes)
        for macro in (macro for group in groups for macro in group.values()):
            found |= macro.items[0] if macro.items else {}
        return found

    def unpacked(self, frame: bytes) -> DecodedFrame:
        image, cell = self.image, self.image.cell
        if cell.bits_allocated == 1 and image.samples == 1:
            bits = np.unpackbits(np.frombuffer(frame, "u1"), bitorder="little")
            frame = bits[: cell.frame_pixels].tobytes()
            image = replace(image, cell=replace(cell, bits_allocated=8))
        self._require(image.obstacle)
        if image.photometric == "YBR_FULL_422":  # two luminances, then their shared colour
            is_sound = image.samples == 3 and cell.columns % 2 == 0
            self._require(None if is_sound else "YBR_FULL_422 needs three samples, in pairs")
            pairs = np.frombuffer(frame, image.dtype).reshape(-1, 4)
            return DecodedFrame(pairs[:, [0, 2, 3, 1, 2, 3]].reshape(image.shape), "YBR_FULL")
        return DecodedFrame(image.array(frame), image.photometric)

    @staticmethod
    def _require(obstacle: str | None) -> None:
        if obstacle:
            raise ConversionError(obstacle)


@contextmanager
def converting() -> Iterator[None]:
    try:
        yield
    except (TranscodeError, DatasetError) as error:
        raise ConversionError(str(error)) from None
