"""Data sets whose encoding contradicts their transfer syntax, and vendors' own syntaxes."""

import subprocess

import numpy as np
import pytest
from pydicom import uid

from tests.support.environment import program
from tests.support.instances import cine_mr, encode
from tests.transfer_syntax.elements import (
    PIXEL_DATA_TAG,
    before_pixels,
    closed_item,
    explicit,
    implicit,
    open_item,
    open_sequence,
)
from tests.transfer_syntax.packing import BIG_ENDIAN, EXPLICIT, IMPLICIT, instance_in, parsed
from transfer_syntax import TranscodeError, file_header, scan, transcode
from transfer_syntax.dataset.encoding import GE_BIG_ENDIAN_PIXELS, PHILIPS_EXPLICIT
from transfer_syntax.transcoding.conversion import rewrite

IMAGE = cine_mr(1, 1)[0]
JPEG_LS = uid.JPEGLSLossless
CONTENT, CODE, MEANING, PRIVATE = 0x0040A730, 0x00080100, 0x00080104, 0x00411001
IMPLICIT_CODE = implicit(CODE, b"AB") + implicit(MEANING, b"")
EXPLICIT_CODE = explicit(CODE, "SH", b"AB") + explicit(MEANING, "LO", b"")


def having(syntax, element):
    return before_pixels(encode(IMAGE, syntax), element)


def joined(first, second, tag):
    start, end = encode(IMAGE, first), encode(IMAGE, second)
    return start[: start.index(tag)] + end[end.index(tag) :]


FALSE = {
    "implicit": (EXPLICIT, encode(IMAGE, IMPLICIT)),
    "explicit": (IMPLICIT, encode(IMAGE)),
    "big endian": (EXPLICIT, encode(IMAGE, BIG_ENDIAN)),
    "little endian": (BIG_ENDIAN, encode(IMAGE)),
    "implicit from the middle": (EXPLICIT, joined(EXPLICIT, IMPLICIT, b"\x20\0\x0d\0")),
    "explicit from the middle": (IMPLICIT, joined(IMPLICIT, EXPLICIT, b"\x10\0\x10\0")),
    "explicit pixels": (IMPLICIT, joined(IMPLICIT, EXPLICIT, PIXEL_DATA_TAG)),
    "native pixels": (JPEG_LS, encode(IMAGE)),
    "encapsulated pixels": (EXPLICIT, encode(IMAGE, JPEG_LS)),
    "encapsulated, implicit": (IMPLICIT, encode(IMAGE, uid.RLELossless)),
}
FALSE_IN_A_SEQUENCE = {
    "implicit items": (EXPLICIT, explicit(CONTENT, "SQ", closed_item(IMPLICIT_CODE))),
    "open implicit items": (EXPLICIT, open_sequence(CONTENT, "SQ", open_item(IMPLICIT_CODE))),
    "explicit items": (IMPLICIT, implicit(CONTENT, closed_item(EXPLICIT_CODE))),
    "open explicit items": (IMPLICIT, open_sequence(CONTENT, "", open_item(EXPLICIT_CODE))),
    "explicit items in UN": (EXPLICIT, open_sequence(CONTENT, "UN", open_item(EXPLICIT_CODE))),
    "compressed, implicit items": (JPEG_LS, explicit(CONTENT, "SQ", closed_item(IMPLICIT_CODE))),
}


