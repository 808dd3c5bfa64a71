import struct
import tracemalloc
import zlib
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
from pydicom import uid

from gmctf_node.archive.session import Session
from tests.support.dicom_peers import (
    ABORT,
    ECHO,
    EXPLICIT,
    FIND,
    GET,
    IMPLICIT,
    MR,
    RELEASE,
    Raw,
    context,
    keys,
    pdu,
    role,
    viewer,
)
from tests.support.environment import wait_for
from tests.support.instances import cine_mr, encode, item, new_uid, report

LARGE_MIB = 500


def send(node, dataset, data=None, syntax=EXPLICIT, instance=None):
    """The response to one C-STORE, after which the association must still work."""
    with Raw(node.port) as raw:
        raw.associate(context(1, dataset.SOPClassUID, syntax), context(3, ECHO, IMPLICIT))
        data = encode(dataset, syntax) if data is None else data
        response = raw.store(dataset.SOPClassUID, instance or dataset.SOPInstanceUID, data)
        assert raw.echo(3) == 0
        return response


def fetch(node, dataset, syntax=EXPLICIT):
    with viewer(node.port, {dataset.SOPClassUID: [syntax]}) as association:
        list(association.send_c_get(keys("IMAGE", SOPInstanceUID=dataset.SOPInstanceUID), GET))
        return association.inbox


@pytest.mark.parametrize(
    "sop_class",
    ["1.2.840.10008.5.1.4.1.1.6", "1.3.12.2.1107.5.9.1", "1.2.840.10008.5.1.4.1.1.999"],
    ids=["retired", "private", "future"],
)
def test_any_storage_class_is_stored_and_returned(node, sop_class):
    dataset = report(SOPClassUID=sop_class)
    assert send(node, dataset).Status == 0
    assert fetch(node, dataset).data == {dataset.SOPInstanceUID: encode(dataset)}


def test_an_object_that_belongs_to_no_patient_is_stored_and_returned(node):
    palette = item(SOPClassUID=uid.ColorPaletteStorage, SOPInstanceUID=new_uid())
    assert send(node, palette).Status == 0
    assert fetch(node, palette).data == {palette.SOPInstanceUID: encode(palette)}


def with_oddities(image):
    """What a re-encoding would change: lengths, order, padding and undefined-length UN."""
    data = encode(image)
    group_length = struct.pack("<HH2sHI", 0x0008, 0, b"UL", 4, 12345)
    philips = struct.pack("<HH2sH8s", 0x01F1, 0x0010, b"LO", 8, b"ELSCINT1")
    philips += struct.pack("<HH2s2xI6s", 0x01F1, 0x1026, b"UN", 6, b"0.391 ")
    inner = struct.pack("<HHI4s", 0x0008, 0x0100, 4, b"CODE")
    unknown = struct.pack("<HH2s2xI", 0x01F1, 0x1030, b"UN", 0xFFFFFFFF)
    unknown += struct.pack("<HHI", 0xFFFE, 0xE000, len(inner)) + inner
    unknown += struct.pack("<HHI", 0xFFFE, 0xE0DD, 0)
    out_of_order = struct.pack("<HH2sH6s", 0x0018, 0x1030, b"LO", 6, b"late  ")
    padding = struct.pack("<HH2s2xI4x", 0xFFFC, 0xFFFC, b"OB", 4)
    pixels = data.rindex(b"\xe0\x7f\x10\x00")
    middle = philips + unknown + out_of_order
    return group_length + data[:pixels] + middle + data[pixels:] + padding


