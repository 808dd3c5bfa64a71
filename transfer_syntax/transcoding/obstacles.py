"""Which conversions are possible, told from the header alone."""

from collections.abc import Callable

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.encoding import (
    DEFLATED_LITTLE_ENDIAN,
    EXPLICIT_BIG_ENDIAN,
    NATIVE_SYNTAXES,
    UNCOMPRESSED_SYNTAXES,
)
from transfer_syntax.dataset.scan import Scan
from transfer_syntax.transcoding import syntaxes
from transfer_syntax.transcoding.image import Image
from transfer_syntax.transcoding.syntaxes import COMPRESSED_TARGETS, name_of

_TARGETS = {*UNCOMPRESSED_SYNTAXES, DEFLATED_LITTLE_ENDIAN, *COMPRESSED_TARGETS}
_COMPRESSIBLE = {"MONOCHROME1", "MONOCHROME2", "PALETTE COLOR", "RGB", "YBR_FULL"}
# OpenJPEG's binding always uses five wavelet levels.
_SMALLEST_JPEG_2000_SIDE = 32
# CharLS's binding allows twice the input for the output, markers included.
_SMALLEST_JPEG_LS_FRAME = 128


def can_transcode(source_syntax: str, target_syntax: str, header: Scan) -> bool:
    return transcoding_obstacle(source_syntax, target_syntax, header) is None


def transcoding_obstacle(source_syntax: str, target_syntax: str, header: Scan) -> str | None:
    """Why the conversion is impossible, or None. Damaged pixel data shows only later."""
    if source_syntax == target_syntax:
        return None
    encapsulated = header.pixels.encapsulated if header.pixels else None
    return syntax_obstacle(source_syntax, target_syntax) or pixel_obstacle(
        source_syntax, target_syntax, header.text, encapsulated
    )


def syntax_obstacle(source_syntax: str, target_syntax: str) -> str | None:
    if source_syntax not in NATIVE_SYNTAXES and source_syntax not in syntaxes.DECODABLE:
        return f"there is no decoder for {name_of(source_syntax)}"
    if target_syntax not in _TARGETS:
        return f"there is no encoder for {name_of(target_syntax)}"
    return None


def pixel_obstacle(
    source_syntax: str, target_syntax: str, text: Callable[[int], str], encapsulated: bool | None
) -> str | None:
    """`encapsulated` is None where there is no Pixel Data."""
    compressing = target_syntax in COMPRESSED_TARGETS
    if encapsulated is None:
        return "the image has no integer pixels" if compressing and text(tags.ROWS) else None
    image = Image.described_by(text)
    if EXPLICIT_BIG_ENDIAN in (source_syntax, target_syntax) and image.cell.bits_allocated > 16:
        # DCMTK swaps 16-bit words and pydicom whole cells, and a file does not say who wrote it.
        return "the byte order of big endian pixels beyond 16 bits is ambiguous"
    if not (encapsulated or compressing):
        return None
    return image.obstacle or (
        _compression_obstacle(image, target_syntax, encapsulated) if compressing else None
    )


def _compression_obstacle(image: Image, target_syntax: str, encapsulated: bool) -> str | None:
    cell, is_jpeg_2000 = image.cell, target_syntax == syntaxes.JPEG_2000_LOSSLESS
    # PS3.5 8.2 allows cells of one bit in JPEG 2000 alone.
    if cell.bits_allocated > 16 or (cell.bits_allocated == 1 and not is_jpeg_2000):
        return "only cells of 8 or 16 bits can be compressed"
    if image.photometric not in _COMPRESSIBLE and not encapsulated:
        return "this Photometric Interpretation cannot be compressed without loss"
    if is_jpeg_2000 and min(cell.rows, cell.columns) < _SMALLEST_JPEG_2000_SIDE:
        return f"JPEG 2000 needs {_SMALLEST_JPEG_2000_SIDE} rows and columns or more"
    if target_syntax == syntaxes.JPEG_LS and image.frame_size < _SMALLEST_JPEG_LS_FRAME:
        return f"JPEG-LS needs frames of {_SMALLEST_JPEG_LS_FRAME} bytes or more"
    return None
