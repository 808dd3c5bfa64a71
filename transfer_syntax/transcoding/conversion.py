"""Write a data set anew as a stream: in another syntax, true to its label, or with changes."""

import operator
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attribute, Attributes, text_of
from transfer_syntax.dataset.editing import changed_portions, write_portions
from transfer_syntax.dataset.encoding import (
    DEFLATED_SYNTAXES,
    EXPLICIT_LITTLE_ENDIAN,
    NATIVE_SYNTAXES,
    UNCOMPRESSED_SYNTAXES,
    declared_encoding,
    encoding_of,
    is_understood,
)
from transfer_syntax.dataset.portions import (
    Batch,
    Encapsulated,
    LongSequence,
    LongValue,
    Portion,
    read_portions,
)
from transfer_syntax.dataset.streams import CHUNK_SIZE, deflate, in_chunks
from transfer_syntax.dataset.vr import implied_vr
from transfer_syntax.errors import DatasetError, TranscodeError
from transfer_syntax.transcoding import obstacles, syntaxes
from transfer_syntax.transcoding.image import DecodedFrame, Image
from transfer_syntax.transcoding.pixel_data import PixelData, Recoder, Runner, encapsulated

_SYNTAX_OF = {declared_encoding(syntax): syntax for syntax in UNCOMPRESSED_SYNTAXES}
_IMAGE_GROUP = 0x0028
_FRAME_TABLES = range(tags.EXTENDED_OFFSET_TABLE, tags.ENCAPSULATED_TOTAL_LENGTH + 1)
_LARGEST_ICON = 1 << 24
_MOST_HELD_BACK = 1 << 27


def transcode(
    chunks: Iterable[bytes],
    source_syntax: str,
    target_syntax: str,
    run: Runner | None = None,
    *,
    proved: bool = False,
) -> Iterator[bytes]:
    """The same instance in another transfer syntax, or TranscodeError.

    The last chunk is given only after `chunks` has ended, so an error there is never missed.
    With `proved`, two decoders must agree on every compressed frame.
    """
    if source_syntax == target_syntax:
        yield from chunks
    else:
        yield from rewrite(chunks, source_syntax, target_syntax, run, proved=proved)


def rewrite(
    chunks: Iterable[bytes],
    source_syntax: str,
    target_syntax: str,
    run: Runner | None = None,
    *,
    proved: bool = False,
    changes: Attributes | None = None,
) -> Iterator[bytes]:
    """Like `transcode`, but also into its own syntax, which then fits whatever the encoding was.

    `changes` are as for `editing.changed`.
    """
    is_same = source_syntax == target_syntax
    obstacle = None if is_same else obstacles.syntax_obstacle(source_syntax, target_syntax)
    with _as_transcode_error(obstacle):
        chunks, layout = iter(chunks), target_syntax
        if not is_understood(target_syntax):  # Only the data set itself shows how it is laid out.
            chunks = chain([first := next(chunks, b"")], chunks)
            layout = _SYNTAX_OF[encoding_of(first, target_syntax)]
        portions = read_portions(chunks, source_syntax)
        if changes:
            portions = changed_portions(portions, changes)
        recoder = Recoder(source_syntax, run or operator.call, proved)
        portions = _Conversion(recoder, target_syntax).data_set(portions, is_nested=False)
        pieces = write_portions(portions, layout)
        yield from in_chunks(deflate(pieces) if target_syntax in DEFLATED_SYNTAXES else pieces)


def decode_frames(
    chunks: Iterable[bytes],
    syntax: str,
    indices: Container[int] | None = None,
    run: Runner | None = None,
) -> Iterator[DecodedFrame]:
    """An instance's frames as arrays: all, or those at `indices` (from 0), in stored order."""
    with _as_transcode_error(obstacles.syntax_obstacle(syntax, EXPLICIT_LITTLE_ENDIAN)):
        described: Attributes = {}
        for portion in read_portions(chunks, syntax):
            if isinstance(portion, Batch):
                described |= _image_group(portion.attributes)
            elif portion.tag == tags.PIXEL_DATA and not isinstance(portion, LongSequence):
                _require_possible(syntax, EXPLICIT_LITTLE_ENDIAN, described, portion)
                yield from Recoder(syntax, run or operator.call).frames(described, portion, indices)
                return
        raise TranscodeError("the instance has no Pixel Data")


