import pytest

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.errors import QueryError, TooLargeError
from gmctf_node.archive.index.attributes import keywords_at
from gmctf_node.archive.model import Level, Query
from gmctf_node.settings import Settings
from tests.support.archives import TESTER, find, store
from tests.support.instances import cine_mr, item, report, static_stack
from tests.support.node import settings_for

MR_CLASS = "1.2.840.10008.5.1.4.1.1.4"


def code(value, meaning):
    return item(CodeValue=value, CodingSchemeDesignator="99X", CodeMeaning=meaning)


def study(number, name, patient, date, time, **more):
    return {
        "StudyInstanceUID": f"1.{number}",
        "StudyID": str(number),
        "PatientName": name,
        "PatientID": patient,
        "StudyDate": date,
        "StudyTime": time,
        **more,
    }


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def filled(request, tmp_path_factory):
    storage = {}
    if request.param == "postgresql":
        storage["database_url"] = request.getfixturevalue("postgresql").new_database()
    values = settings_for(tmp_path_factory.mktemp("search"), storage=storage)
    codes = [code("A", "Cine"), code("B", "Flow")]
    first = study(1, "Müller^Jörg", "P1", "20240102", "1015", ProcedureCodeSequence=codes)
    with Archive(Settings.model_validate(values)) as archive:
        store(archive, cine_mr(slices=2, SpecificCharacterSet="ISO_IR 100", **first))
        store(archive, [report(SpecificCharacterSet="ISO_IR 100", SeriesNumber=10, **first)])
        store(archive, static_stack(2, **study(2, "MÜLLER^JÖRG^^", "P1", "20240301", "235959.5")))
        name = "Yamada^Tarou=山田^太郎=やまだ^たろう"
        when = {"AcquisitionDateTime": "20231231003000+0900"}
        store(archive, [report(**study(3, name, "p1", "20231231", "003000", **when))])
        store(archive, [report(**study(4, "O'Neil", "100%_/", "", "", AccessionNumber=""))])
        yield archive


@pytest.mark.parametrize(
    ("keyword", "value", "expected"),
    [
        ("PatientID", "", "1234"),
        ("PatientID", "*", "1234"),
        ("PatientID", "P1", "12"),
        ("PatientID", " P1 ", "12"),
        ("PatientID", "p*", "3"),
        ("PatientID", "?1", "123"),
        ("PatientID", "P", ""),
        ("PatientID", "%", ""),
        ("PatientID", "_1*", ""),
        ("PatientID", "*%_/", "4"),
        ("PatientID", "' OR '1'='1", ""),
        ("PatientID", "[Pp]1*", ""),
        ("PatientID", "P1\\p1", ""),
        ("PatientID", ("P1", "p*"), "123"),
        ("PatientName", "o'neil\\x", ""),
        ("PatientName", "müller^jörg", "12"),
        ("PatientName", "Mu\u0308ller*", "12"),
        ("PatientName", "M?LLER^*", "12"),
        ("PatientName", "Müller", ""),
        ("PatientName", "o'neil^*^*", "4"),
        ("PatientName", "山田*", "3"),
        ("PatientName", "yamada^tarou", "3"),
        ("PatientName", "=山田^太郎", "3"),
        ("PatientName", "Suzuki*=山田*", ""),
        ("StudyInstanceUID", "1.1\\1.3\\1.9", "13"),
        ("StudyInstanceUID", "1.*", ""),
        ("StudyDate", "20240102", "1"),
        ("StudyDate", "2024.01.02", "1"),
        ("StudyDate", "20240102-", "12"),
        ("StudyDate", "-20240102", "13"),
        ("StudyDate", "20240101-20240229", "1"),
        ("StudyTime", "101500", "1"),
        ("StudyTime", "10", "1"),
        ("StudyTime", "1000-1015", "1"),
        ("StudyTime", "-101459", "3"),
        ("StudyTime", "2359-", "2"),
        ("StudyTime", "2200-0200", "23"),
        ("AccessionNumber", '""', "4"),
        ("ModalitiesInStudy", "MR", "1"),
        ("ModalitiesInStudy", "CT\\MR", "12"),
        ("ModalitiesInStudy", "?R", "134"),
        ("SOPClassesInStudy", MR_CLASS, "1"),
        ("ProcedureCodeSequence.CodeMeaning", "Fl*", "1"),
        ("ProcedureCodeSequence.CodeValue", "", "1234"),
        ("UnknownKeyword", "anything", "1234"),
    ],
)
def test_matching(filled, keyword, value, expected):
    found = find(filled, **{"StudyID": "", keyword: value})
    assert "".join(sorted(match["StudyID"] for match in found)) == expected


