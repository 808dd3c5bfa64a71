import hashlib
import stat
from concurrent.futures import ThreadPoolExecutor

import pydicom
import pytest
from pydicom import uid

from gmctf_node.archive import errors
from gmctf_node.archive.checking.instance_check import InstanceChecker
from gmctf_node.archive.index import catalog
from gmctf_node.archive.model import Custody, Level, Outcome
from gmctf_node.archive.monitoring.status import ProblemKind
from gmctf_node.archive.storage.directory import DataDirectory
from tests.support.archives import (
    TESTER,
    files_in,
    find,
    flip_bit,
    read_all,
    rebuilt,
    store,
    store_bytes,
)
from tests.support.instances import cine_mr, encode, item, new_uid, report
from tests.support.maintenance import corrected
from tests.transfer_syntax import forging
from transfer_syntax import PACK_SOP_CLASS_UID, PACK_TRANSFER_SYNTAX_UID


def problems(archive):
    return [(problem.kind, problem.count) for problem in archive.status().problems]


def test_the_spool_holds_the_wire_bytes_in_a_private_ordinary_dicom_file(archive):
    dataset = report()
    data = store(archive, [dataset], uid.ImplicitVRLittleEndian)[dataset.SOPInstanceUID]
    (path,) = files_in(archive, "spool")
    assert path.read_bytes().endswith(data)
    assert path.name.startswith(hashlib.sha256(data).hexdigest()[:32])
    assert pydicom.dcmread(path) == dataset
    for each in [archive.settings.data_dir, *archive.settings.data_dir.rglob("*")]:
        assert not stat.S_IMODE(each.stat().st_mode) & 0o077, each


def test_an_intake_that_is_not_committed_leaves_nothing(archive):
    dataset = report()
    uids = dataset.SOPClassUID, dataset.SOPInstanceUID, uid.ExplicitVRLittleEndian
    with archive.session(TESTER).receive(*uids) as intake:
        intake.write(encode(dataset))
    assert files_in(archive, "spool") == []
    assert find(archive) == []


def test_one_instance_from_eight_senders_at_once_is_stored_once(archive):
    dataset = report()
    data = encode(dataset)
    with ThreadPoolExecutor(8) as senders:
        receipts = list(senders.map(lambda _: store_bytes(archive, dataset, data), range(8)))
    assert sorted(r.outcome for r in receipts) == [Outcome.DUPLICATE] * 7 + [Outcome.STORED]
    assert len(files_in(archive, "spool")) == 1
    assert read_all(archive) == {dataset.SOPInstanceUID: data}


def test_a_repeat_of_a_packed_instance_is_a_duplicate(archive):
    datasets = cine_mr(slices=1)
    sent = store(archive, datasets)
    archive.packer.pack_all()
    receipt = store_bytes(archive, datasets[0], sent[datasets[0].SOPInstanceUID])
    assert receipt.outcome is Outcome.DUPLICATE
    assert files_in(archive, "spool") == []


@pytest.mark.parametrize("harm", [flip_bit, lambda path: path.unlink()], ids=["flip", "lose"])
@pytest.mark.parametrize("folder", ["spool", "packs"])
def test_sending_again_repairs_what_is_damaged(archive, folder, harm):
    datasets = cine_mr(slices=1)
    sent = store(archive, datasets)
    if folder == "packs":
        archive.packer.pack_all()
    for path in files_in(archive, folder):
        harm(path)
    outcomes = {store_bytes(archive, d, sent[d.SOPInstanceUID]).outcome for d in datasets}
    assert outcomes == {Outcome.REPAIRED}
    assert read_all(archive) == sent
    archive.packer.pack_all()
    assert (len(files_in(archive, "packs")), files_in(archive, "spool")) == (1, [])
    assert read_all(archive) == sent
    assert len(read_all(archive, previews=True)) == 3
    assert problems(archive) == []


def test_other_content_under_a_known_uid_is_kept_and_a_setting_chooses(make_archive):
    archive = make_archive()
    datasets = cine_mr(slices=1)
    first = store(archive, datasets)
    archive.packer.pack_all()
    first_previews = read_all(archive, previews=True)
    for dataset in datasets:
        dataset.ImageComments = "corrected"
    second = {d.SOPInstanceUID: encode(d) for d in datasets}
    outcomes = {store_bytes(archive, d, second[d.SOPInstanceUID]).outcome for d in datasets}
    archive.packer.pack_all()
    assert outcomes == {Outcome.CONFLICT}
    assert problems(archive) == [(ProblemKind.CONFLICT, 6)]
    assert (read_all(archive), read_all(archive, previews=True)) == (first, first_previews)

    latest = make_archive(storage={"serve_duplicate": "latest"})
    latest.apply_duplicate_policy()
    assert read_all(latest) == second
    previews = read_all(latest, previews=True)
    assert len(previews) == 3
    assert previews.keys().isdisjoint(first_previews)


