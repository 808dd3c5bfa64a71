from itertools import permutations

import pytest

from gmctf_node.archive.index import catalog
from gmctf_node.archive.index.schema import instances
from gmctf_node.archive.model import Level
from tests.support.archives import TESTER, all_instances, find, rebuilt, store
from tests.support.instances import cine_mr, item, new_uid, report
from tests.support.maintenance import pack, problems


def sides(archive, study):
    keys = {"IssuerOfPatientID": "", "NumberOfStudyRelatedInstances": ""}
    found = find(archive, StudyInstanceUID=study, **keys)
    return sorted(
        (each["PatientID"], each["IssuerOfPatientID"], int(each["NumberOfStudyRelatedInstances"]))
        for each in found
    )


@pytest.mark.parametrize(
    ("identities", "expected"),
    [
        ([("A", "X"), ("A", None), (None, None)], [("A", "X", 3)]),
        ([("A", "X"), ("A", None), ("B", None)], [("A", "X", 2), ("B", "", 1)]),
        ([("A", "X"), ("A", None), ("A", "Y")], [("A", "", 1), ("A", "X", 1), ("A", "Y", 1)]),
    ],
)
def test_the_patients_of_a_study_follow_no_order_of_arrival(
    archive, make_archive, tmp_path, identities, expected
):
    studies = []
    for order in permutations(identities):
        studies.append(new_uid())
        names = {"StudyInstanceUID": studies[-1], "SeriesInstanceUID": new_uid()}
        store(archive, [report(PatientID=i, IssuerOfPatientID=by, **names) for i, by in order])
    for each in (archive, rebuilt(archive, make_archive, tmp_path)):
        assert [sides(each, study) for study in studies] == [expected] * 6
        assert len(find(each, Level.SERIES)) == 6 * len(expected)


def test_a_study_with_an_issuer_on_one_frame_is_packed_previewed_and_retrieved_whole(archive):
    datasets = cine_mr(slices=1)
    datasets[3].IssuerOfPatientID = "X"
    store(archive, datasets)
    pack(archive)
    keys = {"PatientID": "TEST1", "IssuerOfPatientID": "X"}
    assert len(archive.session(TESTER).select(keys)) == 6
    assert len(find(archive, Level.IMAGE, previews=True, **keys)) == 3
    assert (archive.status().patients, problems(archive)) == (1, [])


def test_later_instances_fill_what_is_empty_and_replace_nothing(archive, make_archive, tmp_path):
    early = cine_mr(slices=1, AccessionNumber="", PatientSex=None, StudyDescription="first")
    store(archive, early)
    pack(archive)
    code = item(CodeValue="C1", CodingSchemeDesignator="99X", CodeMeaning="Cine")
    for accession in ("LATE", "LATER"):
        late = report(StudyInstanceUID=early[0].StudyInstanceUID, AccessionNumber=accession)
        late.ProcedureCodeSequence = [code]
        store(archive, [late])
    keys = {"AccessionNumber": "LATE", "PatientSex": "O", "ProcedureCodeSequence.CodeValue": "C1"}
    for each in (archive, rebuilt(archive, make_archive, tmp_path)):
        for previews in (False, True):
            (study,) = find(each, previews=previews, StudyDescription="", **keys)
            assert study["StudyDescription"] == "first"


def test_with_a_header_for_each_instance_the_first_still_counts(archive, make_archive, tmp_path):
    study = new_uid()
    store(archive, [report(StudyInstanceUID=study, StudyTime=f"{23 - n}") for n in range(12)])
    for each in (archive, rebuilt(archive, make_archive, tmp_path)):
        assert [match["StudyTime"] for match in find(each, StudyTime="")] == ["23"]


def test_what_only_a_removed_instance_stated_goes_with_it(archive):
    study = new_uid()
    wrong = report(StudyInstanceUID=study, IssuerOfPatientID="Y", StudyID="wrong")
    rest = [report(StudyInstanceUID=study, IssuerOfPatientID=by) for by in ("X", None)]
    store(archive, [wrong, *rest])
    with archive.context.database.write(study) as connection:
        catalog.remove_instances(connection, instances.c.sop_instance_uid == wrong.SOPInstanceUID)
    assert sides(archive, study) == [("TEST1", "X", 2)]
    assert find(archive, StudyID="wrong") == []


def test_a_version_that_is_kept_aside_fills_nothing(archive):
    dataset = report(AccessionNumber="")
    store(archive, [dataset])
    dataset.AccessionNumber = "ASIDE"
    store(archive, [dataset])
    assert find(archive, AccessionNumber="ASIDE") == []
    store(archive, [report(StudyInstanceUID=dataset.StudyInstanceUID, AccessionNumber="ASIDE")])
    assert len(find(archive, AccessionNumber="ASIDE")) == 1


def test_queries_and_retrieves_give_the_same_key_for_a_patient(archive):
    study = new_uid()
    store(archive, [report(StudyInstanceUID=study, PatientID=name) for name in "AB"])
    keys = {match["PatientKey"] for match in find(archive, PatientKey="")}
    assert len(keys) == 2
    assert {instance.patient_key for instance in all_instances(archive)} == keys
