import tracemalloc

import imagecodecs
import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from tests.support.instances import cine_mr, enhanced, report, set_pixels
from tests.support.web_node import instance_path, parts_of, uids

OCTETS = 'multipart/related; type="application/octet-stream"'
PLAIN = f"application/octet-stream; transfer-syntax={uid.ExplicitVRLittleEndian}"


@pytest.mark.parametrize(
    "syntax",
    [
        uid.ImplicitVRLittleEndian,
        uid.ExplicitVRBigEndian,
        uid.DeflatedExplicitVRLittleEndian,
        uid.JPEGLSLossless,
        uid.RLELossless,
    ],
)
def test_frames_come_in_the_order_asked(node, syntax):
    cine = enhanced(slices=2, phases=4, by_phase=True)
    node.add([cine], syntax)
    assert_frames(node, cine)
    node.pack()
    assert_frames(node, cine)


def assert_frames(node, cine):
    numbers = [8, 2, 3, 3, 1]
    frames = node.client.retrieve_instance_frames(
        *uids(cine), numbers, ("application/octet-stream",)
    )
    assert frames == [cine.pixel_array[number - 1].tobytes() for number in numbers]
    whole = node.get(f"{instance_path(cine)}/bulkdata/7FE00010", OCTETS)
    assert parts_of(whole) == [(PLAIN, cine.PixelData)]


@pytest.mark.parametrize(
    ("media_type", "decode"),
    [("image/jls", imagecodecs.jpegls_decode), ("image/jp2", imagecodecs.jpeg2k_decode)],
)
def test_frames_are_compressed_on_request(node, media_type, decode):
    cine = enhanced(slices=1, phases=3)
    node.add([cine])
    (frame,) = node.client.retrieve_instance_frames(*uids(cine), [2], (media_type,))
    assert np.array_equal(decode(bytes(frame)), cine.pixel_array[1])


def test_viewers_get_compressed_frames_as_they_are_stored(node):
    cine = enhanced(slices=1, phases=3)
    node.add([cine], uid.JPEGLSLossless)
    accept = "multipart/related; type=application/octet-stream; transfer-syntax=*"
    for tail in ("/frames/1,2,3", "/bulkdata/7FE00010"):
        parts = parts_of(node.get(instance_path(cine) + tail, accept))
        assert {kind for kind, _ in parts} == {f"image/jls; transfer-syntax={uid.JPEGLSLossless}"}
        assert np.array_equal([imagecodecs.jpegls_decode(f) for _, f in parts], cine.pixel_array)
    first = f"{instance_path(cine)}/frames/1"
    assert parts_of(node.get(first)) == [(PLAIN, cine.pixel_array[0].tobytes())]
    assert node.get(first, "image/jls").content == parts[0][1]


def test_a_video_is_one_stream(node):
    clip = enhanced(slices=1, phases=3, PixelData=encapsulate([b"first ", b"second"]))
    clip["PixelData"].is_undefined_length, clip["PixelData"].VR = True, "OB"
    node.add([clip], uid.MPEG4HP41)
    assert (
        node.get(f"{instance_path(clip)}/bulkdata/7FE00010", "video/*").content == b"first second"
    )
    assert node.get(f"{instance_path(clip)}/rendered").status_code == 406


def test_frames_of_one_bit(node):
    bits = {"BitsAllocated": 1, "BitsStored": 1, "HighBit": 0}
    mask = enhanced(slices=1, phases=2, size=4, PixelData=b"abcd", **bits)
    node.add([mask])
    assert node.client.retrieve_instance_frames(*uids(mask), [2]) == [b"cd"]


def test_pixels_of_doubtful_byte_order_are_not_guessed_at(node):
    (dose,) = cine_mr(1, 1, BitsAllocated=32, Rows=16)
    node.add([dose], uid.ExplicitVRBigEndian)
    for tail in ("/frames/1", "/rendered", "/bulkdata/7FE00010"):
        response = node.get(instance_path(dose) + tail)
        assert (response.status_code, "ambiguous" in response.text) == (406, True), tail


def test_frames_that_cannot_be_given(node):
    cine, text, short = enhanced(slices=1, phases=3), report(), cine_mr(1, 1, NumberOfFrames=2)[0]
    node.add([cine, text, short])
    for dataset, frames, accept, status in (
        (cine, "0", "*/*", 404),
        (cine, "1,4", "*/*", 404),
        (cine, "1-3", "*/*", 400),
        (cine, "1", 'multipart/related; type="image/jpeg"', 406),
        (cine, "1,2", "application/octet-stream", 406),
        (text, "1", "*/*", 404),
        (short, "2", "*/*", 406),
    ):
        assert node.get(f"{instance_path(dataset)}/frames/{frames}", accept).status_code == status


def test_one_frame_of_a_large_object_takes_little_memory_and_damage_is_still_seen(node):
    pixels = np.arange(128, dtype="u2").repeat(512 * 512).reshape(128, 512, 512)
    large = set_pixels(cine_mr(1, 1)[0], pixels)
    node.add([large])
    tracemalloc.start()
    frame = node.get(f"{instance_path(large)}/frames/100", "application/octet-stream").content
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert frame == pixels[99].tobytes()
    assert peak < pixels.nbytes / 6
    with node.file_of(large).open("r+b") as file:
        file.seek(2**20)
        file.write(b"damage")
    assert node.get(f"{instance_path(large)}/frames/2").status_code == 500
