"""An instance's frames one at a time: as they are stored, in another syntax, or as numbers."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from gmctf_node.archive.errors import ConversionError
from gmctf_node.archive.model import StoredInstance, View
from gmctf_node.archive.reading.file_access import OpenFile
from gmctf_node.archive.reading.reader import InstanceReader
from gmctf_node.archive.reading.staging import MAX_BUFFERED_BYTES
from transfer_syntax import DecodedFrame, TranscodeError
from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attributes, items_of, text_of
from transfer_syntax.dataset.encoding import EXPLICIT_LITTLE_ENDIAN
from transfer_syntax.transcoding import obstacles
from transfer_syntax.transcoding.image import Image
from transfer_syntax.transcoding.pixel_codecs import decode_frame, encode_frame
from transfer_syntax.transcoding.syntaxes import JPEG_2000_LOSSLESS, JPEG_LS

_CONVERSIONS = (EXPLICIT_LITTLE_ENDIAN, JPEG_LS, JPEG_2000_LOSSLESS)


class Pixels:
    """The frames of one instance. They count from 0, and without Pixel Data there are none."""

    def __init__(self, reader: InstanceReader, instance: StoredInstance) -> None:
        self._reader, self.instance = reader, instance
        self.attributes = reader.attributes(instance)
        self.image = Image.described_by(partial(text_of, self.attributes))
        self.count = self.image.frame_count if tags.PIXEL_DATA in self.attributes else 0

    @cached_property
    def syntax(self) -> str:
        """Of the stored frames, whatever the label says. Native ones are explicit little endian."""
        if not self.count:
            return EXPLICIT_LITTLE_ENDIAN
        return self._reader.with_file(self.instance, lambda file, held: file.frame_syntax(held))

    @property
    def is_compressed(self) -> bool:
        return self.syntax != EXPLICIT_LITTLE_ENDIAN

    @property
    def syntaxes(self) -> tuple[str, ...]:
        """All that `frame` can give, cheapest first."""
        offers = dict.fromkeys((self.syntax, *_CONVERSIONS))
        return tuple(each for each in offers if not self.obstacle(each))

    def obstacle(self, syntax: str) -> str | None:
        """Why `frame` cannot give that syntax."""
        if self.is_compressed and syntax == self.syntax:
            return None
        label, text = self.instance.transfer_syntax_uid, partial(text_of, self.attributes)
        return obstacles.syntax_obstacle(label, syntax) or obstacles.pixel_obstacle(
            label, syntax, text, self.is_compressed
        )

    def frame(self, index: int, syntax: str) -> bytes:
        """A compressed stream, or else cells in little endian from their first bit."""
        _require(self.obstacle(syntax))
        if syntax == self.syntax:
            return self._reader.with_file(self.instance, partial(self._stored, index))
        frame = self.decoded(index)
        if syntax != EXPLICIT_LITTLE_ENDIAN:
            try:
                return self._reader.run(encode_frame, frame, self.image, syntax)
            except TranscodeError as error:
                raise ConversionError(str(error)) from None
        by_plane = self.image.by_plane and self.image.samples > 1  # as the attributes say
        return self.image.native(np.moveaxis(frame.pixels, -1, 0) if by_plane else frame.pixels)

    def frame_chunks(self, index: int, syntax: str) -> Iterator[bytes]:
        """`frame` as a stream, which never holds a huge native frame whole."""
        size, spare_bits = divmod(self.image.native_frame_bits, 8)
        is_native = syntax == self.syntax == EXPLICIT_LITTLE_ENDIAN and not self.obstacle(syntax)
        if size <= MAX_BUFFERED_BYTES or spare_bits or not is_native:
            yield self.frame(index, syntax)
            return
        start, stop = index * size, (index + 1) * size
        for chunk in self._reader.value(self.instance, [tags.PIXEL_DATA]):
            if start < len(chunk) and stop > 0:
                yield chunk[max(0, start) : stop]
            start, stop = start - len(chunk), stop - len(chunk)
        _require("the pixel data is shorter than its attributes say" if stop > 0 else None)

    def decoded(self, index: int) -> DecodedFrame:
        _require(self.obstacle(EXPLICIT_LITTLE_ENDIAN) or self.image.obstacle)

        def read(file: OpenFile, held: StoredInstance) -> DecodedFrame:
            frame = file.decoded(held, self.image, index)
            if frame is None and self.is_compressed:
                stored = self._stored(index, file, held)
                frame = self._reader.run(decode_frame, stored, self.image, self.syntax)
            return frame or self.image.decoded(self._stored(index, file, held))

        return self._reader.with_file(self.instance, read)

    def derived(self, index: int, view: View) -> tuple[DecodedFrame, int] | None:
        """The frame that stands for this one in another view, if any, and its error bound.

        Its cells are laid out as this instance's are. A quick look's has fewer of them.
        """
        return self._reader.with_file(
            self.instance, lambda file, held: file.derived(held, self.image, index, view)
        )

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

    def close(self) -> None:
        self._reader.close()

    def _stored(self, index: int, file: OpenFile, held: StoredInstance) -> bytes:
        if not 0 <= index < self.count:
            raise ConversionError(f"the instance has {self.count} frames")
        return file.frame(held, self.image, index)


def _require(obstacle: str | None) -> None:
    if obstacle:
        raise ConversionError(obstacle)
