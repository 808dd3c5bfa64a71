import re

from tests.support.archives import store
from tests.support.maintenance import store_packed, study


def test_it_shows_a_line_for_each_study(archive, gmctf):
    assert gmctf("list").out == "The archive is empty.\n"
    store_packed(archive, study("1.1", PatientName="Doe^Jo\x1b[2J", AccessionNumber="A7"))
    store(archive, study("1.2", 1, StudyDate="20100304", PatientID="OTHER"))
    heading, line, total = gmctf("list", "--after", "2023", "--modality", "mr").out.splitlines()
    assert heading.startswith("Study UID")
    *cells, received, stored, saved = re.split("  +", line)
    assert cells == ["1.1", "2024-01-02", "TEST1", "Doe^Jo\\x1b[2J", "A7", "MR", "1", "4"]
    assert (received[-2:], stored[-2:], saved[-1]) == ("kB", "kB", "%")
    assert total == f"1 studies with 4 instances take {stored}."
    (old,) = gmctf("list", "--before", "Jan 2024", "--json").json["studies"]
    assert (old["study_instance_uid"], old["instances"], old["saving"]) == ("1.2", 1, 0)
    assert gmctf("list", "--patient", "nobody") == (0, "No study matches.\n", "")


def test_an_ambiguous_date_is_refused(archive, gmctf):
    result = gmctf("list", "--after", "03/04/2010")
    assert (result.status, "--after '03/04/2010' is ambiguous" in result.err) == (1, True)
