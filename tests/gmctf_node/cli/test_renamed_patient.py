"""What backup, restore, reindex, export, import and delete do with a corrected study."""

import shutil

import pydicom
import pytest

from tests.support.archives import find
from tests.support.maintenance import snapshot, store_packed, study


@pytest.fixture
def backup(archive, gmctf, tmp_path):
    """Of an archive whose one study has been corrected."""
    store_packed(archive, study("1.1", PatientName="Wrong"))
    assert gmctf("correct", "--study", "1.1", "--new-name", "Right", "--yes").status == 0
    assert gmctf("backup", tmp_path / "backup").status == 0
    return tmp_path / "backup"


def names_in(archive):
    return [each["PatientName"] for each in find(archive, PatientName="")]


@pytest.mark.parametrize("lost", ["index.sqlite", "corrections"])
def test_it_outlasts_a_restore_and_a_reindex(backup, gmctf, make_archive, tmp_path, lost):
    root = shutil.copytree(backup, tmp_path / "restored" / "data")
    shutil.move(root / lost, tmp_path / "lost")
    assert gmctf("reindex", "--set", f"data_dir={root}").status == 0
    assert names_in(make_archive(root.parent)) == ["Right"]


@pytest.mark.parametrize("source", ["--all", ".", "packs"])
def test_it_is_exported(backup, gmctf, tmp_path, source):
    result = gmctf(
        "export", source if source == "--all" else backup / source, "--out", tmp_path / "out"
    )
    names = [pydicom.dcmread(path).PatientName for path in (tmp_path / "out").rglob("*.dcm")]
    assert (result.status, "Skipped" in result.out, names) == (0, False, ["Right"] * 4)


def test_a_record_that_cannot_be_read_is_not_passed_over(backup, gmctf, tmp_path):
    (record,) = (backup / "corrections").iterdir()
    record.write_text(record.read_text().replace("Right", "Bright"))
    for words in (("export", "--out", tmp_path / "out"), ("import",)):
        result = gmctf(*words, backup)
        assert (result.status, "a correction" in result.out) == (1, True)
    assert gmctf("backup", backup).status == 0
    assert "Bright" not in record.read_text()


def test_it_goes_with_its_study_and_from_the_backup(backup, archive, gmctf):
    assert gmctf("list", "--name", "wrong", "--json").json == {"studies": []}
    assert gmctf("delete", "--name", "right", "--yes").status == 0
    assert gmctf("backup", backup).status == 0
    for data in (snapshot(backup) | snapshot(archive.settings.data_dir)).values():
        assert b"right" not in data.lower().replace(b"copyright", b"")


def test_it_comes_back_with_its_study_and_then_outlasts_a_loss(
    backup, archive, gmctf, make_archive
):
    gmctf("delete", "--study", "1.1", "--yes")
    assert gmctf("import", backup).status == 0
    assert names_in(archive) == ["Right"]
    archive.close()
    for name in ("packs", "corrections", "index.sqlite"):
        shutil.move(archive.settings.data_dir / name, backup.with_name(f"lost-{name}"))
    gmctf("reindex")
    assert gmctf("backup", backup, "--json").json["only_in_backup"] == {"1.1": 4}
    assert gmctf("list", "--name", "right", "--set", f"data_dir={backup}", "--json").json["studies"]
