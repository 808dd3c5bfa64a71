import itertools
import pickle
import subprocess
import tracemalloc

import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate, encapsulate_extended, generate_frames

from tests.support.environment import program
from tests.support.instances import (
    cine_mr,
    colour,
    encode,
    enhanced,
    item,
    report,
    set_pixels,
    write_files,
)
from tests.transfer_syntax.elements import (
    before_pixels,
    explicit,
    implicit,
    open_item,
    open_sequence,
)
from tests.transfer_syntax.packing import (
    BIG_ENDIAN,
    DEFLATED,
    EXPLICIT,
    IMPLICIT,
    instance_in,
    parsed,
)
from transfer_syntax import (
    PackError,
    TranscodeError,
    can_transcode,
    decode_frames,
    file_header,
    scan,
    transcode,
    transcoding_obstacle,
)

JPEG_LS, JPEG_2000 = uid.JPEGLSLossless, uid.JPEG2000Lossless
TARGETS = [IMPLICIT, EXPLICIT, BIG_ENDIAN, DEFLATED, JPEG_LS, JPEG_2000]


def converted(data, source, target, run=None):
    assert can_transcode(source, target, scan(data, source))
    chunks = [data[start : start + 333] for start in range(0, len(data), 333)]
    return b"".join(transcode(chunks, source, target, run))


def attributes(dataset):
    return [(one.tag, one.value) for one in dataset.iterall() if one.VR not in ("SQ", "OB", "OW")]


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("source", [*TARGETS, uid.RLELossless])
def test_values_survive_every_conversion(source, target):
    for dataset in (cine_mr(1, 1, dtype=np.int16)[0], enhanced("MR", 1, 2), colour()):
        data = encode(dataset, source)
        result = parsed(converted(data, source, target), target)
        assert attributes(result) == attributes(parsed(data, source))
        assert np.array_equal(result.pixel_array, dataset.pixel_array)


@pytest.mark.parametrize(
    ("command", "lossy"),
    [
        (["dcmcjpeg", "--encode-lossless-sv1"], False),
        (["dcmcjpeg", "--encode-extended"], True),
        (["dcmcjpeg", "--encode-baseline"], True),
        (["dcmcjpls", "--encode-nearlossless"], True),
    ],
    ids=["lossless JPEG", "12-bit JPEG", "baseline JPEG", "near-lossless JPEG-LS"],
)
def test_decoding_agrees_with_dcmtk_and_records_the_loss(tmp_path, command, lossy):
    packed, plain = tmp_path / "packed", tmp_path / "plain"
    subprocess.run(
        [program(command[0]), command[1], *write_files(cine_mr(1, 1), tmp_path), packed], check=True
    )
    subprocess.run([program(command[0].replace("dcmc", "dcmd")), packed, plain], check=True)
    record, data = instance_in(packed)
    syntax = record.transfer_syntax_uid
    unmarked = parsed(data, syntax)
    unmarked.pop("LossyImageCompression", None)
    result = parsed(converted(encode(unmarked, syntax), syntax, EXPLICIT))
    assert np.array_equal(result.pixel_array, parsed(instance_in(plain)[1]).pixel_array)
    assert result.get("LossyImageCompression") == ("01" if lossy else None)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int16])
def test_dcmtk_decodes_our_jpeg_ls(tmp_path, dtype):
    dataset = cine_mr(1, 1, dtype=dtype)[0]
    header = file_header(dataset.SOPClassUID, dataset.SOPInstanceUID, JPEG_LS)
    (tmp_path / "in").write_bytes(header + converted(encode(dataset), EXPLICIT, JPEG_LS))
    subprocess.run([program("dcmdjpls"), tmp_path / "in", tmp_path / "out"], check=True)
    assert parsed(instance_in(tmp_path / "out")[1]).PixelData == dataset.PixelData


def test_htj2k_is_decoded():
    import imagecodecs

    dataset = cine_mr(1, 1)[0]
    pixels = dataset.pixel_array
    dataset.PixelData = encapsulate([bytes(imagecodecs.htj2k_encode(pixels, reversible=True))])
    dataset["PixelData"].is_undefined_length, dataset["PixelData"].VR = True, "OB"
    result = parsed(converted(encode(dataset), uid.HTJ2KLossless, IMPLICIT), IMPLICIT)
    assert np.array_equal(result.pixel_array, pixels)


