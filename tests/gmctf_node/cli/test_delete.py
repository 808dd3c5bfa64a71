import pytest

from gmctf_node.archive.maintenance.delete.plan import Subset
from gmctf_node.cli.commands import delete
from tests.support.archives import read_all, store
from tests.support.maintenance import FORWARDING, audit_entries, corrected, study


@pytest.mark.parametrize(
    ("typed", "remaining"), [("", 2), ("\n", 2), ("no\n", 2), ("yesterday\n", 2), ("Y\r\n", 0)]
)
def test_it_shows_whose_study_it_is_and_asks(archive, gmctf, typed, remaining):
    store(archive, study("1.1", 2, PatientName="Doe^Jo\x07"))
    result = gmctf("delete", "--study", "1.1", "--json", typed=typed)
    assert "1.1: Doe^Jo\\x07 (ID TEST1) 20240102 Synthetic heart, 2 instances" in result.err
    assert (result.status, archive.status().instances) == (int(remaining > 0), remaining)
    assert ("error" in result.json) == (remaining > 0)


def test_scripts_pass_yes_and_the_audit_log_knows_who_asked(archive, gmctf, monkeypatch):
    datasets = study("1.1", 2)
    store(archive, [*datasets, corrected(datasets[0])])
    monkeypatch.setenv("SUDO_USER", "alex")
    result = gmctf("delete", "--patient", "TEST1", "--only", "kept-aside", "--yes")
    assert result == (0, "Deleted 1 instances of 1 studies.\n", "")
    (entry,) = audit_entries(archive, "delete")
    assert (entry["who"].split()[0], entry["only"]) == ("alex", "kept-aside")


def test_deliveries_to_a_retired_peer_can_be_given_up(make_archive, gmctf):
    archive = make_archive(**FORWARDING)
    store(archive, study("1.1", 2))
    archive.outbox.add("commitment", "SCANNER", {})
    for words in (("PACS",), ("PAX", "--yes"), ("PACS", "--yes", "--study", "1.1")):
        assert gmctf("delete", "--deliveries-to", *words).status == 1
    assert gmctf("delete", "--deliveries-to", "PACS", "--json", typed="y").json == {"deliveries": 2}
    assert (archive.status().queued, archive.status().instances) == (1, 2)


def test_every_part_can_be_named():
    assert set(delete.SUBSETS) == set(Subset)


@pytest.mark.filterwarnings("ignore:Invalid value")
def test_retention_is_tried_first_and_spares_studies_with_no_usable_date(archive, gmctf):
    for number, day in enumerate(["20091231", "20100101", "20090000", "", "19000101"]):
        store(archive, study(f"1.{number}", 2, StudyDate=day, PatientID=str(number)))
    tried = gmctf("delete", "--before", "2010", "--dry-run", "--yes")
    assert (tried.status, tried.out.splitlines()[1:]) == (
        0,
        ["Would delete 2 instances of 1 studies."],
    )
    assert gmctf("delete", "--before", "2010", "--dry-run", "--json").json["studies"] == ["1.0"]
    assert (archive.status().instances, audit_entries(archive, "delete")) == (10, [])
    for studies in (["1.0"], []):  # a night with nothing to delete is no failure
        result = gmctf("delete", "--before", "2010", "--yes", "--json")
        assert (result.status, result.json["studies"]) == (0, studies)
    assert archive.status().instances == 8


def test_all_that_is_kept_aside_goes_after_asking(archive, gmctf):
    sent = {}
    for uid in ("1.1", "1.2", "1.3"):
        datasets = study(uid, 2, PatientID=uid)
        sent |= store(archive, datasets)
        store(archive, map(corrected, datasets[: int(uid != "1.3")]))
    words = "delete", "--only", "kept-aside", "--all"
    refused = gmctf(*words, typed="n")
    assert ("these 2 instances" in refused.err, archive.status().instances) == (True, 8)
    assert gmctf(*words, typed="y").out == "Deleted 2 instances of 2 studies.\n"
    assert (read_all(archive), archive.status().problems) == (sent, [])
    assert gmctf(*words).status == 0


@pytest.mark.parametrize(
    "words",
    [
        (),
        ("--all",),
        ("--only", "kept-aside"),
        ("--only", "kept-aside", "--all", "--study", "1.1"),
        ("--name", "*"),
        ("--accession", ""),
        ("--before", ""),
        ("--before", "01/02/2030"),
    ],
)
def test_a_choice_that_is_not_clear_deletes_nothing(archive, gmctf, words):
    datasets = study("1.1", 1)
    store(archive, [*datasets, corrected(datasets[0])])
    assert (gmctf("delete", "--yes", *words).status, archive.status().instances) == (1, 2)
