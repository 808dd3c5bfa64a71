"""One group of frames to its parts and back (docs/format.md 5.6)."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

import codec
from transfer_syntax.errors import PackError, require
from transfer_syntax.grouping.frame_groups import FrameGroup
from transfer_syntax.jpeg import pixel_data
from transfer_syntax.jpeg.errors import CodestreamError
from transfer_syntax.pack.compression import BULK_LEVEL, compress, decompress
from transfer_syntax.pack.manifest import Group, Manifest, frame_digest
from transfer_syntax.pixel_format import Frames, PixelFormat

T = TypeVar("T")


class Layers(NamedTuple):
    """The parts of one group."""

    base: bytes
    enhancement: bytes
    spare_bits: bytes
    framing: bytes = b""


class GroupEncoder(NamedTuple):
    pixel_format: PixelFormat
    dynamic: bool
    profile: str
    options: Mapping[str, Any]

    def encode(
        self, planned: FrameGroup, cells: Frames, framings: Sequence[bytes]
    ) -> tuple[Group, Layers]:
        """A frame that arrived uncompressed has an empty framing."""
        values = self.pixel_format.values(cells)
        stream, previews = codec.encode_with_preview(
            values, self.profile, preview=planned.paired, **self.options
        )
        if planned.paired:
            info = codec.describe(stream)
            cut, bound = info.preview_size, info.preview_bound
        elif self.dynamic:
            cut, bound, previews = len(stream), 0, values
        else:
            cut, bound, previews = 0, 0, values[:0]
        # A JPEG codestream whose precision is Bits Stored has no room to repeat the sign.
        is_signed_jpeg = self.pixel_format.signed and any(framings)
        zeros_above = is_signed_jpeg and np.array_equal(cells, _low_bits(cells, self.pixel_format))
        # Overlays or junk outside Bits Stored are kept apart, or they would leak into previews.
        spare = cells ^ _plain_cells(values, self.pixel_format, zeros_above)
        spare_bits = compress(spare.tobytes(), BULK_LEVEL) if spare.any() else b""
        group = Group(
            planned.frames,
            planned.paired,
            bound,
            tuple(map(frame_digest, self.pixel_format.cells(previews))),
            zeros_above,
            tuple(one and frame_digest(frame) for one, frame in zip(framings, cells, strict=True)),
        )
        framing = compress(pixel_data.join_blocks(framings)) if any(framings) else b""
        return group, Layers(stream[:cut], stream[cut:], spare_bits, framing)


def decode_cells(manifest: Manifest, group: Group, layers: Layers) -> Frames:
    values = _decode(codec.decode, layers.base + layers.enhancement, manifest, group)
    return _restored(values, manifest.pixel_format, group, layers)


def decode_cells_and_previews(
    manifest: Manifest, group: Group, layers: Layers
) -> tuple[Frames, Frames]:
    """The cells and the preview's values of a group in a dynamic pack, in one pass."""
    stream = layers.base + layers.enhancement
    if group.paired:
        values, previews = _decode(codec.decode_with_preview, stream, manifest, group)
    else:
        values = previews = _decode(codec.decode, stream, manifest, group)
    needed = codec.preview_size(stream) if group.paired else len(stream)
    require(len(layers.base) >= needed, "a base layer is too short for its previews")
    return _restored(values, manifest.pixel_format, group, layers), previews


def rebuild_items(
    manifest: Manifest, group: Group, cells: Frames, framing: bytes
) -> tuple[bytes, ...]:
    """For each frame that arrived compressed its items, and for any other nothing."""
    if not any(group.cell_digests):
        return (b"",) * len(group.frames)
    most = len(group.frames) * (pixel_data.MAX_FRAMING_SIZE + 4)
    try:
        framings = pixel_data.split_blocks(decompress(framing, "the framing", least=1, most=most))
        require(len(framings) == len(group.frames), "the framing contradicts the manifest")
        return tuple(
            is_compressed and pixel_data.rebuild(frame, one, manifest.pixel_format)
            for is_compressed, frame, one in zip(group.cell_digests, cells, framings, strict=True)
        )
    except CodestreamError as error:
        raise PackError(f"damaged pack: it holds {error}") from error


def decode_preview_cells(manifest: Manifest, group: Group, base: bytes) -> Frames:
    decoder = codec.decode_preview if group.paired else codec.decode
    return manifest.pixel_format.cells(_decode(decoder, base, manifest, group))


def decode_motion(manifest: Manifest, group: Group, layers: Layers) -> codec.Motion:
    return _decode(codec.decode_motion, layers.base + layers.enhancement, manifest, group)


def _low_bits(cells: Frames, pixel_format: PixelFormat) -> Frames:
    """Through High Bit."""
    low: Frames = cells & np.array((2 << pixel_format.high_bit) - 1).astype(cells.dtype)
    return low


def _plain_cells(values: Frames, pixel_format: PixelFormat, zeros_above: bool) -> Frames:
    cells = pixel_format.cells(values)
    return _low_bits(cells, pixel_format) if zeros_above else cells


def _restored(values: Frames, pixel_format: PixelFormat, group: Group, layers: Layers) -> Frames:
    cells = _plain_cells(values, pixel_format, group.zeros_above)
    if not layers.spare_bits:
        return cells
    spare = decompress(layers.spare_bits, "the spare bits", least=cells.nbytes, most=cells.nbytes)
    restored: Frames = cells ^ np.frombuffer(spare, cells.dtype).reshape(cells.shape)
    return restored


def _decode(decoder: Callable[[bytes], T], stream: bytes, manifest: Manifest, group: Group) -> T:
    pixel_format = manifest.pixel_format
    try:
        # The manifest's sizes are bounded. A stream that agrees with it cannot ask for more.
        info = codec.describe(stream)
        shape = len(group.frames), pixel_format.rows, pixel_format.columns
        agrees = (info.shape, info.dtype, info.profile) == (
            shape,
            pixel_format.dtype,
            manifest.profile,
        )
        extremes = np.array([info.minimum, info.maximum]).astype(pixel_format.dtype)
        fits = (pixel_format.values(pixel_format.cells(extremes)) == extremes).all()
        require(agrees and bool(fits), "a stream contradicts the manifest")
        require(info.version <= manifest.version, "a stream is newer than its pack")
        return decoder(stream)
    except codec.StreamError as error:
        raise PackError(f"damaged pack: {error}") from error
