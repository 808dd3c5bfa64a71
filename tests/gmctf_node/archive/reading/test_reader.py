import hashlib
import json
from dataclasses import replace
from types import SimpleNamespace

import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from gmctf_node.archive import errors
from gmctf_node.archive.monitoring.status import ProblemKind
from gmctf_node.archive.packing.packer import Packer
from gmctf_node.archive.reading import staging
from gmctf_node.archive.reading.reader import InstanceReader
from tests.support.archives import (
    TESTER,
    all_instances,
    files_in,
    find,
    flip_bit,
    read,
    read_all,
    store,
    store_bytes,
)
from tests.support.instances import cine_mr, encode, enhanced, report
from transfer_syntax import read_file_header


def test_instances_selected_before_packing_are_found_after_it(archive):
    datasets = cine_mr(slices=1)
    sent = store(archive, datasets[:4])
    spooled = all_instances(archive)
    archive.packer.pack_all()
    packed = all_instances(archive)
    store(archive, datasets[4:])
    archive.packer.pack_all()
    assert read(archive, spooled) == read(archive, packed) == sent


def test_retrieval_is_right_at_every_step_of_packing(archive, workers):
    sent = store(archive, cine_mr(slices=3))
    spooled, seen = all_instances(archive), []

    def submit(task, *arguments):
        """The packer waits here, with its drafts open, while all is retrieved."""
        future = workers.submit(task, *arguments)
        for _ in ("while it runs", "before its result is used"):
            seen.append((len(files_in(archive, "packs")), read(archive, spooled) == sent))
            future.result()
        return future

    packers = SimpleNamespace(size=1, submit=submit, run=workers.run, is_closed=False)
    assert Packer(archive.context, packers).pack_all().instances == len(sent)
    assert all(is_right for _, is_right in seen)
    assert {packs for packs, _ in seen} >= {0, 3}
    assert read(archive, spooled) == sent


def test_one_reader_goes_on_after_packing_has_removed_its_files(archive):
    sent = store(archive, cine_mr(slices=2))
    first, *rest = all_instances(archive)
    with InstanceReader(archive.context, [first, *rest]) as reader:
        assert b"".join(reader.read_received(first)) == sent[first.sop_instance_uid]
        archive.packer.pack_all()
        assert not files_in(archive, "spool")
        for each in rest:
            assert b"".join(reader.read_received(each)) == sent[each.sop_instance_uid]
            assert reader.attributes(each)[0x00080018].text() == each.sop_instance_uid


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


@pytest.mark.parametrize("is_examined", [True, False], ids=["new", "from an earlier release"])
@pytest.mark.parametrize("is_packed", [False, True])
def test_a_mislabelled_instance_is_kept_as_it_came_and_leaves_mended(
    archive, is_packed, is_examined
):
    odd, *sound = cine_mr(slices=1)
    store_bytes(archive, odd, received := encode(odd, uid.ImplicitVRLittleEndian))
    store(archive, sound)
    if is_packed:
        archive.packer.pack_all()
    instances = [
        each if is_examined else replace(each, mislabelled=None) for each in all_instances(archive)
    ]
    (held,) = (each for each in instances if each.sop_instance_uid == odd.SOPInstanceUID)
    assert read(archive, instances) == {each.SOPInstanceUID: encode(each) for each in (odd, *sound)}
    with InstanceReader(archive.context, instances) as reader:
        assert b"".join(reader.read_received(held)) == received
        assert reader.whole_pack(held) is None
        digest = hashlib.sha256(encode(odd)).hexdigest()
        assert reader.fingerprint(held) == (uid.ExplicitVRLittleEndian, digest, len(encode(odd)))