def test_odd_encodings_return_unchanged_and_can_be_converted(node):
    images = cine_mr(1, 4)
    for image in images:
        assert send(node, image, with_oddities(image)).Status == 0
    for step in (lambda: None, node.pack):
        step()
        assert fetch(node, image).data == {image.SOPInstanceUID: with_oddities(image)}
        converted = fetch(node, image, IMPLICIT).dataset(image.SOPInstanceUID)
        assert converted.PixelData == image.PixelData
        assert converted.get_item(0x01F11026).value == b"0.391 "
        assert converted[0x01F11030][0].CodeValue == "CODE"
    assert node.archive.status().packs == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("odd", "status"),
    [("../../../escape", 0), ("1.02.abc", 0), ("..\\..\\x", 0xA900), ("1." * 40, 0xA900)],
)
def test_a_strange_uid_gets_a_status_and_names_no_file(node, tmp_path, odd, status):
    (image,) = cine_mr(1, 1, StudyInstanceUID=odd, SeriesInstanceUID=odd)
    image.SOPInstanceUID = odd
    assert send(node, image).Status == status
    outside = {p for p in tmp_path.rglob("*") if not p.is_relative_to(node.settings.data_dir)}
    assert outside <= {node.folder, node.settings.log.audit_file}
    assert not list(tmp_path.rglob("*escape*"))
    if not status:
        assert fetch(node, image).data == {odd: encode(image)}


def nested(depth):
    opening = struct.pack("<HH2s2xIHHI", 0x40, 0xA730, b"SQ", 2**32 - 1, 0xFFFE, 0xE000, 2**32 - 1)
    return opening * depth + struct.pack("<HHIHHI", 0xFFFE, 0xE00D, 0, 0xFFFE, 0xE0DD, 0) * depth


def test_each_refusal_has_its_status_and_names_the_cause(start_node, caplog):
    node = start_node(limits={"object_mib": 1, "inflated_mib": 1, "nesting": 8})
    (image,) = cine_mr(1, 1)
    data = encode(image)
    bomb = zlib.compress(data + bytes(2**22), wbits=-15)
    for response, status, cause in [
        (send(node, image, data[:-10]), 0xC000, "ends inside"),
        (send(node, image, b""), 0xA900, "no SOPClassUID"),
        (send(node, image, instance="1.2.3"), 0xA900, "UID"),
        (send(node, cine_mr(1, 1, StudyInstanceUID="")[0]), 0xA900, "no StudyInstanceUID"),
        (send(node, image, data + bytes(2**21)), 0xA710, "larger than 1 MiB"),
        (send(node, image, data + nested(5000)), 0xA710, "nested more than 8"),
        (send(node, image, bomb, uid.DeflatedExplicitVRLittleEndian), 0xA710, "inflate"),
    ]:
        assert (response.Status, cause in response.ErrorComment) == (status, True), response
        assert f"{status:04X}: {response.ErrorComment}" in caplog.text
    assert node.spooled() == []


def test_an_object_past_the_limit_is_refused_before_its_end(start_node):
    with Raw(start_node(limits={"object_mib": 1}).port) as raw:
        raw.associate(context(1, MR, EXPLICIT))
        raw.begin_store(MR, "1.2.3")
        raw.data(bytes(2**21), last=False)
        assert raw.message()[0].Status == 0xA710


def test_a_full_disk_is_a700_and_retrieval_goes_on(node, monkeypatch):
    held, refused = cine_mr(1, 2)
    stored = node.add([held])
    with monkeypatch.context() as patch:
        patch.setattr(type(node.archive.context.directory), "free_bytes", lambda _: 0)
        assert send(node, refused).Status == 0xA700
        assert fetch(node, held).data == stored
    assert send(node, refused).Status == 0


def test_a_bug_fails_the_request_and_quotes_nothing(node, monkeypatch, caplog):
    class PlantedError(Exception):
        pass

    def fail(*_):
        raise PlantedError(image.PatientName)

    (image,) = cine_mr(1, 1)
    monkeypatch.setattr(Session, "receive", fail)
    assert send(node, image).Status == 0x0110
    assert "unexpected PlantedError" in caplog.text


def test_a_request_on_the_wrong_context_is_refused(node):
    (image,) = cine_mr(1, 1)
    data, instance = encode(image), image.SOPInstanceUID
    with Raw(node.port) as raw:
        offered = [FIND, uid.CTImageStorage, MR]
        contexts = [context(1 + 2 * n, each, EXPLICIT) for n, each in enumerate(offered)]
        raw.associate(*contexts, user=[role(MR, user=0)])
        statuses = [raw.store(MR, instance, data, number).Status for number in (1, 3, 5)]
    assert statuses == [0x0211, 0x0122, 0x0211]
    assert node.stored(instance) == []


