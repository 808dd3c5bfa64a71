"""Taking over a real Orthanc."""

from datetime import date

import pytest
from pydicom import uid

from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.dimse.client import Address
from gmctf_node.remote.pull.migration import pull
from gmctf_node.remote.server import Server
from tests.support.archives import all_instances, read_all, store
from tests.support.commands import run_in_process
from tests.support.dcmtk import data_set_bytes
from tests.support.environment import program
from tests.support.instances import cine_mr, report, static_stack, write_files
from tests.support.node import write_config
from tests.support.orthanc import running_orthanc
from tests.support.relay import Relay

EVERYTHING = StudyChoice()
CINE = cine_mr(2, size=64, StudyInstanceUID="1.1", PatientID="a*", StudyDate="20200301")
REPORTS = [
    report(StudyInstanceUID=f"1.{number}", PatientID=patient, PatientName=name, StudyDate=day)
    for number, (patient, name, day) in enumerate(
        [
            ("ab", "Doe^Jo", "20200301"),
            ("ac", "Doering^Al", "20200301"),
            ("b", "DOE^AL", "20200301"),
            ("b", "DOE^AL", "20210101"),
            ("c", "Roe", ""),
            ("d", "Roe", "20120000"),
        ],
        start=2,
    )
]


def fill(orthanc, folder):
    ours = {"StudyInstanceUID": "1.1", "PatientID": "a*", "StudyDate": "20200301"}
    files = [
        *write_files(CINE, folder),
        *write_files(static_stack(2, **ours), folder, uid.JPEGLSLossless),
        *write_files(REPORTS, folder, uid.ImplicitVRLittleEndian),
    ]
    for file in files:
        orthanc.rest("POST", "/instances", file.read_bytes())
    return {file.stem: data_set_bytes(file) for file in files}


@pytest.fixture(scope="module")
def pacs(tmp_path_factory):
    program("Orthanc")
    folder = tmp_path_factory.mktemp("pacs")
    with running_orthanc(folder) as orthanc:
        yield orthanc, fill(orthanc, folder / "files")


def server_at(port):
    return Server(Address("ORTHANC", "127.0.0.1", port), "GMCTF")


