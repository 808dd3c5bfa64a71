"""Cells against DCMTK's and GDCM's, on streams from other encoders."""

import struct
import subprocess
import zlib
from pathlib import Path

import _gdcm
import imagecodecs
import jpeg_ls
import numpy as np
import openjpeg
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate, generate_frames
from pydicom.pixels.encoders import RLELosslessEncoder

from tests.support.environment import program
from tests.support.instances import cine_mr, colour, encode, enhanced, set_pixels
from tests.transfer_syntax.packing import EXPLICIT, instance_in, parsed
from transfer_syntax import TranscodeError, decode_frames, file_header, transcode
from transfer_syntax.transcoding import syntaxes
from transfer_syntax.transcoding.decoders import DECODERS
from transfer_syntax.transcoding.encoders import ENCODERS

JPEG_LS, JPEG_2000, JPEG, RLE = (
    uid.JPEGLSLossless,
    uid.JPEG2000Lossless,
    uid.JPEGLosslessSV1,
    uid.RLELossless,
)
# Cells, and what the attributes claim of them.
CELLS = {
    "high bit 15": (0xFFF0, {"HighBit": 15}),
    "overlay above": (0xFFFF, {}),
    "signed, junk above": (0xFFFF, {"PixelRepresentation": 1}),
    "signed, not extended": (0x0FFF, {"PixelRepresentation": 1}),
    "impossible high bit": (0x0FFF, {"HighBit": 16}),
    "8 in 16": (0x00FF, {"BitsStored": 8, "HighBit": 7}),
}


def image(mask=0x0FFF, changes=None):
    cells = np.random.default_rng(1).integers(0, 1 << 16, (32, 34), np.uint16) & mask
    dataset = set_pixels(cine_mr(1, 1)[0], cells)
    dataset.update(changes or {})
    return dataset, cells


def with_frames(dataset, frames, **options):
    dataset.add_new("PixelData", "OB", encapsulate(frames, **options))
    dataset["PixelData"].is_undefined_length = True
    return encode(dataset)


def rle_of(cells):
    shape = {"rows": cells.shape[0], "columns": cells.shape[1], "number_of_frames": 1}
    bits = dict.fromkeys(("bits_allocated", "bits_stored"), 8 * cells.itemsize)
    grey = {"samples_per_pixel": 1, "photometric_interpretation": "MONOCHROME2"}
    return RLELosslessEncoder.encode(
        cells, encoding_plugin="pydicom", pixel_representation=0, **shape, **bits, **grey
    )


def stream_of(cells, syntax):
    precision = max(2, int(cells.max()).bit_length())
    if syntax == JPEG:
        return bytes(
            imagecodecs.jpeg8_encode(cells, lossless=True, bitspersample=max(12, precision))
        )
    if syntax == JPEG_LS:
        return bytes(
            jpeg_ls.encode_buffer(cells.tobytes(), *cells.shape, 1, max(9, precision), 0, 0)
        )
    return rle_of(cells) if syntax == RLE else openjpeg.encode(cells, max(9, precision))


def decoded(data, syntax, **options):
    return parsed(b"".join(transcode([data], syntax, EXPLICIT, **options)))


def by_tool(folder, command, data, syntax):
    (folder / "in").write_bytes(file_header(uid.MRImageStorage, "1.2", syntax) + data)
    subprocess.run([*command, folder / "in", folder / "out"], check=True, capture_output=True)
    record, result = instance_in(folder / "out")
    return record.transfer_syntax_uid, result


def by_dcmtk(folder, data, syntax):
    name = {RLE: "dcmdrle", JPEG_LS: "dcmdjpls"}.get(syntax, "dcmdjpeg")
    return parsed(by_tool(folder, [program(name)], data, syntax)[1]).PixelData


@pytest.mark.parametrize("syntax", [RLE, JPEG, JPEG_LS, JPEG_2000])
@pytest.mark.parametrize("kind", CELLS)
def test_whole_cells_are_decoded_and_proved(tmp_path, kind, syntax):
    dataset, cells = image(*CELLS[kind])
    data = with_frames(dataset, [stream_of(cells, syntax)])
    assert decoded(data, syntax, proved=True).PixelData == cells.tobytes()
    if syntax != JPEG_2000 and kind != "8 in 16":  # there DCMTK halves Bits Allocated
        assert by_dcmtk(tmp_path, data, syntax) == cells.tobytes()