@pytest.mark.parametrize("target", [JPEG_LS, JPEG_2000])
def test_bits_above_bits_stored_are_compressed_too(target):
    dataset = cine_mr(1, 1)[0]
    cells = dataset.pixel_array | 0x4000
    result = parsed(converted(encode(set_pixels(dataset, cells)), EXPLICIT, target), target)
    result.pixel_array_options(correct_unused_bits=False, decoding_plugin="gdcm")
    assert np.array_equal(result.pixel_array, cells)


def test_colour_by_plane_is_compressed_by_pixel():
    dataset = colour(PlanarConfiguration=1)
    result = parsed(converted(encode(dataset), EXPLICIT, JPEG_LS), JPEG_LS)
    assert result.PlanarConfiguration == 0
    assert np.array_equal(result.pixel_array, dataset.pixel_array)


def test_odd_elements_get_a_vr_that_fits():
    odd = [
        implicit(0x00280000, b"\xff\0\0\0"),
        implicit(0x00280120, b"\xfe\xff"),
        implicit(0x00409225, b"four"),  # The dictionary says FD.
        implicit(0x01F10010, b"ELSCINT1"),
        implicit(0x01F11026, b"0.391 "),  # Philips' dictionary says FD.
        open_sequence(0x01F11030, "", open_item(implicit(0x00080100, b"AB"))),
        implicit(0x30060050, b"1\\" * 40_000),
    ]
    data = before_pixels(encode(cine_mr(1, 1, dtype=np.int16)[0], IMPLICIT), b"".join(odd))
    result = converted(data, IMPLICIT, EXPLICIT)
    assert b"\x28\0\0\0UL" not in result
    for element in (
        explicit(0x00280120, "SS", b"\xfe\xff"),
        explicit(0x00409225, "UN", b"four"),
        explicit(0x01F10010, "LO", b"ELSCINT1") + explicit(0x01F11026, "UN", b"0.391 "),
        open_sequence(0x01F11030, "SQ", open_item(explicit(0x00080100, "SH", b"AB"))),
        explicit(0x30060050, "UN", b"1\\" * 40_000),
    ):
        assert element in result


def test_un_of_undefined_length_becomes_a_sequence():
    items = open_item(implicit(0x00080100, b"AB"))
    data = encode(report()) + open_sequence(0x00991001, "UN", items)
    assert converted(data, EXPLICIT, IMPLICIT).endswith(open_sequence(0x00991001, "", items))


def test_a_compressed_icon_is_decoded_with_its_image():
    icon = cine_mr(1, 1, 16, dtype=np.uint8)[0]
    compressed = parsed(encode(icon, JPEG_LS), JPEG_LS)
    small = item()
    small.update(compressed.group_dataset(0x0028))
    small.add(compressed["PixelData"])
    dataset = cine_mr(1, 1, IconImageSequence=[small])[0]
    result = parsed(converted(encode(dataset, JPEG_LS), JPEG_LS, IMPLICIT), IMPLICIT)
    assert result.IconImageSequence[0].PixelData == icon.PixelData


def test_frames_are_found_in_any_fragmentation():
    source = enhanced("MR", 1, 3)
    dataset = parsed(encode(source, JPEG_LS), JPEG_LS)
    frames = list(generate_frames(dataset.PixelData, number_of_frames=3))
    _, dataset.ExtendedOffsetTable, dataset.ExtendedOffsetTableLengths = encapsulate_extended(
        frames
    )
    dataset.PixelData = encapsulate(frames, fragments_per_frame=4, has_bot=False)
    result = parsed(converted(encode(dataset), JPEG_LS, EXPLICIT))
    assert result.PixelData == source.PixelData
    assert "ExtendedOffsetTable" not in result


