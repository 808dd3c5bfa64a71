from xml.etree import ElementTree

import pytest
from pydicom import Dataset

from tests.support.instances import cine_mr, item, report, static_stack
from tests.support.web_node import parts_of, uids

STUDIES = "/dicom-web/studies"


@pytest.fixture
def held(node):
    request = [item(RequestedProcedureID="R7")]
    cine = cine_mr(
        1, 4, PatientName="Müller^Jörg", PatientID="A", RequestAttributesSequence=request
    )
    stack = static_stack(
        2, PatientName="Yamada^Tarou=山田^太郎", PatientID="B", StudyDate="20230505"
    )
    text = report(PatientName="O'Neil, 100%", PatientID="C", StudyDate="20220101")
    node.add([*cine, *stack, text])
    return cine, stack, text


def patients(results):
    return "".join(Dataset.from_json(result).PatientID for result in results)


def test_every_kind_of_matching(node, held):
    cine, _, text = held
    for keys, expected in (
        ({}, "ABC"),
        ({"PatientName": "mül*"}, "A"),
        ({"PatientName": "山田*"}, "B"),
        ({"PatientName": "O'Neil, 100%"}, "C"),
        ({"PatientName": "%"}, ""),
        ({"00100020": "B"}, "B"),
        ({"StudyDate": "20230101-"}, "AB"),
        ({"ModalitiesInStudy": "CT,SR"}, "BC"),
        ({"StudyInstanceUID": f"{cine[0].StudyInstanceUID},{text.StudyInstanceUID}"}, "AC"),
    ):
        assert patients(node.client.search_for_studies(search_filters=keys)) == expected, keys
    for key in ("RequestAttributesSequence.RequestedProcedureID", "00400275.00401001"):
        (series,) = node.client.search_for_series(search_filters={key: "R7"})
        assert Dataset.from_json(series).RequestAttributesSequence[0].RequestedProcedureID == "R7"


def test_results_carry_the_standard_attributes_and_working_links(node, held):
    image = held[1][0]
    study = Dataset.from_json(node.client.search_for_studies(search_filters={"PatientID": "B"})[0])
    assert (study.PatientName, study.ModalitiesInStudy) == (image.PatientName, "CT")
    assert (study.NumberOfStudyRelatedSeries, study.NumberOfStudyRelatedInstances) == (1, 2)
    assert "PatientBirthTime" not in study
    (series,) = map(Dataset.from_json, node.client.search_for_series(image.StudyInstanceUID))
    assert (series.Modality, series.NumberOfSeriesRelatedInstances) == ("CT", 2)
    first, _ = map(Dataset.from_json, node.client.search_for_instances(*uids(image)[:2]))
    assert (first.SOPInstanceUID, first.Rows, first.InstanceNumber) == (uids(image)[2], 32, 1)
    for result, count in ((study, 2), (series, 2), (first, 1)):
        assert result.RetrieveURL.startswith(f"{node.url}/dicom-web/")
        assert len(parts_of(node.get(result.RetrieveURL))) == count
    assert patients(node.client.search_for_instances()) == "AAAABBC"


def test_links_follow_a_proxy(node, held):
    proxied = {"Host": "localhost", "X-Forwarded-Proto": "https"}
    (url,) = node.http.get(STUDIES, headers=proxied).json()[0]["00081190"]["Value"]
    assert url.startswith("https://localhost/dicom-web/studies/")


def test_includefield(node, held):
    for fields in (["SOPClassesInStudy", "00101010"], ["all"]):
        study = Dataset.from_json(node.client.search_for_studies(fields=fields)[0])
        assert (study.SOPClassesInStudy, study.PatientAge) == (held[0][0].SOPClassUID, "")


def test_paging_and_the_limit_on_results(make_node):
    node = make_node(limits={"query_results": 2})
    node.add(report(PatientID=name) for name in "ABC")
    first, last = node.get(STUDIES), node.get(STUDIES, offset=1, limit=2)
    assert (patients(first.json()), patients(last.json())) == ("AB", "BC")
    assert "additional results" in first.headers["warning"]
    assert "warning" not in last.headers
    assert patients(node.client.search_for_studies(get_remaining=True)) == "ABC"
    assert node.get(STUDIES, offset=3).status_code == 204


def test_what_is_not_matched_is_said(node, held):
    response = node.get(STUDIES, EchoTime="3", fuzzymatching="true")
    assert len(response.json()) == 3
    assert "EchoTime" in response.headers["warning"]
    assert "fuzzymatching" in response.headers["warning"]


def test_unknown_parameters_are_ignored_and_named(node, held):
    for query, named in (
        ("orderby=-StudyDate", "orderby"),
        ("PatientNmae=A&_=1", "PatientNmae _"),
        ("includefield=Nonsense,PatientAge", "Nonsense"),
        ("a%22%0D%0A%C3%A4=", "a%22%0D%0A%C3%A4"),
        ("x" * 9000, "x" * 500),
    ):
        response = node.get(f"{STUDIES}?PatientID=B&{query}")
        assert patients(response.json()) == "B"
        assert response.headers["warning"] == f'299 gmctf-node "Unknown, and ignored: {named}."'
    assert "orderby" in node.get(STUDIES, PatientID="none", orderby="x").headers["warning"]


def test_bad_queries_name_their_cause(node):
    for query, cause in (
        ("?StudyDate=yesterday", "StudyDate"),
        ("?PatientID=%00", "PatientID"),
        ("?limit=-1", "limit"),
        ("?offset=" + "9" * 30, "offset"),
        ("/*/series", "wildcard"),
    ):
        response = node.get(STUDIES + query)
        assert (response.status_code, cause in response.text) == (400, True), query
    assert node.get(STUDIES, "text/html").status_code == 406
    assert node.get(STUDIES, "application/json;q=high").status_code == 400


def test_xml(node, held):
    accept = 'application/dicom+json;q=0.5, multipart/related; type="application/dicom+xml"'
    ((media_type, document),) = parts_of(node.get(STUDIES, accept, PatientID="B"))
    name = ElementTree.fromstring(document).find("{*}DicomAttribute[@keyword='PatientName']")
    assert media_type == "application/dicom+xml"
    assert name.findtext("{*}PersonName/{*}Ideographic/{*}GivenName") == "太郎"
