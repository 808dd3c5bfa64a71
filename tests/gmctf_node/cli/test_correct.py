import pytest

from tests.support.archives import find, store
from tests.support.instances import report

CORRECT = ("correct", "--study", "1.1")


@pytest.fixture(autouse=True)
def _studies(archive):
    store(archive, [report(StudyInstanceUID="1.1"), report(PatientID="4711", PatientName="Roe")])


def test_it_shows_the_change_and_asks(gmctf, archive):
    asked = *CORRECT, "--new-id", "4711", "--new-birth-date", "24.3.1957", "--new-sex", "f"
    declined = gmctf(*asked, typed="n\n")
    assert declined.status == 1
    for shown in ("TEST1 -> 4711", "19700101 -> 19570324", "O -> F", "under the name Roe"):
        assert shown in declined.err
    assert len(find(archive, PatientID="4711")) == 1
    assert gmctf(*asked, typed="y\n").status == 0
    assert len(find(archive, PatientID="4711")) == 2
    assert "names-differ (2) in study" in gmctf("status").out
    undone = gmctf(*CORRECT, "--undo", "--yes", "--json").json
    assert undone["changes"][0] == {"attribute": "PatientID", "old": "4711", "new": "TEST1"}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "give a new value"),
        (("--undo", "--new-id", "1"), "goes with no value"),
        (("--new-birth-date", "1957"), "needs a day"),
        (("--new-birth-date", "3/4/1957"), "ambiguous"),
        (("--new-birth-date", "19570231"), "not a date"),
        (("--new-id", "1", "--patient", "2"), "of this patient"),
    ],
)
def test_a_refusal_names_its_cause(gmctf, options, cause):
    result = gmctf(*CORRECT, "--yes", *options)
    assert (result.status, cause in result.err) == (1, True)