@pytest.mark.parametrize(
    ("source", "target", "changes", "problem"),
    [
        (JPEG_LS, EXPLICIT, {"NumberOfFrames": 2}, "more frames"),
        (JPEG_LS, EXPLICIT, {"NumberOfFrames": 4}, "fewer frames"),
        (JPEG_2000, EXPLICIT, {"Rows": 16, "Columns": 64}, "does not have the size"),
        (EXPLICIT, JPEG_LS, {"NumberOfFrames": 2}, "more frames"),
        (EXPLICIT, JPEG_LS, {"NumberOfFrames": 4}, "shorter"),
    ],
)
def test_pixels_that_contradict_their_attributes_are_refused(source, target, changes, problem):
    dataset = parsed(encode(enhanced("MR", 1, 3), source), source)
    dataset.update(changes)
    with pytest.raises(TranscodeError, match=problem):
        converted(encode(dataset), source, target)


@pytest.mark.parametrize(
    ("source", "target", "changes", "problem"),
    [
        ("1.2.3", EXPLICIT, {}, "no decoder for 1.2.3"),
        (uid.MPEG2MPML, EXPLICIT, {}, "no decoder for MPEG2"),
        (EXPLICIT, uid.JPEGBaseline8Bit, {}, "no encoder"),
        (EXPLICIT, JPEG_2000, {"Rows": 16}, "32 rows"),
        (EXPLICIT, JPEG_LS, {"BitsAllocated": 32}, "8 or 16"),
        (EXPLICIT, BIG_ENDIAN, {"BitsAllocated": 32}, "ambiguous"),
    ],
)
def test_what_is_impossible_is_known_beforehand(source, target, changes, problem):
    data = encode(cine_mr(1, 1, **changes)[0])
    assert problem in transcoding_obstacle(source, target, scan(data, source))
    with pytest.raises(TranscodeError, match=problem):
        list(transcode([data], source, target))


def test_a_truncated_source_and_a_failing_source_give_no_last_chunk():
    data = encode(cine_mr(1, 1)[0])
    for length in (len(data) - 1, 100):
        with pytest.raises(TranscodeError, match="ends inside"):
            next(transcode([data[:length]], EXPLICIT, IMPLICIT))

    def failing():
        yield data
        raise PackError("damaged")

    with pytest.raises(PackError):
        next(transcode(failing(), EXPLICIT, IMPLICIT))


def test_codecs_run_where_the_caller_says():
    names = []

    def run(*call):
        function, *arguments = pickle.loads(pickle.dumps(call))
        names.append(function.__name__)
        return pickle.loads(pickle.dumps(function(*arguments)))

    converted(encode(enhanced("MR", 1, 2), JPEG_2000), JPEG_2000, JPEG_LS, run)
    assert names == ["decode_frame", "encode_frame"] * 2


@pytest.mark.parametrize("tag", [0x7FE00010, 0x00420011])
def test_bulk_data_streams_through(tag):
    size = 100 << 20
    chunks = itertools.chain(
        [encode(report()), explicit(tag, "OB", b"", size)], [bytes(1 << 20)] * 100
    )
    tracemalloc.start()
    try:
        assert sum(map(len, transcode(chunks, EXPLICIT, IMPLICIT))) > size
        assert tracemalloc.get_traced_memory()[1] < size // 8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("syntax", [BIG_ENDIAN, DEFLATED, uid.RLELossless])
def test_chosen_frames_are_decoded(syntax):
    dataset = enhanced("MR", 1, 4)
    frames = decode_frames([encode(dataset, syntax)], syntax, {1, 3})
    assert np.array_equal([frame.pixels for frame in frames], dataset.pixel_array[1::2])
    with pytest.raises(TranscodeError, match="no Pixel Data"):
        next(decode_frames([encode(report())], EXPLICIT))


def test_the_image_attributes_wait_for_the_first_frame_behind_long_values():
    dataset = colour(PlanarConfiguration=1, WaveformSequence=[item()])
    dataset.WaveformSequence[0].add_new(0x54001010, "OW", bytes(3 << 20))
    result = parsed(b"".join(transcode([encode(dataset)], EXPLICIT, JPEG_LS)), JPEG_LS)
    assert (result.PlanarConfiguration, result.WaveformSequence) == (0, dataset.WaveformSequence)
    assert np.array_equal(result.pixel_array, dataset.pixel_array)
    result.PlanarConfiguration = 1
    with pytest.raises(TranscodeError, match="far before it"):
        list(transcode([encode(result, JPEG_LS)], EXPLICIT, IMPLICIT))