def read_by_dcmtk(folder, data, syntax):
    """Strictly by its label, as from the network."""
    (folder / "in").write_bytes(file_header(IMAGE.SOPClassUID, IMAGE.SOPInstanceUID, syntax) + data)
    command = program("dcmdjpls" if syntax == JPEG_LS else "dcmconv")
    done = subprocess.run([command, "+te", folder / "in", folder / "out"], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    return parsed(instance_in(folder / "out")[1])


def mended(data, syntax):
    assert scan(data, syntax).mislabelled
    result = b"".join(rewrite([data], syntax, syntax))
    assert not scan(result, syntax).mislabelled
    return result


@pytest.mark.parametrize("kind", FALSE)
def test_a_false_label_is_seen_and_made_true(tmp_path, kind):
    syntax, data = FALSE[kind]
    assert read_by_dcmtk(tmp_path, mended(data, syntax), syntax) == parsed(encode(IMAGE))


@pytest.mark.parametrize("kind", FALSE_IN_A_SEQUENCE)
def test_so_is_one_that_is_false_only_inside_a_sequence(tmp_path, kind):
    syntax, sequence = FALSE_IN_A_SEQUENCE[kind]
    result = read_by_dcmtk(tmp_path, mended(having(syntax, sequence), syntax), syntax)
    assert [(each.CodeValue, each.CodeMeaning) for each in result.ContentSequence] == [("AB", "")]
    assert result.PixelData == IMAGE.PixelData


def test_a_malformed_sequence_goes_as_bytes_which_needs_explicit_vr(tmp_path):
    broken = implicit(0xFFFEE000, b"junk", 400)
    result = mended(having(EXPLICIT, explicit(CONTENT, "SQ", broken)), EXPLICIT)
    assert explicit(CONTENT, "UN", broken) in result
    assert read_by_dcmtk(tmp_path, result, EXPLICIT).PixelData == IMAGE.PixelData
    with pytest.raises(TranscodeError, match="needs explicit VR"):
        mended(having(IMPLICIT, implicit(CONTENT, broken)), IMPLICIT)


def test_native_pixels_under_a_syntax_with_no_encoder_can_only_be_converted():
    with pytest.raises(TranscodeError, match="not compressed as"):
        mended(encode(IMAGE), uid.RLELossless)
    assert b"".join(transcode([encode(IMAGE)], uid.RLELossless, EXPLICIT)) == encode(IMAGE)


@pytest.mark.parametrize(
    "element",
    [
        implicit(0x30060050, (b"1.5\\" * 6000)[: int.from_bytes(b"DS", "little")]),
        implicit(0x00204000, (b"textLT" * 4000)[: int.from_bytes(b"LT", "little")]),
        implicit(PRIVATE, bytes(int.from_bytes(b"LO\1", "little"))),
        implicit(PRIVATE, closed_item(implicit(CODE, bytes(int.from_bytes(b"LO", "little") - 16)))),
    ],
    ids=["numbers", "text", "zeros", "a private sequence"],
)
def test_an_implicit_length_that_spells_a_vr_is_no_contradiction(element):
    data = having(IMPLICIT, element)
    assert scan(data, IMPLICIT).mislabelled == ""
    assert element in b"".join(rewrite([data], IMPLICIT, IMPLICIT))


@pytest.mark.parametrize(
    ("syntax", "data"),
    [
        (EXPLICIT, having(EXPLICIT, open_sequence(PRIVATE, "UN", open_item(IMPLICIT_CODE)))),
        (EXPLICIT, having(EXPLICIT, explicit(CONTENT, "UN", closed_item(EXPLICIT_CODE)))),
        ("1.2.3", encode(IMAGE, IMPLICIT)),
    ],
    ids=["UN as the standard has it", "opaque UN", "an unknown syntax"],
)
def test_what_any_reader_can_take_is_left_alone(syntax, data):
    assert scan(data, syntax).mislabelled == ""


def test_private_syntaxes_that_are_native_ones_convert():
    assert b"".join(transcode([encode(IMAGE)], PHILIPS_EXPLICIT, EXPLICIT)) == encode(IMAGE)
    swapped = np.frombuffer(IMAGE.PixelData, "u2").byteswap().tobytes()
    data = encode(IMAGE, IMPLICIT).replace(IMAGE.PixelData, swapped)
    assert b"".join(transcode([data], GE_BIG_ENDIAN_PIXELS, EXPLICIT)) == encode(IMAGE)
    assert b"".join(rewrite([data], GE_BIG_ENDIAN_PIXELS, GE_BIG_ENDIAN_PIXELS)) == data


@pytest.mark.parametrize("layout", [IMPLICIT, EXPLICIT, BIG_ENDIAN])
def test_an_unknown_syntax_keeps_its_layout_when_it_is_rewritten(layout):
    data = encode(IMAGE, layout)
    assert b"".join(rewrite([data], "1.2.3", "1.2.3")) == data