def test_queries_show_the_version_that_is_served(make_archive):
    archive = make_archive(storage={"serve_duplicate": "latest"})
    dataset = report(PatientName="Wrong^Name")
    store(archive, [dataset])
    dataset.PatientName, dataset.SeriesInstanceUID = "Right^Name", new_uid()
    store(archive, [dataset])
    (series,) = find(archive, Level.SERIES, PatientName="")
    assert series["PatientName"] == "Right^Name"
    assert series["SeriesInstanceUID"] == dataset.SeriesInstanceUID
    first = make_archive()
    first.apply_duplicate_policy()
    assert [study["PatientName"] for study in find(first, PatientName="")] == ["Wrong^Name"]


def test_one_study_uid_under_two_patients_is_not_merged(archive):
    study = new_uid()
    store(archive, [report(StudyInstanceUID=study, PatientID=name) for name in "AB"])
    found = find(archive, NumberOfStudyRelatedInstances="")
    assert [(s["PatientID"], s["NumberOfStudyRelatedInstances"]) for s in found] == [
        ("A", "1"),
        ("B", "1"),
    ]
    assert problems(archive) == [(ProblemKind.SHARED_STUDY_UID, 2)]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_uid_that_looks_like_a_path_is_only_text(archive, tmp_path):
    dataset = report(StudyInstanceUID="../../escape", SOPInstanceUID="/etc/x")
    sent = store(archive, [dataset])
    archive.packer.pack_all()
    assert read_all(archive) == sent
    assert {path.name for path in tmp_path.iterdir()} == {"data", "audit.jsonl"}


def test_a_class_that_belongs_to_no_study_can_be_retrieved_by_its_own_uid(archive):
    palette = item(SOPClassUID=uid.ColorPaletteStorage, SOPInstanceUID=new_uid())
    sent = store(archive, [palette])
    assert [study["StudyInstanceUID"] for study in find(archive)] == [palette.SOPInstanceUID]
    assert read_all(archive) == sent


def test_each_refusal_names_its_cause_and_leaves_nothing(make_archive):
    archive = make_archive(limits={"object_mib": 1, "nesting": 3})
    sound, nested = report(), report()
    for _ in range(4):
        nested.ContentSequence = [item(ContentSequence=nested.get("ContentSequence", []))]
    no_study = report(StudyInstanceUID=None)
    for dataset, data, error, cause in [
        (sound, encode(sound)[:-3], errors.MalformedError, "end"),
        (sound, b"", errors.MismatchError, "no SOPClassUID"),
        (sound, encode(report()), errors.MismatchError, "SOPInstanceUID is not the one"),
        (no_study, encode(no_study), errors.MismatchError, "no StudyInstanceUID"),
        (sound, bytes(2**20 + 1), errors.TooLargeError, "limits.object_mib"),
        (nested, encode(nested), errors.TooLargeError, "nest"),
    ]:
        with pytest.raises(error, match=cause):
            store_bytes(archive, dataset, data)
    assert (files_in(archive, "spool"), find(archive)) == ([], [])


def test_a_preview_that_is_sent_back_never_becomes_an_original(archive):
    sent = store(archive, cine_mr(slices=1))
    archive.packer.pack_all()
    preview_uid, data = read_all(archive, previews=True).popitem()
    names = item(SOPClassUID=uid.MRImageStorage, SOPInstanceUID=preview_uid)
    with pytest.raises(errors.PreviewRefusedError):
        store_bytes(archive, names, data)
    assert read_all(archive) == sent


def test_below_the_reserve_stores_are_refused_while_retrieval_and_packing_go_on(make_archive):
    sent = store(make_archive(), cine_mr(slices=1))
    full = make_archive(storage={"min_free_mib": 2**40})
    with pytest.raises(errors.UnavailableError, match="disk is full"):
        store(full, [report()])
    assert full.packer.pack_all().instances == 6
    assert read_all(full) == sent
    assert problems(full) == [(ProblemKind.DISK_FULL, 1)]


