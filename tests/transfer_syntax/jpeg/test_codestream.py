import imagecodecs
import jpeg_ls
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.instances import beating_frames
from tests.transfer_syntax.jpeg.encoders import EOI, TABLE, lossless, ls, segment
from transfer_syntax.jpeg import errors
from transfer_syntax.jpeg.codestream import rebuild, take_apart
from transfer_syntax.jpeg.errors import CodestreamError
from transfer_syntax.pixel_format import PixelFormat

(IMAGE,) = beating_frames(1, 32)


def format_of(cells):
    bits = 8 * cells.itemsize
    return PixelFormat(*cells.shape, bits, bits, bits - 1, cells.dtype.kind == "i")


def assert_rebuilds(codestream, expected):
    cells, outline = take_apart(codestream, format_of(expected))
    assert cells.dtype == expected.dtype
    assert np.array_equal(cells, expected)
    assert rebuild(cells, outline, format_of(expected)) == codestream
    return outline


@st.composite
def images(draw, least_side=1):
    """Noise of any strength, with flat stretches and jumps over the whole range."""
    precision = draw(st.integers(2, 16))
    shape = draw(st.tuples(*[st.integers(least_side, least_side + 24)] * 2))
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    values = random.integers(0, 1 << draw(st.integers(1, precision)), shape)
    values[random.random(shape) < draw(st.sampled_from([0, 0.5, 0.97]))] = 0
    values[random.random(shape) < 0.02] ^= draw(st.sampled_from([1, 2])) * (1 << precision - 1) - 1
    values[random.random(shape) < 0.02] = 1 << precision - 1
    return values.astype(np.uint8 if precision <= 8 else np.uint16), precision


@settings(max_examples=150, derandomize=True, deadline=None)
@given(images(), st.integers(1, 7), st.integers(0, 1), st.integers(0, 3), st.integers(0, 1))
def test_any_jpeg_lossless_scan_follows_from_its_pixels(image, predictor, shift, restart, fill):
    cells, precision = image
    cells = cells >> shift << shift
    assert_rebuilds(lossless(cells, precision, predictor, shift, restart, fill), cells)


@pytest.mark.parametrize("predictor", range(1, 8))
def test_libjpeg_agrees_on_restart_intervals_and_the_point_transform(predictor):
    codestream = lossless(IMAGE, 12, predictor, shift=2, restart_rows=3)
    assert_rebuilds(codestream, imagecodecs.jpeg8_decode(codestream))


@settings(max_examples=300, derandomize=True, deadline=None)
@given(images(least_side=16))
def test_the_jpeg_ls_encoder_writes_what_charls_writes(image):
    cells, precision = image
    assert_rebuilds(ls(cells, precision), cells)


@pytest.mark.parametrize("shape", [(1, 300), (300, 1), (3, 40_000)])
def test_jpeg_ls_at_the_edges_and_in_the_longest_runs(shape):
    cells = np.zeros(shape, np.uint16)
    cells[-1, -1], cells[0, 0] = 65535, 7
    assert_rebuilds(ls(cells), cells)


def test_jpeg_ls_restart_intervals_are_those_that_charls_reads():
    codestream = ls(IMAGE, 12, restart_rows=3)
    assert_rebuilds(codestream, jpeg_ls.jlsread(codestream))


ODDITIES = {
    "segments": lossless(IMAGE, extra=segment(0xE1, b"\xff\xd8\xff\xda") + segment(0xFE, b"note")),
    "fill before a segment": lossless(IMAGE, extra=b"\xff\xff"),
    "unused tables": lossless(IMAGE, extra=segment(0xC4, b"\1" + TABLE + b"\0" + bytes(16))),
    "fill before markers": lossless(IMAGE, restart_rows=5, padding=b"\xff\xff"),
    "a whole byte of ones": lossless(IMAGE, padding=b"\xff\0"),
    "bytes after the end": lossless(IMAGE) + b"\0left over",
    "a zero before the end of JPEG-LS": ls(IMAGE, padding=b"\0"),
    "zeros and fill in JPEG-LS": ls(IMAGE, restart_rows=8, padding=b"\0\0\0\xff"),
}


@pytest.mark.parametrize("name", ODDITIES)
def test_all_that_is_not_coded_data_is_kept(name):
    outline = assert_rebuilds(ODDITIES[name], IMAGE)
    assert sum(map(len, outline.literals)) < 150


def test_negative_samples_may_repeat_their_sign_beyond_the_precision():
    signed = IMAGE.astype(np.int16) - 500
    assert_rebuilds(lossless(signed, 12), signed)
    with pytest.raises(CodestreamError, match=errors.DAMAGED):
        take_apart(lossless(signed, 12), format_of(IMAGE))


@pytest.mark.parametrize("codestream", [lossless(IMAGE, restart_rows=8), ls(IMAGE)], ids=len)
def test_a_truncated_codestream_is_refused_even_with_its_end_marker(codestream):
    for size in range(0, len(codestream) - 2, 3):
        for end in (b"", EOI):
            with pytest.raises(CodestreamError):
                take_apart(codestream[:size] + end, format_of(IMAGE))


@pytest.mark.parametrize("codestream", [lossless(IMAGE, 12, 4, 0, 8), ls(IMAGE, 12)], ids=len)
def test_a_changed_byte_is_refused_or_is_another_valid_image(codestream):
    refused = 0
    for position in range(len(codestream)):
        changed = bytearray(codestream)
        changed[position] ^= 1 << position % 8
        try:
            cells, outline = take_apart(bytes(changed), format_of(IMAGE))
        except CodestreamError:
            refused += 1
        else:
            assert rebuild(cells, outline, format_of(IMAGE)) == changed
    assert refused > len(codestream) / 10


DISORDERED_PRESETS = segment(0xF8, b"\1\xff\xff\0\x09" + b"\0\5" * 3)
REFUSED = [
    (imagecodecs.jpeg8_encode(IMAGE.astype(np.uint8)), errors.UNSUPPORTED),
    (bytes(jpeg_ls.encode_buffer(IMAGE.tobytes(), 32, 32, 1, 16, 2)), errors.UNSUPPORTED),
    (bytes(jpeg_ls.encode_buffer(bytes(32 * 32 * 3), 32, 32, 3, 8, 0, 2)), errors.UNSUPPORTED),
    (lossless(IMAGE[:, :31]), errors.CONTRADICTORY),
    (lossless(IMAGE, padding=b"\x12\x34"), errors.IRREGULAR),
    (lossless(IMAGE, padding=bytes(20)), errors.IRREGULAR),
    (lossless(IMAGE, restart_rows=8).replace(b"\xff\xd1", b"\xff\xd2"), errors.DAMAGED),
    (lossless(IMAGE).replace(TABLE, b"\3\0\1" + TABLE[3:]), errors.DAMAGED),
    (ls(IMAGE).replace(b"\xff\xda", DISORDERED_PRESETS + b"\xff\xda"), errors.DAMAGED),
]


@pytest.mark.parametrize(("codestream", "reason"), REFUSED, ids=range(len(REFUSED)))
def test_what_cannot_be_rebuilt_is_refused_with_its_reason(codestream, reason):
    with pytest.raises(CodestreamError, match=reason):
        take_apart(codestream, format_of(IMAGE))


def test_a_precision_beyond_the_cells_is_refused():
    with pytest.raises(CodestreamError, match=errors.CONTRADICTORY):
        take_apart(lossless(IMAGE), format_of(IMAGE.astype(np.uint8)))
