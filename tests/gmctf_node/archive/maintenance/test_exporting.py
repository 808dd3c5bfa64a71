import errno
import os
import shutil
import warnings
from pathlib import Path

import pydicom
import pytest
from pydicom.uid import ImplicitVRLittleEndian, JPEGLSLossless

from gmctf_node.archive.checking.verification import verify
from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.archive.maintenance.export.from_archive import export_studies
from gmctf_node.archive.maintenance.export.from_files import export_files
from gmctf_node.archive.maintenance.export.names import safe_name
from gmctf_node.archive.maintenance.export.writer import Exporter
from gmctf_node.errors import NodeError
from tests.support.archives import files_in, flip_bit, store, store_bytes
from tests.support.instances import encode, enhanced, report
from tests.support.maintenance import (
    ADMIN,
    audit_entries,
    corrected,
    exported,
    failing_codec,
    on_both_databases,
    pack,
    problems,
    snapshot,
    store_packed,
    study,
)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture(params=["through the index", "from bare files"])
def export(request, archive, workers, out):
    def export(*study_uids, to=out):
        if request.param == "through the index":
            return export_studies(archive, StudyChoice(study_uids), Exporter(to, ADMIN))
        paths = [archive.settings.data_dir]
        return export_files(archive.settings, workers, paths, Exporter(to, ADMIN), study_uids)

    return export


def test_every_instance_comes_out_as_it_came_in(archive, export, out):
    sent = store(archive, study("1.1"), ImplicitVRLittleEndian)
    sent |= store(archive, [report(), enhanced(slices=1, phases=4, size=16)])
    sent |= store(archive, study("1.2", 1), JPEGLSLossless)
    pack(archive)
    (waiting,) = study("1.3", 1)
    sent |= store(archive, [waiting])
    result = export()
    assert (result.instances, result.skipped, result.failed) == (8, [], [])
    assert exported(out) == sent
    file = pydicom.dcmread(
        out / "1.3" / waiting.SeriesInstanceUID / f"{waiting.SOPInstanceUID}.dcm"
    )
    assert "PrivateInformation" not in file.file_meta
    assert (file.pixel_array == waiting.pixel_array).all()
    (entry,) = audit_entries(archive, "export")
    assert (len(entry["studies"]), entry["destination"]) == (5, str(out))


def test_what_is_kept_aside_and_what_is_another_patients_lie_apart(archive, export, out):
    datasets = study("1.1", 2)
    served = store(archive, datasets)
    aside = store(archive, [corrected(datasets[0])])
    stranger = store(archive, study("1.1", 1, PatientID="OTHER"))
    store(archive, study("1.2", 1))
    assert export("1.1").kept_aside == 1
    assert exported(out / "kept-aside") == aside
    assert sorted(map(exported, out.glob("1.1-patient-*")), key=len) == [stranger, served]
    assert not (out / "1.2").exists()
    with pytest.raises(NodeError, match=r"study '1\.9'"):
        export("1.9")


def test_hostile_uids_stay_inside_and_apart(archive, export, out, tmp_path):
    uids = ["../../escaped", "..", ".", "/tmp/x", "a/b", "a_b", "A_B", "CON", "-rf", "kept-aside"]
    with warnings.catch_warnings(action="ignore"):
        names = ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID")
        sent = store(archive, [report(**dict.fromkeys(names, uid)) for uid in uids])
        export()
        assert exported(out) == sent
    assert len({safe_name(uid).lower() for uid in uids}) == len(uids)
    assert {len(path.relative_to(out).parts) for path in out.rglob("*.dcm")} == {3}
    assert {path.name for path in tmp_path.iterdir()} == {"data", "audit.jsonl", "out"}


def test_damage_costs_only_its_own_instances_and_leaves_no_wrong_file(archive, export, out):
    sent, _ = store_packed(archive, study("1.1"))
    _, damaged = store_packed(archive, study("1.2"))
    store(archive, study("1.3", 1))
    for path in (damaged, *files_in(archive, "spool")):
        flip_bit(path, -40)
    result = export()
    assert sorted(each.study_instance_uid for each in result.failed) == ["1.2"] * 4 + ["1.3"]
    assert exported(out) == sent