@pytest.mark.parametrize(
    ("keyword", "value", "count"),
    [
        ("InstanceNumber", "012", 1),
        ("ImageType", "AXIAL", 2),
        ("ImageType", "AXI", 0),
        ("AcquisitionDateTime", "2023-2023", 1),
        ("AcquisitionDateTime", "20231231003000+0900", 1),
        ("AcquisitionDateTime", "202312310031-", 0),
    ],
)
def test_matching_of_images(filled, keyword, value, count):
    assert len(find(filled, Level.IMAGE, **{keyword: value})) == count


@pytest.mark.parametrize(
    ("keyword", "value"),
    [
        ("StudyDate", "2024*"),
        ("StudyDate", "-"),
        ("StudyTime", "noon"),
        ("PatientID", "a\0b"),
        ("PatientName", "a" * 2000),
        ("PatientID", ("a",) * 100),
    ],
)
def test_an_invalid_key_is_named(filled, keyword, value):
    with pytest.raises(QueryError, match=keyword):
        find(filled, **{keyword: value})


def test_a_backslash_in_an_id_does_not_bring_another_patient(archive):
    for patient in ("4711\\02", "4711", "02"):
        store(archive, [report(PatientID=patient)])
    for patient in ("4711\\02", "4711"):
        (study,) = find(archive, PatientID=patient)
        (instance,) = archive.session(TESTER).select({"PatientID": patient})
        assert (study["PatientID"], study["StudyInstanceUID"]) == (
            patient,
            instance.study_instance_uid,
        )


def test_zero_frames_are_one(archive):
    store(archive, cine_mr(1, 1, NumberOfFrames=0))
    assert len(find(archive, Level.IMAGE, NumberOfFrames="1")) == 1


def test_all_the_keys_of_a_sequence_match_within_one_item(filled):
    value, meaning = "ProcedureCodeSequence.CodeValue", "ProcedureCodeSequence.CodeMeaning"
    assert find(filled, **{value: "A", meaning: "Flow"}) == []
    (match,) = find(filled, **{value: "B", meaning: ""})
    assert match["ProcedureCodeSequence"] == [{"CodeValue": "B", "CodeMeaning": "Flow"}]


def test_computed_keys(filled):
    keys = dict.fromkeys(keywords_at(Level.SERIES), "") | {"StudyID": "1"}
    cine, text = find(filled, Level.SERIES, **keys)
    assert {keyword: cine[keyword] for keyword in cine if keyword.startswith("Number")} == {
        "NumberOfPatientRelatedStudies": "2",
        "NumberOfPatientRelatedSeries": "3",
        "NumberOfPatientRelatedInstances": "15",
        "NumberOfStudyRelatedSeries": "2",
        "NumberOfStudyRelatedInstances": "13",
        "NumberOfSeriesRelatedInstances": "12",
    }
    assert (text["ModalitiesInStudy"], text["PatientName"]) == ("MR\\SR", "Müller^Jörg")


@pytest.mark.parametrize("level", Level)
def test_every_listed_key_is_answered(filled, level):
    found = find(filled, level, **dict.fromkeys(keywords_at(level), ""))
    assert len(found) == {"PATIENT": 3, "STUDY": 4, "SERIES": 5, "IMAGE": 17}[level.name]
    assert all(match.keys() == set(keywords_at(level)) for match in found)


def test_pages_follow_one_order(filled):
    session = filled.session(TESTER)
    pages = [session.find(Query(Level.STUDY, {"StudyID": ""}, 3, offset)) for offset in (0, 3)]
    assert [[match["StudyID"] for match in page] for page in pages] == [["2", "1", "3"], ["4"]]
    images = find(filled, Level.IMAGE, Modality="MR", InstanceNumber="")
    assert [int(match["InstanceNumber"]) for match in images] == list(range(1, 13))


def test_too_many_matches_are_refused_and_not_cut_silently(make_archive):
    archive = make_archive(limits={"query_results": 2})
    store(archive, [report(), report()])
    assert len(find(archive)) == 2
    store(archive, [report()])
    with pytest.raises(TooLargeError, match=r"limits\.query_results"):
        find(archive)
