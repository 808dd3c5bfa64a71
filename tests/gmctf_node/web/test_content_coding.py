import gzip
import re

import pytest
import zstandard
from pydicom import uid

from gmctf_node.web.content_coding import chosen_coding
from tests.support.instances import cine_mr
from tests.support.web_node import MULTIPART_DICOM, instance_path, study_path

DECODERS = {
    "gzip": gzip.decompress,
    "zstd": lambda body: zstandard.ZstdDecompressor().decompressobj().decompress(body),
}


@pytest.mark.parametrize(
    ("header", "coding"),
    [
        ("gzip, deflate, br, zstd", "zstd"),
        ("zstd;q=0.5, GZIP", "gzip"),
        ("*", "gzip"),
        ("x-gzip ; q=.1", "gzip"),
        ("gzip;q=0, *", None),
        ("gzip;q=0.2, identity", None),
        ("br, gzip;q=high,,", None),
        ("", None),
    ],
)
def test_the_choice(header, coding):
    assert chosen_coding(header) == coding


def on_the_wire(node, path, coding, accept="*/*"):
    headers = {"Accept": accept, "Accept-Encoding": coding}
    with node.http.stream("GET", path, headers=headers) as response:
        assert response.status_code == 200
        return response.headers, b"".join(response.iter_raw())


@pytest.mark.parametrize("coding", DECODERS)
def test_text_and_plain_pixels_are_compressed_and_otherwise_the_same(node, coding):
    cine = cine_mr(1, 10, size=256)  # over one batch
    node.add(cine)
    study, frame = study_path(cine[0]), f"{instance_path(cine[0])}/frames/1"
    for path, accept in (
        *((page, "*/*") for page in ("/", "/page/static/player.js", "/dicom-web/instances")),
        (f"{study}/metadata", "*/*"),
        (f"{study}/metadata", "application/dicom+xml"),
        (study, f"{MULTIPART_DICOM}; transfer-syntax=*"),
        (frame, "multipart/related; type=application/octet-stream; transfer-syntax=*"),
    ):
        plain_headers, plain = on_the_wire(node, path, "identity", accept)
        headers, body = on_the_wire(node, path, coding, accept)
        assert (headers["content-encoding"], len(body) < 0.7 * len(plain)) == (coding, True), path
        assert headers["vary"] == plain_headers["vary"] == "Accept-Encoding"
        assert "content-encoding" not in plain_headers
        same = [re.sub(rb"--[0-9a-f]{32}", b"", each) for each in (DECODERS[coding](body), plain)]
        assert same[0] == same[1], path


def test_what_is_compressed_already_goes_as_it_is(node):
    (image,) = cine_mr(1, 1)
    node.add([image], uid.JPEGLSLossless)
    for tail, accept in (
        ("", "application/dicom; transfer-syntax=*"),
        ("/frames/1", "image/jls"),
        ("/rendered", "multipart/related"),
    ):
        headers, _ = on_the_wire(node, instance_path(image) + tail, "gzip", accept)
        assert "content-encoding" not in headers, tail
