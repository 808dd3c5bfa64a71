import pytest

from gmctf_node.dimse.protocol.identifier import MAX_QUERY_BYTES
from gmctf_node.layered.request import Layer, Request, fingerprint
from tests.support.dicom_peers import EXPLICIT, decode
from transfer_syntax.dataset.attributes import Attribute
from transfer_syntax.dataset.encoding import declared_encoding
from transfer_syntax.dataset.serialiser import serialise

REQUEST = Request(Layer.LOSSLESS, {"2.25.7": 258}, {"2.25.8"}, {fingerprint("ab" * 32)})


def encoded(request):
    return serialise(request.attributes(), declared_encoding(EXPLICIT))


def test_the_identifier_is_as_specified():
    identifier = decode(encoded(REQUEST), EXPLICIT)
    assert [(element.tag, element.VR, element.value) for element in identifier] == [
        (0x00090010, "LO", "GMCTF FETCH"),
        (0x00091010, "CS", "LOSSLESS"),
        (0x00091011, "OB", b"2.25.7" + bytes(58) + b"\2\1\0\0\0\0\0\0"),
        (0x00091012, "OB", b"2.25.8" + bytes(58)),
        (0x00091013, "OB", b"\xab" * 16),
    ]


def test_a_request_is_found_in_any_private_block():
    values = REQUEST.attributes()
    assert Request.read(values, 1) == REQUEST
    moved = {0x00094200 | tag & 0xFF: values[tag] for tag in values if tag >> 8 == 0x000910}
    assert Request.read(moved | {0x00090042: Attribute(b"UN", b"GMCTF FETCH ")}, 1) == REQUEST
    assert Request.block_in(moved | {0x00090042: Attribute(b"LO", b"OTHER ")}) is None


def test_no_study_makes_a_request_that_a_node_refuses():
    packs = {str(number): number for number in range(20_000)}
    instances = {number.to_bytes(16) for number in range(70_000)}
    request = Request(Layer.LOSSLESS, packs, set(packs), instances)
    assert len(encoded(request)) + 100 <= MAX_QUERY_BYTES


@pytest.mark.parametrize(
    ("tag", "value", "cause"),
    [
        (0x00091010, b"QUICK", "in version 2"),
        (0x00091010, b"BOTH", "neither PREVIEW nor"),
        (0x00091011, bytes(70), "multiple of 72"),
    ],
)
def test_a_malformed_request_names_its_fault(tag, value, cause):
    with pytest.raises(ValueError, match=cause):
        Request.read(REQUEST.attributes() | {tag: Attribute(b"UN", value)}, 1)