def test_a_request_that_lacks_its_data_set_or_uid_is_refused(node):
    (image,) = cine_mr(1, 1)
    uids = {"AffectedSOPClassUID": MR, "AffectedSOPInstanceUID": image.SOPInstanceUID}
    with Raw(node.port) as raw:
        raw.associate(context(1, MR, EXPLICIT))
        raw.command(0x0001, data_set=False, MessageID=1, **uids)
        assert raw.message()[0].Status == raw.store(MR, "", encode(image)).Status == 0xC000


@pytest.mark.parametrize("end", [ABORT, RELEASE])
def test_a_store_without_its_last_fragment_leaves_nothing(node, end):
    (image,) = cine_mr(1, 1)
    with Raw(node.port) as raw:
        raw.associate(context(1, MR, EXPLICIT))
        raw.begin_store(MR, image.SOPInstanceUID)
        raw.data(encode(image), last=False)
        wait_for(node.spooled, "the store to begin")
        raw.send(pdu(end))
    wait_for(lambda: not node.spooled(), "the draft to go")
    assert node.stored(image.SOPInstanceUID) == []


def at_once(node, images):
    everyone = Barrier(len(images), timeout=60)

    def store(image, data):
        with Raw(node.port) as raw:
            raw.associate(context(1, MR, EXPLICIT))
            everyone.wait()
            return raw.store(MR, image.SOPInstanceUID, data).Status

    with ThreadPoolExecutor(len(images)) as pool:
        return list(pool.map(store, images, [encode(image) for image in images]))


def test_thirty_senders_at_once_are_all_served(node):
    assert at_once(node, cine_mr(5, 6)) == [0] * 30
    assert node.archive.status().instances == 30


def test_one_instance_on_eight_associations_and_during_packing_is_one_copy(node):
    images = cine_mr(1, 6)
    assert at_once(node, [images[0]] * 8) == [0] * 8
    assert len(node.spooled()) == 1
    node.add(images[1:])
    with ThreadPoolExecutor(1) as pool:
        packing = pool.submit(node.pack)
        while not packing.done():
            assert send(node, images[0]).Status == 0
        packing.result()
    assert (node.archive.status().instances, node.spooled()) == (6, [])
    assert fetch(node, images[0]).data == {images[0].SOPInstanceUID: encode(images[0])}


def test_other_content_under_a_known_uid_is_kept_and_shown(node):
    (image,) = cine_mr(1, 1)
    first = node.add([image])
    image.SeriesInstanceUID = new_uid()
    assert send(node, image).Status == 0
    assert fetch(node, image).data == first
    assert len(node.spooled()) == 2
    assert [problem.study_instance_uid for problem in node.archive.status().problems] == [
        image.StudyInstanceUID
    ]


def test_a_huge_object_passes_through_in_little_memory(node):
    (image,) = cine_mr(1, 1, 512, NumberOfFrames=2 * LARGE_MIB)
    del image.PixelData
    head = encode(image) + struct.pack("<HH2s2xI", 0x7FE0, 0x10, b"OW", LARGE_MIB * 2**20)
    megabyte = bytes(2**20)
    with Raw(node.port) as raw:
        raw.associate(context(1, MR, EXPLICIT))
        tracemalloc.start()
        try:
            raw.begin_store(MR, image.SOPInstanceUID)
            raw.data(head, last=False)
            for left in reversed(range(LARGE_MIB)):
                raw.data(megabyte, last=not left, size=2**19)
            assert raw.message()[0].Status == 0
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert peak < 16 * 2**20
    assert node.stored(image.SOPInstanceUID)[0].size == len(head) + LARGE_MIB * 2**20
    node.spooled()[0].unlink()  # pytest keeps old temporary folders
