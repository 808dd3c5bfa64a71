"""Each decoder behind one signature, loaded when it is first needed.

Each returns a frame's samples as the stream holds them: unmasked, and signed only if it says so.
"""

import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

from transfer_syntax.transcoding import rle, syntaxes
from transfer_syntax.transcoding.codestream import Codestream
from transfer_syntax.transcoding.image import DecodedFrame, Image

Decoder = Callable[[bytes, Image, Codestream], DecodedFrame]


def _through_pydicom(plugin: str, frame: bytes, image: Image, stream: Codestream) -> DecodedFrame:
    """Described by its own header, so that the plugin has nothing to mask or to shift."""
    from pydicom.encaps import encapsulate
    from pydicom.pixels.decoders.base import get_decoder

    is_colour = image.samples > 1
    options: dict[str, Any] = {
        "rows": image.cell.rows,
        "columns": image.cell.columns,
        "samples_per_pixel": image.samples,
        "bits_allocated": next(bits for bits in (8, 16, 32) if bits >= stream.precision),
        "bits_stored": stream.precision,
        "pixel_representation": int(stream.signed),
        "photometric_interpretation": image.photometric if is_colour else "MONOCHROME2",
        "planar_configuration": 0,
        "number_of_frames": 1,
        "correct_unused_bits": False,
        "pixel_keyword": "PixelData",
    }
    # pydicom keeps 12-bit JPEG from GDCM, which decodes it correctly under the baseline's name.
    syntax = syntaxes.JPEG_BASELINE if stream.syntax in syntaxes.LOSSY_JPEG else stream.syntax
    pixels, properties = get_decoder(syntax).as_array(
        encapsulate([frame]), raw=True, decoding_plugin=plugin, **options
    )
    photometric = str(properties["photometric_interpretation"]) if is_colour else image.photometric
    return DecodedFrame(pixels, photometric)


def _charls(frame: bytes, image: Image, _: Codestream) -> DecodedFrame:
    from jpeg_ls import jlsread

    return DecodedFrame(jlsread(frame), image.photometric)


def _openjpeg(frame: bytes, image: Image, _: Codestream) -> DecodedFrame:
    from openjpeg import decode

    return DecodedFrame(decode(frame), image.photometric)


def _own_jpeg(frame: bytes, image: Image, _: Codestream) -> DecodedFrame:
    """What packing uses, so pixels are the same before and after it. Grey and lossless only."""
    from transfer_syntax.jpeg.codestream import take_apart

    return DecodedFrame(take_apart(frame, image.cell)[0], image.photometric)


def _own_rle(frame: bytes, image: Image, _: Codestream) -> DecodedFrame:
    return DecodedFrame(rle.decode(frame, image), image.photometric)


def _uncompressed(frame: bytes, image: Image, _: Codestream) -> DecodedFrame:
    size = -(-image.native_frame_bits // 8)
    if len(frame) not in (size, size + size % 2):
        raise ValueError("the frame does not have the size that its attributes say")
    return image.decoded(frame[:size])


def _inflated(frame: bytes, image: Image, stream: Codestream) -> DecodedFrame:
    inflated = zlib.decompressobj(-zlib.MAX_WBITS).decompress(frame, image.frame_size + 2)
    return _uncompressed(inflated, image, stream)


_gdcm = partial(_through_pydicom, "gdcm")
_pillow = partial(_through_pydicom, "pillow")

# Named and in order, so that values do not depend on which other plugins happen to be installed.
DECODERS: dict[str, tuple[Decoder, ...]] = {
    **dict.fromkeys(syntaxes.LOSSY_JPEG, (_gdcm, _pillow)),
    **dict.fromkeys(syntaxes.LOSSLESS_JPEG, (_own_jpeg, _gdcm)),
    **dict.fromkeys(syntaxes.ALL_JPEG_LS, (_charls, _own_jpeg, _gdcm)),
    **dict.fromkeys(syntaxes.ALL_JPEG_2000, (_openjpeg, _gdcm)),
    syntaxes.RLE: (partial(_through_pydicom, "pydicom"), _own_rle),
    syntaxes.ENCAPSULATED_UNCOMPRESSED: (_uncompressed,),
    syntaxes.DEFLATED_FRAMES: (_inflated,),
}
