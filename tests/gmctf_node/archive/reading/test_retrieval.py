import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from pydicom import uid

from gmctf_node.archive import errors
from gmctf_node.archive.monitoring.status import ProblemKind
from tests.support.archives import (
    TESTER,
    all_instances,
    files_in,
    find,
    flip_bit,
    read,
    read_all,
    store,
)
from tests.support.instances import cine_mr, encode, enhanced, report


def test_instances_selected_before_packing_are_found_after_it(archive):
    datasets = cine_mr(slices=1)
    sent = store(archive, datasets[:4])
    spooled = all_instances(archive)
    archive.packer.pack_all()
    packed = all_instances(archive)
    store(archive, datasets[4:])
    archive.packer.pack_all()
    assert read(archive, spooled) == read(archive, packed) == sent


def test_retrieval_is_right_during_packing(archive):
    sent = store(archive, cine_mr(slices=8))
    with ThreadPoolExecutor(1) as background:
        packing = background.submit(archive.packer.pack_all)
        while not packing.done():
            assert read_all(archive) == sent
    assert packing.result().instances == 48
    assert read_all(archive) == sent


def test_a_pack_that_is_replaced_in_mid_instance_is_read_to_its_end(make_archive):
    archive = make_archive(recompress={"move_after_days": 0, "move_to_profile": "paper"})
    (sent,) = store(archive, [enhanced(slices=8)]).values()
    archive.packer.pack_all()
    (instance,) = all_instances(archive)
    with archive.session(TESTER).retrieve([instance]) as retrieval:
        chunks = retrieval.read(instance, instance.transfer_syntax_uid)
        start = next(chunks)
        assert archive.packer.move_old().instances == 1
        assert start + b"".join(chunks) == sent


@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, None])
@pytest.mark.parametrize("folder", ["spool", "packs"])
def test_a_damaged_file_fails_its_own_instances_and_is_reported(archive, folder, syntax):
    sent = store(archive, cine_mr(slices=2))
    if folder == "packs":
        archive.packer.pack_all()
    instances = all_instances(archive)
    harmed = [each for each in instances if each.path == instances[0].path]
    flip_bit(archive.settings.data_dir / instances[0].path, -40)
    with pytest.raises(errors.DamagedError):
        read(archive, harmed, syntax)
    assert read(archive, instances[len(harmed) :]).items() < sent.items()
    (problem,) = archive.status().problems
    assert (problem.kind, problem.count) == (ProblemKind.DAMAGED, len(harmed))


@pytest.mark.parametrize("folder", ["spool", "packs"])
def test_a_sound_file_in_anothers_place_is_not_sent(archive, folder):
    store(archive, cine_mr(slices=2))
    if folder == "packs":
        archive.packer.pack_all()
    first, *_, last = all_instances(archive)
    root = archive.settings.data_dir
    (root / first.path).write_bytes((root / last.path).read_bytes())
    with pytest.raises(errors.DamagedError):
        read(archive, [first])


def test_an_instance_is_converted_or_refused_with_the_reason(archive):
    image, text = cine_mr(slices=1, phases=1)[0], report()
    store(archive, [image], uid.JPEG2000Lossless)
    store(archive, [text])
    compressed, without_pixels = all_instances(archive)
    (converted,) = read(archive, [compressed], uid.ImplicitVRLittleEndian).values()
    assert converted == encode(image, uid.ImplicitVRLittleEndian)
    with pytest.raises(errors.ConversionError):
        read(archive, [without_pixels], uid.JPEGBaseline8Bit)


@pytest.mark.parametrize(
    "keys",
    [{}, {"PatientID": "*"}, {"PatientID": "TES?1"}, {"StudyInstanceUID": ""}, {"PatientID": '""'}],
)
def test_a_retrieve_never_selects_by_wildcard_or_emptiness(archive, keys):
    store(archive, [report(), report(PatientID="")])
    with pytest.raises(errors.QueryError):
        archive.session(TESTER).select(keys)


def test_a_pack_travels_whole_only_if_all_of_it_is_wanted(archive):
    store(archive, cine_mr(slices=1))
    archive.packer.pack_all()
    instances, previews = all_instances(archive), all_instances(archive, previews=True)
    session = archive.session(TESTER)
    for wanted in (instances[1:], previews):
        with session.retrieve(wanted) as retrieval:
            assert retrieval.whole_pack(wanted[0]) is None
    with session.retrieve(instances) as retrieval:
        transfer = retrieval.whole_pack(instances[0])
        cut = transfer.preview_size
        data = b"".join([*transfer.read(0, cut), *transfer.read(cut)])
    assert 0 < cut < len(data) == transfer.size
    assert files_in(archive, "packs")[0].read_bytes().endswith(data)


def test_the_audit_log_tells_who_stored_found_and_retrieved_which_study(archive):
    dataset = report()
    store(archive, [dataset])
    find(archive, PatientName="Test*")
    read(archive, archive.session(TESTER).select({"PatientID": "TEST1"}))
    entries = map(json.loads, archive.settings.log.audit_file.read_text().splitlines())
    assert [(e["action"], e["who"], e["address"], e["studies"]) for e in entries] == [
        (action, "TESTER", "127.0.0.1", [dataset.StudyInstanceUID])
        for action in ("store", "find", "retrieve")
    ]


def test_a_full_audit_disk_does_not_stop_retrieval(make_archive, caplog):
    sent = store(make_archive(), [report()])
    assert read_all(make_archive(log={"audit_file": "/dev/full"})) == sent
    assert "cannot write the audit log (No space left on device)" in caplog.text