def test_a_file_is_given_under_a_label_that_is_true_or_else_as_it_came(archive, caplog):
    native, junk = cine_mr(1, 2)
    store_bytes(archive, native, encode(native), uid.RLELossless)
    junk.PixelData = encapsulate([b"no codec knows this."])
    junk["PixelData"].is_undefined_length = True
    store(archive, [junk])
    with InstanceReader(archive.context) as reader:
        for held, dataset in zip(all_instances(archive), (native, junk), strict=True):
            syntax, chunks = reader.read_file(held)
            header = read_file_header(file := b"".join(chunks))
            assert syntax == header.transfer_syntax_uid == uid.ExplicitVRLittleEndian
            assert file[header.offset :] == encode(dataset)
        with pytest.raises(errors.ConversionError, match="unknown way"):
            reader.read_file(held, [uid.ExplicitVRLittleEndian])
    assert "leaves unmended" in caplog.text


@pytest.mark.parametrize("has_room", [True, False])
def test_a_large_instance_is_decoded_once_and_proved_before_it_is_sent(
    make_archive, workers, monkeypatch, has_room
):
    (sent,) = store(archive := make_archive(), [enhanced(slices=6, size=128)]).values()
    archive.packer.pack_all()
    archive = make_archive(storage={"cache_mib": 1, "min_free_mib": 0 if has_room else 2**40})
    (instance,), decoded, submit = all_instances(archive), [], workers.submit
    monkeypatch.setattr(staging, "MAX_BUFFERED_BYTES", 1000)
    monkeypatch.setattr(workers, "submit", lambda *task: decoded.append(task) or submit(*task))
    with InstanceReader(archive.context, [instance]) as reader:
        assert b"".join(reader.read_checked(instance, instance.transfer_syntax_uid)) == sent
        assert (len(decoded) == len(set(decoded))) == has_room
        assert reader.read_checked(instance, instance.transfer_syntax_uid, lambda: True) == ()
    assert not files_in(archive, "spool")
    flip_bit(files_in(archive, "packs")[0], -40)
    with InstanceReader(make_archive().context) as reader, pytest.raises(errors.DamagedError):
        reader.read_checked(instance, instance.transfer_syntax_uid)


@pytest.mark.parametrize("slices", [1, 45], ids=["small", "too large to hash for each frame"])
def test_attributes_and_values_come_only_from_an_intact_file(archive, slices):
    store(archive, [enhanced(slices=slices, size=128)])
    (instance,) = all_instances(archive)
    flip_bit(files_in(archive, "spool")[0])
    with InstanceReader(archive.context) as reader:
        with pytest.raises(errors.DamagedError):
            reader.attributes(instance)
        for tag in (0x00100010, 0x7FE00010):
            with pytest.raises(errors.DamagedError):
                list(reader.value(instance, [tag]))


def test_a_damaged_pack_never_travels_whole(archive):
    store(archive, cine_mr(slices=1))
    archive.packer.pack_all()
    flip_bit(files_in(archive, "packs")[0], -40)
    instances = all_instances(archive)
    with InstanceReader(archive.context, instances) as reader:
        assert reader.whole_pack(instances[0]) is None


def test_a_repair_does_not_make_good_what_the_damaged_file_has_given(archive):
    store(archive, [dataset := enhanced(slices=12, size=128)])
    (instance,) = all_instances(archive)
    flip_bit(files_in(archive, "spool")[0], 500_000)
    with InstanceReader(archive.context) as reader:
        next(chunks := reader.read_received(instance))
        store(archive, [dataset])
        with pytest.raises(errors.UnavailableError, match="rewritten"):
            list(chunks)
    assert read_all(archive) == {dataset.SOPInstanceUID: encode(dataset)}


def test_an_instance_that_was_unpacked_meanwhile_does_not_pass_for_its_old_bytes(make_archive):
    archive = make_archive(recompress={"unpack_compressed": True})
    store(archive, datasets := cine_mr(slices=1), uid.RLELossless)
    instance = all_instances(archive)[0]
    archive.packer.pack_all()
    with InstanceReader(archive.context) as reader:
        with pytest.raises(errors.UnavailableError):
            list(reader.read_received(instance))
        with pytest.raises(errors.UnavailableError):
            reader.attributes(instance)
        assert b"".join(reader.read(instance, uid.ExplicitVRLittleEndian)) == encode(datasets[0])