def test_custody_is_judged_from_the_disk_and_not_from_the_cache(archive):
    datasets = cine_mr(slices=1)
    store(archive, datasets)
    archive.packer.pack_all()
    read_all(archive)
    name = datasets[0].SOPInstanceUID
    asked = [(uid.MRImageStorage, name), (uid.CTImageStorage, name), (uid.MRImageStorage, "1.2")]
    session = archive.session(TESTER)
    assert session.check(asked) == [Custody.INTACT, Custody.OTHER_CLASS, Custody.UNKNOWN]
    flip_bit(*files_in(archive, "packs"), position=-40)
    assert session.check(asked[:1]) == [Custody.DAMAGED]
    assert problems(archive) == [(ProblemKind.DAMAGED, 6)]


def test_custody_covers_a_version_that_is_kept_aside(archive):
    store(archive, [dataset := report()])
    served = files_in(archive, "spool")
    store(archive, [corrected(dataset)])
    flip_bit(*set(files_in(archive, "spool")).difference(served))
    asked = dataset.SOPClassUID, dataset.SOPInstanceUID
    assert archive.session(TESTER).check([asked]) == [Custody.DAMAGED]


def test_sending_again_repairs_a_pack_that_has_sound_checksums_and_does_not_decode(archive):
    datasets = cine_mr(slices=1)
    sent = store(archive, datasets)
    archive.packer.pack_all()
    (path,) = files_in(archive, "packs")
    attributes, parts = forging.take_apart(path.read_bytes())
    parts[2] = parts[2][:-3] + bytes([parts[2][-3] ^ 1]) + parts[2][-2:]
    path.write_bytes(forging.put_together(attributes, parts))
    asked = uid.MRImageStorage, datasets[0].SOPInstanceUID
    assert archive.session(TESTER).check([asked]) == [Custody.DAMAGED]
    store(archive, datasets)
    assert (read_all(archive), problems(archive)) == (sent, [])


@pytest.mark.parametrize(
    ("uids", "cause"),
    [
        ((uid.MRImageStorage, "", uid.ExplicitVRLittleEndian), "empty, too long or not text"),
        ((uid.MRImageStorage, "1.2", PACK_TRANSFER_SYNTAX_UID), "only go together"),
        ((PACK_SOP_CLASS_UID, "1.2", uid.ExplicitVRLittleEndian), "only go together"),
        (("1.2.840.10008.1.1", "1.2", uid.ExplicitVRLittleEndian), "storage class"),
        ((uid.MRImageStorage, "1.2", "1.2.840.10008.1.2.4.94"), "no pixels to keep"),
    ],
)
def test_what_could_not_be_given_back_is_refused_before_its_first_byte(archive, uids, cause):
    with pytest.raises(errors.ArchiveError, match=cause), archive.session(TESTER).receive(*uids):
        pass


def test_a_large_object_stops_at_the_reserve(archive, monkeypatch):
    uids = uid.MRImageStorage, "1.2", uid.ExplicitVRLittleEndian
    with archive.session(TESTER).receive(*uids) as intake:
        monkeypatch.setattr(DataDirectory, "free_bytes", lambda _: 0)
        with pytest.raises(errors.UnavailableError, match="disk is full"):
            intake.write(bytes(2**24))


def test_a_repair_does_not_change_which_version_is_served(archive, make_archive, tmp_path):
    dataset = report()
    first = store(archive, [dataset])
    (path,) = files_in(archive, "spool")
    store(archive, [corrected(dataset)])
    flip_bit(path)
    store(archive, [dataset])
    assert read_all(archive) == read_all(rebuilt(archive, make_archive, tmp_path)) == first


def test_a_repair_looks_again_if_the_damaged_copy_went_meanwhile(archive, monkeypatch):
    dataset = report()
    sent = store(archive, [dataset])

    def delete_while_checking(_, instance):
        with archive.context.database.write() as connection:
            catalog.remove_instances(connection)
        return "it was deleted"

    monkeypatch.setattr(InstanceChecker, "damage_of", delete_while_checking)
    assert store_bytes(archive, dataset, encode(dataset)).outcome is Outcome.STORED
    assert read_all(archive) == sent


def test_a_file_that_still_holds_an_instance_is_not_removed(archive):
    datasets = cine_mr(slices=1)
    store(archive, datasets)
    archive.packer.pack_all()
    (path,) = files_in(archive, "packs")
    flip_bit(path, -40)
    store(archive, datasets[:1])
    archive.recover()
    assert path.exists()
