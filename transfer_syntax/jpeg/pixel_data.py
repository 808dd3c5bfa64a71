"""The items of encapsulated Pixel Data, frame by frame (PS3.5 A.4, docs/format.md 5.9).

A frame's *items* are its fragments with their heads. Its *framing* is all that is needed, beside
its cells, to write them again.
"""

import struct
import zlib
from collections.abc import Callable, Iterable
from itertools import accumulate, pairwise

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.encoding import EXPLICIT, NO_VR, Buffer
from transfer_syntax.jpeg import codestream
from transfer_syntax.jpeg.errors import CONTRADICTORY, IRREGULAR, CodestreamError, expect
from transfer_syntax.jpeg.header import START_OF_IMAGE
from transfer_syntax.pixel_format import Frames, PixelFormat, PixelLayout, item_values

MAX_FRAMING_SIZE = 1 << 20
_LENGTH = struct.Struct("<I")
_SUMMARY = struct.Struct("<?I")  # the fill bit, and the CRC-32 of the items
# No code is longer than 64 bits, and stuffing at most doubles 32.
_MOST_BYTES_PER_PIXEL = 10


def frame_spans(data: Buffer, layout: PixelLayout) -> list[slice]:
    """Frames are told apart by their first bytes, since offset tables are often empty or wrong."""
    end = layout.frames_start(data)
    starts = [end]
    for value in item_values(data, end):
        first_bytes = data[value.start : min(value.stop, value.start + len(START_OF_IMAGE))]
        if first_bytes == START_OF_IMAGE and end > starts[0] and layout.frame_count > 1:
            starts.append(end)
        end = value.stop
    expect(len(starts) == layout.frame_count, CONTRADICTORY)
    spans = [slice(*bounds) for bounds in pairwise([*starts, end])]
    largest = _MOST_BYTES_PER_PIXEL * layout.pixel_format.frame_pixels + MAX_FRAMING_SIZE
    expect(all(span.stop - span.start <= largest for span in spans), IRREGULAR)
    return spans


def fragments_of(items: bytes) -> list[bytes]:
    return [items[value] for value in item_values(items, 0)]


def take_apart(items: bytes, pixel_format: PixelFormat) -> tuple[Frames, bytes]:
    """A frame's cells and framing. Raises CodestreamError unless `rebuild` undoes this."""
    fragments = fragments_of(items)
    cells, outline = codestream.take_apart(b"".join(fragments), pixel_format)
    lengths = b"".join(_LENGTH.pack(len(fragment)) for fragment in fragments)
    framing = join_blocks(
        [_SUMMARY.pack(outline.fill, zlib.crc32(items)), lengths, *outline.literals]
    )
    expect(len(framing) <= MAX_FRAMING_SIZE, IRREGULAR)
    return cells, framing


def rebuild(cells: Frames, framing: bytes, pixel_format: PixelFormat) -> bytes:
    blocks = split_blocks(framing)
    expect(len(blocks) > 3)
    summary, lengths, *literals = blocks
    expect(len(summary) == _SUMMARY.size and len(lengths) % _LENGTH.size == 0)
    fill, checksum = _SUMMARY.unpack(summary)
    outline = codestream.Outline(int(fill), literals)
    whole = memoryview(codestream.rebuild(cells, outline, pixel_format))
    bounds = [0, *accumulate(length for (length,) in _LENGTH.iter_unpack(lengths))]
    items = b"".join(
        piece
        for start, stop in pairwise(bounds)
        for piece in (EXPLICIT.head(tags.ITEM, NO_VR, stop - start), whole[start:stop])
    )
    expect(bounds[-1] == len(whole) and zlib.crc32(items) == checksum, IRREGULAR)
    return items


def rebuild_obstacle(
    data: Buffer, layout: PixelLayout, map_frames: Callable[..., Iterable[object]] = map
) -> str | None:
    """Why some frame of a whole data set cannot be rebuilt from its pixels. Tries them all."""
    try:
        frames = (bytes(data[span]) for span in frame_spans(data, layout))
        for _ in map_frames(lambda items: take_apart(items, layout.pixel_format), frames):
            pass
    except CodestreamError as error:
        return str(error)
    return None


def join_blocks(blocks: Iterable[bytes]) -> bytes:
    return b"".join(_LENGTH.pack(len(block)) + block for block in blocks)


def split_blocks(joined: bytes) -> list[bytes]:
    blocks, position = [], 0
    while position < len(joined):
        start = position + _LENGTH.size
        position = start + int.from_bytes(joined[position:start], "little")
        expect(position <= len(joined))
        blocks.append(joined[start:position])
    return blocks