@dataclass(frozen=True)
class _Conversion:
    """Gives a data set the Pixel Data that suits `syntax`, at every depth."""

    recoder: Recoder
    syntax: str

    def data_set(self, portions: Iterable[Portion], is_nested: bool) -> Iterator[Portion]:
        described: Attributes = {}
        waiting, size = Attributes(), 0  # what the first decoded frame may yet change
        for portion in portions:
            if isinstance(portion, Batch):
                self._convert_items(portion.attributes)
                described |= _image_group(portion.attributes)
            elif isinstance(portion, LongSequence):
                items = (self.data_set(item, is_nested=True) for item in portion.items)
                portion = LongSequence(portion.tag, items)
            elif portion.tag == tags.PIXEL_DATA:
                pixels = self._pixel_data(portion, described, waiting, is_nested)
                yield from (Batch(waiting, size), pixels)
                described, waiting, size = {}, {}, 0
                continue
            elif isinstance(portion, Encapsulated):
                self._require_unconverted(portion.tag)
            has_room = isinstance(portion, Batch) and size < CHUNK_SIZE
            if not (has_room or (tags.ROWS in waiting and self._may_change(described))):
                yield Batch(waiting, size)
                waiting, size = {}, 0
                if not isinstance(portion, Batch):
                    yield portion
                    continue
            size += _hold(portion, waiting, _MOST_HELD_BACK - size)
        yield Batch(waiting, size)

    def _may_change(self, described: Attributes) -> bool:
        image, source = Image.described_by(partial(text_of, described)), self.recoder.source_syntax
        if source in NATIVE_SYNTAXES:
            return image.samples > 1 and image.by_plane and self.syntax not in NATIVE_SYNTAXES
        return source != self.syntax and (image.samples > 1 or source in syntaxes.LOSSY_METHODS)

    def _pixel_data(
        self, pixels: PixelData, described: Attributes, waiting: Attributes, is_nested: bool
    ) -> PixelData:
        """Also changes the `waiting` attributes to match. An icon suits any syntax uncompressed."""
        source, is_encapsulated = self.recoder.source_syntax, isinstance(pixels, Encapsulated)
        is_native_target = is_nested or self.syntax in NATIVE_SYNTAXES
        if source == self.syntax and self._fits_its_label(pixels, is_nested):
            return pixels
        target = EXPLICIT_LITTLE_ENDIAN if is_nested else self.syntax
        if source == target and not is_native_target and target not in syntaxes.COMPRESSED_TARGETS:
            raise TranscodeError("its Pixel Data is not compressed as its transfer syntax says")
        _require_possible(source, target, described, pixels)
        for tag in _FRAME_TABLES:
            waiting.pop(tag, None)
        if is_native_target and not is_encapsulated:
            return pixels
        changes, recoded = self.recoder.recoded(
            described, pixels, None if is_native_target else target
        )
        if tags.ROWS in waiting:
            waiting |= changes
        elif any(each.text() != text_of(described, tag) for tag, each in changes.items()):
            raise TranscodeError("its Pixel Data contradicts attributes that lie far before it")
        return recoded

    def _fits_its_label(self, pixels: PixelData, is_nested: bool) -> bool:
        if isinstance(pixels, Encapsulated):
            return self.syntax not in NATIVE_SYNTAXES
        return is_nested or not pixels.length or self.syntax not in syntaxes.DECODABLE

    def _convert_items(self, attributes: Attributes) -> None:
        for tag, attribute in list(attributes.items()):
            for item in attribute.items:
                self._convert_items(item)
            if attribute.fragments and tag == tags.PIXEL_DATA:
                if Image.described_by(partial(text_of, attributes)).size > _LARGEST_ICON:
                    raise TranscodeError("an image inside a sequence is too large")
                icon = encapsulated(iter(attribute.fragments))
                pixels = self._pixel_data(icon, attributes, attributes, is_nested=True)
                _hold(pixels, attributes, _MOST_HELD_BACK)
            elif attribute.fragments:
                self._require_unconverted(tag)
            elif attribute.vr == b"UN" and implied_vr(tag) == b"SQ":
                self._require_explicit(tag)

    def _require_unconverted(self, tag: int) -> None:
        if self.syntax != self.recoder.source_syntax:
            raise TranscodeError(f"{tags.tag_name(tag)} is encapsulated in an unknown way")

    def _require_explicit(self, tag: int) -> None:
        """Only its VR can tell a reader to take it as bytes."""
        if not declared_encoding(self.syntax).explicit:
            raise TranscodeError(f"{tags.tag_name(tag)} is malformed, so it needs explicit VR")


def _hold(portion: Portion, into: Attributes, room: int) -> int:
    """Read a portion into a tree, and return its size."""
    if isinstance(portion, Batch):
        into |= portion.attributes
        return _within(room, portion.size)
    if isinstance(portion, LongValue):
        _within(room, portion.length)
        into[portion.tag] = Attribute(portion.vr, portion.whole())
        return portion.length
    size, fragments, items = 0, [], list[Attributes]()
    if isinstance(portion, Encapsulated):
        for fragment in portion.fragments:
            size = _within(room, size + fragment.length)
            fragments.append(fragment.whole())
    else:
        for item in portion.items:
            items.append({})
            for each in item:
                size += _hold(each, items[-1], room - size)
    into[portion.tag] = Attribute(
        b"OB" if fragments else b"SQ", b"", tuple(items), tuple(fragments)
    )
    return size


def _within(room: int, size: int) -> int:
    if size > room:
        raise TranscodeError(f"more than {_MOST_HELD_BACK} bytes lie between Rows and Pixel Data")
    return size


def _image_group(attributes: Attributes) -> Attributes:
    return {tag: each for tag, each in attributes.items() if tag >> 16 == _IMAGE_GROUP}


def _require_possible(source: str, target: str, described: Attributes, pixels: PixelData) -> None:
    text, is_encapsulated = partial(text_of, described), isinstance(pixels, Encapsulated)
    if obstacle := obstacles.pixel_obstacle(source, target, text, is_encapsulated):
        raise TranscodeError(obstacle)


@contextmanager
def _as_transcode_error(obstacle: str | None) -> Iterator[None]:
    if obstacle:
        raise TranscodeError(obstacle)
    try:
        yield
    except DatasetError as error:
        raise TranscodeError(str(error)) from error
