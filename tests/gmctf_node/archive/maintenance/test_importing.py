import os
import shutil
import zipfile
from pathlib import Path

import pytest
from pydicom.fileset import FileSet
from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian

from gmctf_node.archive.maintenance.importing import import_files
from gmctf_node.errors import NodeError
from tests.support.archives import files_in, flip_bit, read_all, store
from tests.support.instances import encode, write_files
from tests.support.maintenance import (
    ADMIN,
    audit_entries,
    corrected,
    pack,
    snapshot,
    store_packed,
    study,
)
from transfer_syntax import file_header


def causes(remarks):
    return {Path(remark.path).name: remark.cause for remark in remarks}


def test_a_folder_as_people_have_it(archive, tmp_path):
    on_cd, no_preamble, explicit, implicit, linked, cut = study("1.1", 6, StudyID="1")
    folder = tmp_path / "from the ward"
    cd = FileSet()
    cd.add(on_cd)
    cd.write(folder / "CD")
    uids = no_preamble.SOPClassUID, no_preamble.SOPInstanceUID, ExplicitVRLittleEndian
    (folder / "IM1").write_bytes(file_header(*uids)[132:] + encode(no_preamble))
    (folder / os.fsdecode(b"h\xe4rz.img")).write_bytes(encode(explicit))
    (folder / ".hidden").write_bytes(encode(implicit, ImplicitVRLittleEndian))
    write_files([linked], tmp_path / "elsewhere")
    (folder / "link").symlink_to(tmp_path / "elsewhere")
    (folder / "loop").symlink_to(folder)
    (folder / "dangling").symlink_to("nowhere")
    (whole,) = write_files([cut], tmp_path / "scratch")
    (folder / "cut.dcm").write_bytes(whole.read_bytes()[:-10])
    (folder / "cut-early.dcm").write_bytes(whole.read_bytes()[:150])
    (folder / "notes.dcm").write_text("Dear colleague, here are the images.")
    (folder / "._IM1").write_bytes(b"\0\5\x16\7\0\2\0\0Mac OS X" + bytes(4000))
    (folder / "empty").touch()
    os.mkfifo(folder / "pipe")
    with zipfile.ZipFile(folder / "more.zip", "w") as more:
        more.write(whole)
    before = snapshot(folder / "CD")

    result = import_files(archive, [folder, folder / "IM1"], ADMIN)
    assert result.outcomes == {"stored": 5}
    assert causes(result.skipped) == {
        "DICOMDIR": "a DICOMDIR, which only lists other files",
        "notes.dcm": "not a DICOM file",
        "._IM1": "not a DICOM file",
        "empty": "an empty file",
        "pipe": "not an ordinary file",
        "dangling": "cannot be read: No such file or directory",
        "more.zip": "a compressed file; unpack it first",
    }
    assert set(causes(result.failed)) == {"cut.dcm", "cut-early.dcm"}
    expected = {
        each.SOPInstanceUID: encode(each) for each in (on_cd, no_preamble, explicit, linked)
    }
    expected[implicit.SOPInstanceUID] = encode(implicit, ImplicitVRLittleEndian)
    assert (read_all(archive), snapshot(folder / "CD")) == (expected, before)
    (entry,) = audit_entries(archive, "import")
    assert (entry["studies"], entry["instances"], entry["failed"]) == (["1.1"], 5, 2)
    assert import_files(archive, [folder], ADMIN).outcomes == {"duplicate": 5}


def test_another_data_directory_comes_in_except_for_its_damage(make_archive, archive, tmp_path):
    other = make_archive(tmp_path / "other")
    sent, _ = store_packed(other, study("1.1"))
    _, damaged_pack = store_packed(other, study("1.2"))
    store(other, study("1.3", 1))
    damaged = [damaged_pack, *files_in(other, "spool")]
    sent |= store(other, study("1.4", 1))
    other.close()
    for path in damaged:
        flip_bit(path)
    result = import_files(archive, [other.settings.data_dir], ADMIN)
    assert set(causes(result.failed)) == {path.name for path in damaged}
    assert read_all(archive) == sent


def test_it_repairs_and_takes_neither_previews_nor_the_archive_itself(archive, tmp_path):
    datasets = study("1.1")
    sent, path = store_packed(archive, datasets)
    uid, preview = read_all(archive, previews=True).popitem()
    header = file_header(datasets[0].SOPClassUID, uid, ExplicitVRLittleEndian)
    (tmp_path / "preview.dcm").write_bytes(header + preview)
    write_files(datasets, tmp_path / "originals")
    flip_bit(path)
    result = import_files(archive, [tmp_path], ADMIN)
    assert (result.outcomes, result.failed) == ({"repaired": 4}, [])
    assert "preview" in causes(result.skipped)["preview.dcm"]
    assert causes(result.skipped)["data"] == "it is part of this archive"
    assert read_all(archive) == sent


@pytest.mark.parametrize("is_packed", [False, True])
def test_what_another_archive_served_is_served(make_archive, archive, tmp_path, is_packed):
    other, datasets = make_archive(tmp_path / "other"), study("1.1", 8)
    served = store(other, datasets)
    if is_packed:
        pack(other)
    store(other, map(corrected, datasets))
    import_files(archive, sorted(other.settings.data_dir.rglob("*.dcm"), reverse=True), ADMIN)
    assert read_all(archive) == served


def test_a_full_disk_ends_the_run(make_archive, tmp_path):
    archive = make_archive(storage={"min_free_mib": 2**40})
    result = import_files(archive, write_files(study("1.1"), tmp_path / "in"), ADMIN)
    assert "disk is full" in result.stopped
    assert result.stopped.endswith("4 files remain")


def test_a_mistyped_path_is_refused_before_anything_is_stored(archive, tmp_path):
    paths = write_files(study("1.1", 1), tmp_path / "in")
    with pytest.raises(NodeError, match="typo does not exist"):
        import_files(archive, [*paths, tmp_path / "typo"], ADMIN)
    assert read_all(archive) == {}


def test_it_refuses_what_c_store_refuses(archive, tmp_path):
    by_reference, no_image = study("1.1", 2)
    no_image.SOPClassUID = "1.2.840.10008.1.1"
    for dataset, syntax in (
        (by_reference, "1.2.840.10008.1.2.4.94"),
        (no_image, "1.2.840.10008.1.2.1"),
    ):
        header = file_header(dataset.SOPClassUID, dataset.SOPInstanceUID, syntax)
        (tmp_path / syntax).write_bytes(header + encode(dataset))
    result = import_files(archive, tmp_path.glob("1.2.*"), ADMIN)
    assert (len(result.failed), archive.status().instances) == (2, 0)


def test_a_file_that_was_sent_before_in_another_encoding_is_a_repeat(archive, tmp_path):
    datasets = study("1.1", 2)
    sent = store(archive, datasets, ImplicitVRLittleEndian)
    result = import_files(archive, write_files(datasets, tmp_path / "in"), ADMIN)
    assert (result.outcomes, read_all(archive)) == ({"duplicate": 2}, sent)


def test_what_a_crash_left_behind_keeps_its_turn(make_archive, archive, tmp_path):
    other, datasets = make_archive(tmp_path / "other"), study("1.1", 1)
    first = store(other, datasets)
    shutil.copy(*files_in(other, "spool"), archive.settings.data_dir / "spool")
    result = import_files(archive, write_files([corrected(*datasets)], tmp_path / "in"), ADMIN)
    assert (result.outcomes, read_all(archive)) == ({"conflict": 1}, first)
