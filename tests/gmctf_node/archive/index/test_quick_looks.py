import io

import pytest
from pydicom import dcmread

from gmctf_node.archive.errors import PreviewRefusedError, QueryError
from gmctf_node.archive.index.attributes import keywords_at
from gmctf_node.archive.model import Level, Query, View
from tests.support.archives import TESTER, find, read, store
from tests.support.instances import cine_mr, enhanced, report
from tests.support.maintenance import audit_entries, pack

STUDY = {"StudyInstanceUID": "1.2"}


@pytest.fixture
def database_url():
    """Nothing here differs between the databases."""


@pytest.fixture
def quick(archive):
    store(archive, [*cine_mr(1, 4, 31, **STUDY), enhanced(size=16, **STUDY), report(**STUDY)])
    pack(archive)
    return archive.session(TESTER, View.QUICK)


def images(session, **keys):
    return session.find(Query(Level.IMAGE, keys))


def test_queries_agree_with_what_a_retrieve_sends(archive, quick):
    found = images(quick, **dict.fromkeys(keywords_at(Level.IMAGE), ""))
    sent = read(archive, quick.select(STUDY))
    assert len(found) == len(sent) == len(find(archive, Level.IMAGE, previews=True)) == 3
    for match in found:
        dataset = dcmread(io.BytesIO(sent[match["SOPInstanceUID"]]), force=True)
        for keyword in [
            "SOPInstanceUID",
            "SeriesInstanceUID",
            "SeriesDescription",
            "Rows",
            "Columns",
        ]:
            assert match[keyword] == str(dataset[keyword].value), keyword
        assert match["NumberOfStudyRelatedInstances"] == "3"
        assert match["AvailableTransferSyntaxUID"] == "1.2.840.10008.1.2.4.81"
    assert audit_entries(archive, "find")[0]["view"] == "quick"


def test_keys_are_matched_against_the_quick_look_and_not_its_preview(archive, quick):
    assert [len(images(quick, Rows=side)) for side in ("16", "8", "31", "x")] == [2, 1, 0, 0]
    first, second = images(quick, Columns="16")
    for keyword, count in (("SOPInstanceUID", 1), ("SeriesInstanceUID", 2)):
        keys = {keyword: first[keyword]}
        assert len(images(quick, **keys)) == len(quick.select(keys)) == count
        assert find(archive, Level.IMAGE, previews=True, **keys) == []
        of_preview = {keyword: find(archive, Level.IMAGE, previews=True)[0][keyword]}
        assert images(quick, **of_preview) == quick.select(of_preview) == []
    both = f"{first['SOPInstanceUID']}\\{second['SOPInstanceUID']}"
    assert len(quick.select({"SOPInstanceUID": both})) == 2
    for invalid in ("", "*", "1.2\\"):
        with pytest.raises(QueryError):
            quick.select(STUDY | {"SeriesInstanceUID": invalid})


@pytest.mark.parametrize("settings", [{"reduction": 4}, {"tolerance": 200}])
def test_under_other_settings_a_uid_names_nothing(make_archive, quick, settings):
    other = make_archive(quick=settings).session(TESTER, View.QUICK)
    for keyword in ("SOPInstanceUID", "SeriesInstanceUID"):
        keys = {keyword: images(quick)[0][keyword]}
        assert images(other, **keys) == other.select(keys) == []


def test_the_view_is_read_only(quick):
    with pytest.raises(PreviewRefusedError), quick.receive("1.2", "1.2", "1.2.840.10008.1.2"):
        pass