@pytest.mark.parametrize("syntax", [JPEG, JPEG_LS, JPEG_2000])
@pytest.mark.parametrize("kind", CELLS)
def test_whole_cells_are_encoded(tmp_path, kind, syntax):
    dataset, cells = image(*CELLS[kind])
    data = b"".join(transcode([encode(dataset)], EXPLICIT, syntax))
    if syntax == JPEG_2000:
        (stream,) = generate_frames(parsed(data, syntax).PixelData, number_of_frames=1)
        assert imagecodecs.jpeg2k_decode(stream).tobytes() == cells.tobytes()
    else:
        assert by_dcmtk(tmp_path, data, syntax) == cells.tobytes()


@pytest.mark.parametrize("syntax", [JPEG, JPEG_LS, JPEG_2000])
def test_negative_values_stay_negative_for_a_client(syntax):
    dataset, cells = image(*CELLS["signed, not extended"])
    result = parsed(b"".join(transcode([encode(dataset)], EXPLICIT, syntax)), syntax)
    assert np.array_equal(result.pixel_array, (cells << 4).view(np.int16) >> 4)


@pytest.mark.parametrize("photometric", ["RGB", "YBR_FULL"])
def test_dcmtk_decodes_our_lossless_jpeg_in_colour(tmp_path, photometric):
    dataset = colour(PhotometricInterpretation=photometric)
    data = b"".join(transcode([encode(dataset)], EXPLICIT, JPEG))
    _, result = by_tool(tmp_path, [program("dcmdjpeg"), "--conv-never"], data, JPEG)
    assert parsed(result).PixelData == dataset.PixelData
    assert parsed(result).PhotometricInterpretation == photometric


def test_an_encoder_that_changes_a_value_is_caught(monkeypatch):
    honest = ENCODERS[JPEG_LS]
    monkeypatch.setitem(ENCODERS, JPEG_LS, lambda samples, bits: honest(samples | 1, bits))
    with pytest.raises(TranscodeError, match="same pixels back"):
        list(transcode([encode(image()[0])], EXPLICIT, JPEG_LS))


def test_a_proof_needs_two_decoders_that_agree(monkeypatch):
    dataset, cells = image()
    data, (honest, _) = with_frames(dataset, [rle_of(cells)]), DECODERS[RLE]

    def masking(*arguments):
        frame = honest(*arguments)
        return frame._replace(pixels=frame.pixels & 0xFF)

    for decoders, problem in (((masking, honest), "disagree"), ((honest,), "no second")):
        monkeypatch.setitem(DECODERS, RLE, decoders)
        with pytest.raises(TranscodeError, match=problem):
            decoded(data, RLE, proved=True)


def test_samples_that_do_not_fit_their_cells_are_refused():
    dataset, cells = image(changes={"BitsAllocated": 8, "BitsStored": 8, "HighBit": 7})
    with pytest.raises(TranscodeError, match="do not fit"):
        decoded(with_frames(dataset, [stream_of(cells, JPEG_LS)]), JPEG_LS)


@pytest.mark.parametrize("has_table", [False, True])
def test_rle_frames_may_come_in_fragments(has_table):
    dataset = enhanced("MR", 1, 3)
    frames = dataset.pixel_array
    data = with_frames(dataset, [*map(rle_of, frames)], fragments_per_frame=4, has_bot=has_table)
    assert decoded(data, RLE).PixelData == frames.tobytes()


@pytest.mark.parametrize(
    "tail", [b"\0\xff\xd9", b"\0\0\0\xff\xd9", b"\xff\xff\xd9", b"\xff\xd9\0\0"]
)
@pytest.mark.parametrize("syntax", [JPEG_LS, JPEG])
def test_padding_around_the_end_marker_is_borne(syntax, tail):
    dataset, cells = image()
    data = with_frames(dataset, [stream_of(cells, syntax)[:-2] + tail])
    assert decoded(data, syntax).PixelData == cells.tobytes()


@pytest.mark.parametrize("label", [EXPLICIT, RLE, JPEG, JPEG_2000])
@pytest.mark.parametrize("syntax", [RLE, JPEG, JPEG_LS, JPEG_2000])
def test_a_frames_own_bytes_choose_its_decoder(label, syntax):
    dataset, cells = image()
    (frame,) = decode_frames([with_frames(dataset, [stream_of(cells, syntax)])], label)
    assert np.array_equal(frame.pixels, cells)


def test_loss_is_recorded_although_the_label_denies_it():
    dataset, cells = image()
    stream = jpeg_ls.encode_buffer(cells.tobytes(), *cells.shape, 1, 12, 3, 0)
    assert decoded(with_frames(dataset, [bytes(stream)]), JPEG).LossyImageCompression == "01"


