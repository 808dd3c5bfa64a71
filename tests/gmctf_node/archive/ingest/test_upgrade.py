"""An index that the first release wrote, on either database."""

import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest
from pydicom import uid

from gmctf_node.archive import startup
from gmctf_node.archive.corrections.correcting import Request
from gmctf_node.archive.model import Level, Query, View
from gmctf_node.errors import NodeError
from tests.support.archives import TESTER, files_in, find, read_all, rebuilt, store
from tests.support.instances import encode, report
from tests.support.node import COMMAND, write_config
from tests.support.released import released_environment
from transfer_syntax import file_header

GOLDEN = Path(__file__).parents[1] / "golden" / "1" / "data"
EXPLICIT, IMPLICIT = uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian


def of_study(study, **attributes):
    return report(StudyInstanceUID=study, **{"PatientID": study} | attributes)


def run_released(*arguments):
    subprocess.run([*COMMAND, *arguments], env=released_environment(), check=True)


def listing(archive):
    keys = dict.fromkeys(
        ("IssuerOfPatientID", "AccessionNumber", "NumberOfStudyRelatedInstances"), ""
    )
    return sorted(sorted(match.items()) for match in find(archive, PatientKey="", **keys))


def test_what_the_first_release_indexed_is_mended(
    make_archive, tmp_path, database_url, monkeypatch
):
    shutil.copytree(GOLDEN, tmp_path / "data")
    config = write_config(tmp_path, storage={"database_url": database_url} if database_url else {})
    twice, mislabelled = of_study("1.5"), of_study("1.6")
    sent = [
        *((of_study("1.1", IssuerOfPatientID=by), EXPLICIT) for by in (None, "X")),
        *((of_study("1.2", IssuerOfPatientID=by), EXPLICIT) for by in "XY"),
        *((of_study("1.3", AccessionNumber=number), EXPLICIT) for number in ("", "LATE")),
        *((of_study("1.4", PatientID="", PatientName=n), EXPLICIT) for n in ("Doe", "DOE^^")),
        *((twice, syntax) for syntax in (EXPLICIT, IMPLICIT)),
        (mislabelled, IMPLICIT),
    ]
    (folder := tmp_path / "sent").mkdir()
    for number, (dataset, syntax) in enumerate(sent):
        label = EXPLICIT if dataset is mislabelled else syntax
        header = file_header(dataset.SOPClassUID, dataset.SOPInstanceUID, label)
        (folder / f"{number:02}").write_bytes(header + encode(dataset, syntax))
    if database_url:
        run_released("reindex", "--config", config)
    run_released("import", folder, "--config", config)

    # As in a large archive, the start has no time to read files.
    monkeypatch.setattr(startup, "UPGRADE_SECONDS", -1)
    archive = make_archive()
    assert not archive.has_lost_its_index()
    counts = [len(find(archive, StudyInstanceUID=f"1.{number}")) for number in (1, 2, 4)]
    assert (counts, find(archive, AccessionNumber="LATE")) == ([1, 2, 1], [])
    store(archive, [of_study("1.1", AccessionNumber="NEW")])
    (study,) = find(archive, StudyInstanceUID="1.1", IssuerOfPatientID="X", AccessionNumber="")
    assert study["AccessionNumber"] == "ACC1"

    def quick_uids(each):
        session = each.session(TESTER, View.QUICK)
        first, *_ = session.find(Query(Level.STUDY, {}))
        selected = session.select({"StudyInstanceUID": first["StudyInstanceUID"]})
        found = session.find(Query(Level.IMAGE, {}))
        return {i.sop_instance_uid for i in selected} | {m["SOPInstanceUID"] for m in found}

    copy = rebuilt(archive, make_archive, tmp_path)
    assert quick_uids(archive) == quick_uids(copy) != set()

    # A study is not corrected while the index does not know what each of its instances states.
    (unread,) = (p for p in files_in(archive, "spool") if b"LATE" in p.read_bytes())
    unread.rename(tmp_path / "away")
    with pytest.raises(NodeError, match="cannot be read"):
        archive.plan_correction(Request("1.3", {"PatientSex": "F"}))
    (tmp_path / "away").rename(unread)

    archive.finish_upgrade()
    assert len(find(archive, AccessionNumber="LATE")) == 1
    assert (listing(archive), read_all(archive)) == (listing(copy), read_all(copy))
    problems = {
        (each.kind, each.study_instance_uid): each.detail for each in archive.status().problems
    }
    assert problems["conflict", "1.5"].endswith("only the encoding")
    assert {("mislabelled", "1.6"), ("shared-study-uid", "1.2")} < problems.keys()


def test_an_index_that_the_first_release_left_partial_is_not_believed(make_archive, tmp_path):
    shutil.copytree(GOLDEN, tmp_path / "whole" / "data")
    expected = read_all(make_archive(tmp_path / "whole"))
    shutil.copytree(GOLDEN, tmp_path / "part" / "data")
    with closing(sqlite3.connect(tmp_path / "part" / "data" / "index.sqlite")) as index, index:
        (last,) = index.execute("SELECT max(id) FROM files WHERE kind = 'whole'").fetchone()
        index.execute("DELETE FROM instances WHERE file_id = ?", [last])
        index.execute("DELETE FROM files WHERE id = ?", [last])
    archive = make_archive(tmp_path / "part")
    with pytest.raises(NodeError, match="not complete"):
        find(archive)
    archive.recover()
    assert read_all(archive) == expected
