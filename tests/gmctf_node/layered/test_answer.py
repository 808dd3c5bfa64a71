import random
import zlib
from pathlib import Path

import pytest

from gmctf_node.layered.answer import (
    Enclosed,
    Omission,
    Reason,
    Segment,
    Single,
    read_answer,
    write_answer,
)
from gmctf_node.layered.elements import AnswerError
from tests.support.dicom_peers import EXPLICIT, decode

ENTRIES = [
    Segment("2.25.7", 20, 106, 100, 6, [b"layers"]),
    Single("1.2.3.4", "1.2.840.10008.5.1.4.1.1.4", "1.2.3.4.5", EXPLICIT, "ab" * 32, 2**33),
    Omission(Reason.HELD, 3),
]
GOLDEN = (Path(__file__).parent / "golden" / "answer-1.bin").read_bytes()


def read(data, chunk_size):
    chunks = (data[start : start + chunk_size] for start in range(0, len(data), chunk_size))
    total, entries = read_answer(chunks)
    return total, [
        each._replace(chunks=[b"".join(each.chunks)]) if hasattr(each, "chunks") else each
        for each in entries
    ]


def test_version_1_is_written_and_read_as_ever():
    assert b"".join(write_answer("2.25.1", 24, ENTRIES)) == GOLDEN
    for chunk_size in (1, 7, len(GOLDEN)):
        assert read(GOLDEN, chunk_size) == (24, ENTRIES)


def test_version_2_encloses_instances_in_one_deflate_stream():
    data_sets = [bytes(range(256)) * 9 + bytes(size) for size in (0, 2, 3 * 2**20)]
    single = ENTRIES[1]._replace(digest="", size=0)
    enclosed = [Enclosed(single, count, [data]) for count, data in enumerate(data_sets)]
    golden = (Path(__file__).parent / "golden" / "answer-2.bin").read_bytes()
    written = b"".join(write_answer("2.25.1", 3, enclosed))
    assert read(golden, 5) == read(written, 2**20) == (3, enclosed)
    values = [item[0x00091036].value for item in decode(written, EXPLICIT)[0x00091021]]
    assert not any(len(value) % 2 for value in values)
    assert zlib.decompressobj(-15).decompress(b"".join(values)) == b"".join(data_sets)
    with pytest.raises(AnswerError, match="cannot be inflated"):
        read(written.replace(values[0], b"\xff" * len(values[0])), 64)


def test_another_library_reads_the_attributes_as_specified():
    answer = decode(GOLDEN, EXPLICIT)
    segment, single, omission = (
        {element.tag: element.value for element in item} for item in answer[0x00091021]
    )
    assert answer[0x00091020].value == 24
    creator = {0x00090010: "GMCTF FETCH"}
    assert segment == creator | {
        0x00081155: "2.25.7",
        0x00091030: "SEGMENT",
        0x00091031: 20,
        0x00091034: 106,
        0x00091035: 100,
        0x00091036: b"layers",
    }
    assert single == creator | {
        0x00081150: "1.2.840.10008.5.1.4.1.1.4",
        0x00081155: "1.2.3.4.5",
        0x00091030: "SINGLE",
        0x00091032: EXPLICIT,
        0x00091033: b"\xab" * 32,
        0x00091034: 2**33,
        0x0020000E: "1.2.3.4",
    }
    assert omission == creator | {0x00091030: "HELD", 0x00091031: 3}


def test_a_short_attribute_that_is_not_known_is_passed_over():
    kind = b"\x09\x00\x30\x10CS"
    assert read(GOLDEN.replace(kind, b"\x09\x00\x2f\x10LO\2\0hi" + kind), 5) == (24, ENTRIES)


def test_an_answer_that_is_cut_anywhere_is_refused():
    for size in range(len(GOLDEN)):
        with pytest.raises(AnswerError):
            read(GOLDEN[:size], 64)


def test_damage_raises_nothing_but_an_answer_error():
    generator, refused = random.Random(0), 0
    for _ in range(2000):
        data = bytearray(GOLDEN)
        data[generator.randrange(len(data))] = generator.randrange(256)
        try:
            read(bytes(data), 64)
        except AnswerError:
            refused += 1
    assert refused > 500