def test_fragments_inside_a_defined_length_are_found():
    dataset, cells = image()
    dataset.add_new("PixelData", "OB", encapsulate([stream_of(cells, JPEG_LS)]))
    assert decoded(encode(dataset), JPEG_LS).PixelData == cells.tobytes()


@pytest.mark.parametrize("option", ["+es", "+ep", "+ee", "+el"])
@pytest.mark.parametrize("make", [lambda: cine_mr(1, 1)[0], colour], ids=["grey", "colour"])
def test_every_jpeg_process_that_dcmtk_writes_is_decoded(tmp_path, make, option):
    syntax, data = by_tool(tmp_path, [program("dcmcjpeg"), option], encode(make()), EXPLICIT)
    _, theirs = by_tool(tmp_path, [program("dcmdjpeg"), "--conv-never"], data, syntax)
    assert decoded(data, syntax).PixelData == parsed(theirs).PixelData


@pytest.mark.parametrize("option", ["--jpeg", "--jpegls", "--j2k", "--rle"])
def test_colour_from_gdcm_is_decoded(tmp_path, monkeypatch, option):
    folder, dataset = Path(_gdcm.__file__).parent, colour()
    monkeypatch.setenv("LD_LIBRARY_PATH", str(folder))
    syntax, data = by_tool(tmp_path, [folder / "gdcmconv", option], encode(dataset), EXPLICIT)
    assert decoded(data, syntax).PixelData == dataset.PixelData


def bitmap(size):
    bits = np.random.default_rng(2).integers(0, 2, (3, size, size + 2), np.uint8)
    dataset = set_pixels(enhanced("MR", 1, 3), bits)
    dataset.update({"BitsAllocated": 1, "BitsStored": 1, "HighBit": 0})
    packed = np.packbits(bits, bitorder="little").tobytes()
    dataset.PixelData = packed + bytes(len(packed) % 2)
    return dataset, bits


def packed_bits(frame):
    return np.packbits(frame, bitorder="little")


@pytest.mark.parametrize(
    ("syntax", "compress"),
    [
        (RLE, rle_of),
        (RLE, lambda frame: rle_of(packed_bits(frame)[np.newaxis])),
        (JPEG_2000, lambda frame: openjpeg.encode(frame, 1)),
        (JPEG_LS, lambda frame: bytes(jpeg_ls.encode(frame))),
        (syntaxes.DEFLATED_FRAMES, lambda frame: zlib.compress(packed_bits(frame), wbits=-15)),
        (syntaxes.ENCAPSULATED_UNCOMPRESSED, lambda frame: packed_bits(frame).tobytes()),
    ],
)
def test_compressed_frames_of_one_bit_are_joined_without_gaps(syntax, compress):
    dataset, bits = bitmap(33)
    native = dataset.PixelData
    assert decoded(with_frames(dataset, [*map(compress, bits)]), syntax).PixelData == native


def test_frames_of_one_bit_start_anywhere_and_go_into_jpeg_2000():
    dataset, bits = bitmap(33)
    compressed = b"".join(transcode([encode(dataset)], EXPLICIT, JPEG_2000))
    for data, syntax in ((encode(dataset), EXPLICIT), (compressed, JPEG_2000)):
        assert np.array_equal([frame.pixels for frame in decode_frames([data], syntax)], bits)


def test_a_short_rle_segment_is_refused():
    dataset, _ = image()
    stream = struct.pack("<16I", 2, 64, 66, *[0] * 13) + b"\x81\0\x81\0"
    with pytest.raises(TranscodeError, match="cannot decode RLE"):
        decoded(with_frames(dataset, [stream]), RLE)


def test_a_lossy_stream_under_a_lossless_label_proves_nothing():
    dataset, cells = image()
    data = with_frames(dataset, [openjpeg.encode(cells, 12, compression_ratios=[4])])
    assert decoded(data, JPEG_2000).LossyImageCompression == "01"
    with pytest.raises(TranscodeError, match="no exact pixels"):
        decoded(data, JPEG_2000, proved=True)


def test_a_thumbnail_at_the_start_of_a_fragment_is_no_frame():
    dataset, cells = image()
    stream = stream_of(cells, JPEG)
    fragments = [stream[:2] + b"\xff\xe1\0\x08", b"\xff\xd8\xff\xe0\xff\xd9" + stream[2:]]
    assert decoded(with_frames(dataset, fragments), JPEG).PixelData == cells.tobytes()
