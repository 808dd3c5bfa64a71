import copy
import subprocess

import pytest
from pydicom import uid
from pydicom.encaps import encapsulate, generate_frames

from tests.support.environment import program
from tests.support.instances import cine_mr, encode, enhanced, item, report, write_files
from tests.transfer_syntax.elements import (
    closed_item,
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
from transfer_syntax import DatasetError
from transfer_syntax.dataset.comparison import differences

PRIVATE = 0x00991001


def with_private_attributes():
    dataset = enhanced()
    block = dataset.private_block(0x0029, "VENDOR", create=True)
    block.add_new(1, "FD", 1.5)
    block.add_new(2, "SQ", [item(CodeValue="A", ContentSequence=[item(Rows=3)])])
    block.add_new(3, "OB", bytes(range(256)) * 5000)
    return dataset


@pytest.mark.parametrize("options", ["+ti -e", "+ti +e +g", "+te -e +p 256 16", "+tb +g", "+td -e"])
@pytest.mark.parametrize("syntax", [IMPLICIT, EXPLICIT])
def test_what_dcmtk_encodes_anew_is_the_same(tmp_path, syntax, options):
    dataset = with_private_attributes()
    (path,) = write_files([dataset], tmp_path)
    subprocess.run([program("dcmconv"), *options.split(), path, tmp_path / "new"], check=True)
    record, data = instance_in(tmp_path / "new")
    assert differences([encode(dataset, syntax)], syntax, [data], record.transfer_syntax_uid) == []


@pytest.mark.parametrize("syntax", [IMPLICIT, BIG_ENDIAN, DEFLATED])
def test_each_changed_attribute_is_named(syntax):
    dataset = with_private_attributes()
    changed = copy.deepcopy(dataset)
    changed.PatientName, changed.StudyComments = "Other", "new"
    del changed.StudyID
    changed[0x00291002][0].ContentSequence[0].Rows = 4
    changed[0x00291003].value = changed[0x00291003].value[:-1] + b"\0"
    changed.PerFrameFunctionalGroupsSequence.pop()
    changed.PixelData = changed.PixelData[:-1] + b"\x7f"
    assert differences([encode(dataset)], EXPLICIT, [encode(changed, syntax)], syntax) == [
        *(0x00100010, 0x00200010, 0x00291002, 0x00291003, 0x00324000, 0x52009230, 0x7FE00010)
    ]


@pytest.mark.parametrize(
    ("first", "second", "are_equal"),
    [
        (explicit(PRIVATE, "LO", b"abc "), implicit(PRIVATE, b"abc\0"), True),
        (explicit(PRIVATE, "OB", b"abc"), implicit(PRIVATE, b"abc\0"), True),
        (explicit(PRIVATE, "US", b" \0"), implicit(PRIVATE, b"\0\0"), False),
        (explicit(PRIVATE, "UN", b"a "), implicit(PRIVATE, b"a\0"), False),
        (explicit(PRIVATE, "LT", b"a \\b"), implicit(PRIVATE, b"a\\b "), False),
        (explicit(PRIVATE, "LO", b""), b"", False),
        (explicit(PRIVATE, "SQ", b""), implicit(PRIVATE, closed_item(b"")), False),
        (
            open_sequence(PRIVATE, "UN", open_item(implicit(PRIVATE, b"ab"))),
            implicit(PRIVATE, closed_item(implicit(PRIVATE, b"ab"))),
            True,
        ),
    ],
)
def test_only_what_is_certainly_padding_is_ignored(first, second, are_equal):
    dataset = report()
    ours, theirs = [encode(dataset), first], [encode(dataset, IMPLICIT), second]
    assert differences(ours, EXPLICIT, theirs, IMPLICIT) == ([] if are_equal else [PRIVATE])


def test_fragments_may_be_cut_elsewhere():
    syntax = uid.JPEGLSLossless
    data = encode(source := enhanced("MR", 1, 2), syntax)
    dataset = parsed(data, syntax)
    frames = list(generate_frames(dataset.PixelData, number_of_frames=2))
    dataset.PixelData = encapsulate(frames, fragments_per_frame=3, has_bot=False)
    assert differences([data], syntax, [encode(dataset)], syntax) == []
    assert differences([data], syntax, [encode(source)], EXPLICIT) == [0x7FE00010]


def test_the_same_bytes_in_an_unknown_syntax_may_be_other_pixels():
    data = encode(cine_mr(1, 1)[0])
    assert differences([data], EXPLICIT, [data], "1.2.3") == [0x7FE00010]


def test_a_data_set_that_is_cut_short_equals_nothing():
    data = encode(cine_mr(1, 1)[0])
    with pytest.raises(DatasetError):
        differences([data], EXPLICIT, [data[:-2]], EXPLICIT)


def test_equal_bytes_are_other_numbers_under_another_stated_vr():
    unsigned, signed = report(), report()
    signed.update(unsigned)
    unsigned.add_new(0x00280120, "US", 63536)
    signed.add_new(0x00280120, "SS", -2000)
    assert differences([encode(unsigned)], EXPLICIT, [encode(signed)], EXPLICIT) == [0x00280120]
    assert differences([encode(signed, IMPLICIT)], IMPLICIT, [encode(signed)], EXPLICIT) == []


@pytest.mark.parametrize(
    ("syntax", "element"),
    [
        (EXPLICIT, lambda value: explicit(0x00100020, "LO", value)),
        (IMPLICIT, lambda value: implicit(0x00100020, value)),
        (EXPLICIT, lambda value: explicit(0x7FE00010, "OW", value)),
    ],
)
@pytest.mark.parametrize("is_nested", [False, True])
def test_what_differs_only_in_a_repeated_tag_is_never_the_same(syntax, element, is_nested):
    def data_set(second):
        twice = element(b"AA") + element(second)
        vr = "SQ" if syntax == EXPLICIT else ""
        return [open_sequence(0x00081140, vr, open_item(twice)) if is_nested else twice]

    with pytest.raises(DatasetError, match="stands twice"):
        differences(data_set(b"BB"), syntax, data_set(b"CC"), syntax)
