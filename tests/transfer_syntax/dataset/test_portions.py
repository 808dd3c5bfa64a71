import itertools
import tracemalloc
import zlib

import pytest

from tests.support.instances import cine_mr, encode, enhanced, item, report
from tests.transfer_syntax.elements import (
    ITEM_END,
    SEQUENCE_END,
    UNDEFINED,
    before_pixels,
    closed_item,
    explicit,
    implicit,
)
from tests.transfer_syntax.packing import BIG_ENDIAN, DEFLATED, EXPLICIT, IMPLICIT, parsed
from transfer_syntax import DatasetError, LimitError, transcode
from transfer_syntax.dataset.attributes import LEFT_OUT, UTF_8, Attribute, text_attribute
from transfer_syntax.dataset.comparison import differences
from transfer_syntax.dataset.outline import find_value, outline
from transfer_syntax.dataset.portions import portions_of, read_portions
from transfer_syntax.transcoding.conversion import rewrite

MEGABYTE = 1 << 20
WAVEFORMS, WAVEFORM_DATA, CONTENT = 0x54000100, 0x54001010, 0x0040A730
LONG = bytes(range(256)) * 9000


def with_long_values(is_open=False):
    inner = item(WaveformBitsAllocated=16, ChannelLabel="Ärmel")
    inner.add_new(WAVEFORM_DATA, "OW", LONG)
    middle = item(ContentSequence=[item(TextValue="ü" * 1_200_000), inner], Rows=7)
    dataset = enhanced(SpecificCharacterSet="ISO_IR 100", WaveformSequence=[item(), middle])
    for holder, tag in ((dataset, WAVEFORMS), (middle, CONTENT)):
        holder[tag].is_undefined_length = is_open
        for each in holder[tag]:
            each.is_undefined_length_sequence_item = is_open
    return dataset


@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize("syntax", [IMPLICIT, EXPLICIT, DEFLATED])
def test_long_values_are_left_out_found_and_converted_at_any_depth(syntax, is_open):
    dataset = with_long_values(is_open)
    data = encode(dataset, syntax)
    text, inner = outline(portions_of(data, syntax))[WAVEFORMS].items[1][CONTENT].items
    assert text[0x0040A160].fragments is inner[WAVEFORM_DATA].fragments is LEFT_OUT
    path = WAVEFORMS, 1, CONTENT, 1, WAVEFORM_DATA
    assert b"".join(find_value(portions_of(data, syntax), path)) == LONG
    assert b"".join(find_value(portions_of(data, syntax), (WAVEFORMS, 1, 0x00280010))) == b"\7\0"
    for absent in ((WAVEFORMS, 2, CONTENT), (WAVEFORMS,), (0x00100010, 0, 1), (0x52009230,)):
        assert find_value(portions_of(data, syntax), absent) is None
    swapped = b"".join(transcode([data], syntax, BIG_ENDIAN))
    assert parsed(b"".join(transcode([swapped], BIG_ENDIAN, EXPLICIT))) == parsed(encode(dataset))


def test_changes_land_in_their_place_and_all_text_is_recoded():
    dataset = with_long_values()
    changes = {
        0x00080005: text_attribute(b"CS", UTF_8),
        0x00100010: Attribute(b"PN", "山田".encode()),
        0x54000111: text_attribute(b"LO", "after the long one"),
        0x7FE10010: text_attribute(b"LO", "last"),
    }
    data = b"".join(rewrite([encode(dataset)], EXPLICIT, EXPLICIT, changes=changes))
    dataset.update({"SpecificCharacterSet": UTF_8, "PatientName": "山田"})
    dataset.add_new(0x54000111, "LO", "after the long one")
    dataset.add_new(0x7FE10010, "LO", "last")
    assert differences([data], EXPLICIT, [encode(dataset)], EXPLICIT) == []
    assert data.index(LONG) < data.index(b"after the long one") < data.index(dataset.PixelData)


def deflated_with_bulk(count, size):
    """A small object that inflates to 250 MB, between Rows and Pixel Data."""
    start, end = before_pixels(encode(cine_mr(1, 1)[0]), b"<cut>").split(b"<cut>")
    head = implicit(0xFFFEE000, explicit(WAVEFORM_DATA, "OW", b"", size), UNDEFINED)
    value = [bytes(min(size, MEGABYTE))] * max(1, size // MEGABYTE)
    pieces = itertools.chain(
        [start, explicit(WAVEFORMS, "SQ", b"", UNDEFINED)],
        *[[head, *value, ITEM_END]] * count,
        [SEQUENCE_END, end],
    )
    deflater = zlib.compressobj(1, wbits=-zlib.MAX_WBITS)
    return b"".join([*map(deflater.compress, pieces), deflater.flush()])


@pytest.mark.parametrize(("count", "size"), [(1, 250 * MEGABYTE), (2000, 1 << 17)])
def test_nested_bulk_data_never_fills_the_memory(count, size):
    data = deflated_with_bulk(count, size)
    tracemalloc.start()
    try:
        assert len(outline(portions_of(data, DEFLATED))[WAVEFORMS].items) == count
        assert sum(map(len, transcode([data], DEFLATED, "1.2.840.10008.1.2.4.80"))) > count * size
        assert tracemalloc.get_traced_memory()[1] < 40 * MEGABYTE
    finally:
        tracemalloc.stop()


def test_an_outline_of_countless_elements_is_refused(monkeypatch):
    monkeypatch.setattr("transfer_syntax.dataset.outline.MOST_ELEMENTS", 1000)
    items = closed_item(b"") * 1001
    with pytest.raises(LimitError):
        outline(portions_of(encode(report()) + explicit(WAVEFORMS, "SQ", items), EXPLICIT))


@pytest.mark.parametrize("is_open", [False, True])
def test_a_data_set_that_ends_inside_a_long_value_is_noticed(is_open):
    data = encode(with_long_values(is_open))
    for cut in (data.index(LONG) + 100, data.index(LONG) + len(LONG) + 3, len(data) - 1):
        with pytest.raises(DatasetError):
            list(read_portions([data[:cut]], EXPLICIT))
