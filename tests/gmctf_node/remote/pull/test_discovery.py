"""Finding studies in a pynetdicom archive that cuts its answers short and says nothing of it."""

import random
import socket
from fnmatch import fnmatchcase

import pytest
from pynetdicom import AE, evt

from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.dimse.client import Address
from gmctf_node.remote.pull.discovery import discover
from gmctf_node.remote.server import Server
from tests.support.dicom_peers import FIND, keys, listening

pytestmark = pytest.mark.filterwarnings("ignore:Invalid value for VR")


def matches(keyword, asked, value):
    if keyword == "StudyDate" and "-" in asked:
        first, last = asked.split("-")
        return bool(value) and first <= value <= (last or "9")
    return not asked or fnmatchcase(value.lower(), asked.lower().replace("[", "[[]"))


def discover_in(
    studies, limit, heeded=("StudyDate", "PatientID", "AccessionNumber"), refusing=False
):
    queries = []

    def find(event):
        asked = {keyword: str(event.identifier.get(keyword) or "") for keyword in heeded}
        queries.append(asked)
        found = [
            keys(StudyInstanceUID=str(number), **study)
            for number, study in enumerate(studies)
            if all(matches(key, value, study.get(key, "")) for key, value in asked.items())
        ]
        if refusing and len(found) > limit:
            yield 0xA700, None
        yield from ((0xFF00, each) for each in found[:limit])

    def without_delay(event):
        event.assoc.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    entity = AE()
    entity.add_supported_context(FIND)
    with listening(entity, [(evt.EVT_C_FIND, find), (evt.EVT_CONN_OPEN, without_delay)]) as port:
        return discover(Server(Address("PACS", "127.0.0.1", port)), StudyChoice()), len(queries)


@pytest.fixture
def studies():
    generator = random.Random(0)
    days = ["", "20120000", *(f"2020{month:02}01" for month in range(1, 5))]
    return [{"StudyDate": generator.choice(days), "PatientID": f"{n:x}z"} for n in range(30)]


@pytest.mark.parametrize("refusing", [False, True])
def test_every_study_is_found_whatever_its_date(studies, refusing):
    found, _ = discover_in(studies, limit=12, refusing=refusing)
    assert (len(found.studies), found.cut_queries) == (30, [])


def test_an_archive_without_a_limit_is_asked_little(studies):
    found, queries = discover_in(studies, limit=None)
    assert (len(found.studies), found.cut_queries, queries) == (30, [], 5)


def test_what_cannot_be_split_further_is_named():
    alike = [{"StudyDate": "20200101", "PatientID": "7"}] * 4
    found, _ = discover_in([*alike, {"StudyDate": "20210101", "PatientID": "8"}], limit=3)
    assert found.cut_queries == [{"StudyDate": "20200101", "PatientID": "7"}]


def test_an_archive_that_passes_over_the_keys_ends_the_search(studies):
    found, _ = discover_in(studies, limit=8, heeded=())
    assert len(found.studies) == 8
    found, _ = discover_in(studies, limit=8, heeded=(), refusing=True)
    assert (found.studies, found.cut_queries) == ({}, [{}])