def test_a_second_run_completes_the_first_and_overwrites_nothing(archive, export, out):
    store(archive, study("1.1", 3))
    export()
    edited, removed, _ = out.rglob("*.dcm")
    edited.write_text("edited")
    removed.unlink()
    (failure,) = export().failed
    assert failure.cause.endswith("exists and has other content")
    assert (edited.read_text(), removed.exists(), problems(archive)) == ("edited", True, [])


def test_a_bad_destination_is_named(archive, export, out):
    store(archive, study("1.1", 1))
    with pytest.raises(NodeError, match="outside the data directory"):
        export(to=archive.settings.data_dir / "packs" / "ab")
    out.touch()
    with pytest.raises(NodeError, match="cannot write"):
        export()
    assert problems(archive) == []


@on_both_databases
def test_instances_are_followed_into_their_pack(archive, out):
    sent = store(archive, study("1.1"))
    exporter = Exporter(out, ADMIN, progress=lambda done, total: done == 1 and pack(archive))
    assert not export_studies(archive, StudyChoice(patient_id="TEST1"), exporter).failed
    assert (exported(out), problems(archive)) == (sent, [])


def test_loose_packs_are_only_read_and_a_second_copy_stands_in(archive, workers, out, tmp_path):
    sent, path = store_packed(archive, study("1.1"))
    loose = tmp_path / "loose"
    loose.mkdir()
    flip_bit(shutil.copy(path, loose / "a damaged"), -40)
    shutil.copy(path, loose / "b sound")
    (loose / path.name).write_bytes(bytes(500))
    (loose / "notes.txt").write_text("from the old server")
    before = snapshot(loose)
    result = export_files(archive.settings, workers, [loose], Exporter(out, ADMIN))
    assert (exported(out), snapshot(loose)) == (sent, before)
    assert [each.path for each in result.failed] == [str(loose / path.name)]
    assert [each.path for each in result.skipped] == [str(loose / "notes.txt")]
    with pytest.raises(NodeError, match="found no pack"):
        export_files(archive.settings, workers, [out], Exporter(tmp_path / "again", ADMIN))


def test_a_mislabelled_instance_comes_out_readable_under_its_label(archive, export, out):
    (dataset,) = study("1.1", 1)
    store_bytes(archive, dataset, encode(dataset, ImplicitVRLittleEndian))
    for folder in (out / "spool", out / "packed"):
        assert not export(to=folder).failed
        assert exported(folder) == {dataset.SOPInstanceUID: encode(dataset)}
        pack(archive)


def test_packed_jpeg_comes_out_byte_for_byte_and_is_verified(archive, export, out):
    sent, path = store_packed(archive, study("1.1"), JPEGLSLossless)
    assert (archive.status().packs, verify(archive.context, deep=True).damaged) == (1, [])
    export()
    assert exported(out) == sent
    syntaxes = {pydicom.dcmread(each).file_meta.TransferSyntaxUID for each in out.rglob("*.dcm")}
    assert syntaxes == {JPEGLSLossless}
    flip_bit(path, -40)
    assert verify(archive.context).damaged


def test_a_pack_may_have_any_name(archive, workers, out, tmp_path):
    sent, path = store_packed(archive, study("1.1"))
    copy = shutil.copy(path, tmp_path / os.fsdecode(b"h\xe4rz"))
    export_files(archive.settings, workers, [copy], Exporter(out, ADMIN))
    assert exported(out) == sent


def test_a_file_gets_its_name_only_once_it_is_durable(archive, out, monkeypatch):
    store(archive, study("1.1", 1))
    fsync = os.fsync

    def fail_for_data(descriptor):
        if Path(f"/proc/self/fd/{descriptor}").readlink().suffix == ".part":
            raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))  # NFS says so only now
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", fail_for_data)
    with pytest.raises(NodeError, match="quota"):
        export_studies(archive, StudyChoice(), Exporter(out, ADMIN))
    assert (exported(out), problems(archive)) == ({}, [])


def test_a_codec_that_fails_in_any_way_costs_only_its_pack(archive, workers, export, out):
    store_packed(archive, study("1.1"))
    sent = store(archive, study("1.2", 1))
    with failing_codec(workers, RuntimeError("Doe^Jo")):
        assert {each.cause for each in export().failed} == {"unexpected RuntimeError"}
    assert exported(out) == sent