def test_all_comes_as_it_is_held_over_a_broken_link_and_only_once(pacs, archive):
    orthanc, sent = pacs
    size, shown = sum(map(len, sent.values())), []
    with Relay(orthanc.dicom_port) as link:
        link.break_at(300, size // 2)
        server = server_at(link.port)
        first = pull(archive, server, EVERYTHING, progress=lambda *counts: shown.append(counts))
        assert (first.studies, first.short, first.failures, server.reconnections) == (7, [], [], 2)
        assert read_all(archive) == sent
        assert (first.instances_pulled, shown[-1]) == (len(sent), (len(sent), len(sent)))
        before = link.down
        again = pull(archive, server, EVERYTHING)
        assert (again.instances_pulled, again.instances_held_already) == (0, len(sent))
        assert link.down - before < size / 4


def test_a_run_that_gives_up_names_what_is_short_and_the_next_resumes(pacs, archive):
    orthanc, sent = pacs
    choice = StudyChoice(patient_id="a*")
    with Relay(orthanc.dicom_port) as link:
        link.break_at(sum(map(len, sent.values())) // 2, then_refuse=True)
        first = pull(archive, server_at(link.port), choice)
    (short,) = first.short
    assert (short.study_instance_uid, short.expected) == ("1.1", len(CINE) + 2)
    assert 0 < short.held == len(read_all(archive)) < short.expected
    second = pull(archive, server_at(orthanc.dicom_port), choice)
    assert (second.short, second.instances_pulled) == ([], short.expected - short.held)


def test_instances_that_only_this_archive_has_hide_none_that_is_missing(pacs, archive):
    orthanc, sent = pacs
    own = report(StudyInstanceUID="1.2", SeriesInstanceUID=REPORTS[0].SeriesInstanceUID)
    own.PatientID = "ab"
    kept = store(archive, [own])
    pull(archive, server_at(orthanc.dicom_port), StudyChoice(("1.2",)))
    assert read_all(archive) == kept | {REPORTS[0].SOPInstanceUID: sent[REPORTS[0].SOPInstanceUID]}


@pytest.mark.parametrize(
    ("choice", "studies"),
    [
        (StudyChoice(patient_id="a*"), {"1.1"}),
        (StudyChoice(patient_name="doe", modality="SR"), {"1.2", "1.4", "1.5"}),
        (StudyChoice(before=date(2020, 3, 2), patient_name="*oe"), {"1.2", "1.4"}),
        (StudyChoice(after=date(2020, 3, 1)), {"1.5"}),
        (StudyChoice(modality="CT"), {"1.1"}),
    ],
)
def test_choices_mean_what_they_mean_for_list(pacs, archive, choice, studies):
    result = pull(archive, server_at(pacs[0].dicom_port), choice)
    assert {each.study_instance_uid for each in all_instances(archive)} == studies
    assert (result.studies, result.short, result.failures) == (len(studies), [], [])


def test_a_source_that_caps_every_answer_is_taken_over_whole(archive, tmp_path):
    program("Orthanc")
    with running_orthanc(tmp_path, LimitFindResults=2, LimitFindInstances=3) as orthanc:
        sent = fill(orthanc, tmp_path / "files")
        result = pull(archive, server_at(orthanc.dicom_port), EVERYTHING)
    assert (result.studies, result.short, result.failures) == (7, [], [])
    assert read_all(archive) == sent


def test_an_instance_that_the_source_cannot_send_costs_no_other(archive, tmp_path):
    program("Orthanc")
    with running_orthanc(tmp_path, MaximumStorageCacheSize=0) as orthanc:
        sent = fill(orthanc, tmp_path / "files")
        lost = CINE[1].SOPInstanceUID
        for file in orthanc.data_dir.glob("??/??/*"):
            if file.read_bytes().endswith(sent[lost]):
                file.unlink()
        result = pull(archive, server_at(orthanc.dicom_port), EVERYTHING)
    (short,) = result.short
    assert (short.study_instance_uid, short.expected - short.held) == ("1.1", 1), short.cause
    assert sent.keys() - read_all(archive).keys() == {lost}


@pytest.mark.filterwarnings("ignore:Invalid value for VR UI")
def test_an_odd_uid_and_a_conflict_are_named_and_stop_nothing(archive, tmp_path):
    program("Orthanc")
    odd = report(StudyInstanceUID="1.*", StudyDate="20250101")
    store(archive, [report(SOPInstanceUID=REPORTS[0].SOPInstanceUID)])
    with running_orthanc(tmp_path) as orthanc:
        for file in write_files([odd, *REPORTS[:2]], tmp_path / "files"):
            orthanc.rest("POST", "/instances", file.read_bytes())
        result = pull(archive, server_at(orthanc.dicom_port), EVERYTHING)
    causes = {short.study_instance_uid: short.cause for short in result.short}
    assert (causes.keys(), result.instances_pulled) == ({"1.*", "1.2"}, 1)
    assert "other content is held here" in causes["1.2"]


def test_by_move_to_the_running_node(pacs, node):
    orthanc, sent = pacs
    unknown = pull(node.archive, server_at(orthanc.dicom_port), EVERYTHING, move=True)
    assert unknown.short or unknown.failures
    orthanc.add_modality("node", "GMCTF", node.port)
    result = pull(node.archive, server_at(orthanc.dicom_port), EVERYTHING, move=True)
    assert (result.instances_pulled, result.short, result.failures) == (len(sent), [], [])
    assert read_all(node.archive).keys() == sent.keys()


def test_the_command(pacs, workers, tmp_path):
    where = f"ORTHANC@127.0.0.1:{pacs[0].dicom_port}", "--config", write_config(tmp_path)
    for wrong in ([], ["--all", "--patient", "b"], ["--after", "01/02/2020"]):
        assert run_in_process(workers, "pull", *where, *wrong).status
    assert not (tmp_path / "data").exists()
    result = run_in_process(workers, "pull", *where, "--patient", "b")
    assert result.status == 0
    assert result.out.startswith("2 studies: 2 instances pulled, 0 held already. Every count")
    absent = run_in_process(workers, "pull", *where, "--study", "1.4", "--study", "9", "--json")
    assert (absent.status, absent.json["instances_held_already"]) == (1, 1)
    assert absent.json["failures"] == ["the source has no matching study 9"]
