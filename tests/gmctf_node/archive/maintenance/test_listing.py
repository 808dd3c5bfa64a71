from datetime import date

import pytest

from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.archive.maintenance.listing import list_studies
from gmctf_node.errors import NodeError
from tests.support.archives import files_in, store
from tests.support.instances import report
from tests.support.maintenance import ADMIN, audit_entries, on_both_databases, pack, study

pytestmark = pytest.mark.filterwarnings("ignore:Invalid value")


def listed(archive, *study_uids, **choice):
    found = list_studies(archive.settings, StudyChoice(study_uids, **choice), ADMIN)
    return [int(each.study_instance_uid[2:]) for each in found]


@on_both_databases
def test_each_choice_finds_its_studies(archive):
    for number, (patient, name, accession, day) in enumerate(
        [
            ("7", "Doe^Jo", "A1", "20191231"),
            ("7", "Doe^Jo", "A%", "20200101"),
            ("70", "DOE^John^Q", "A12", "20201231"),
            ("7%", "Doering^Änne", "", "20210101"),
            ("8", "Yamada^Tarou=山田^太郎", "", "20120000"),
            ("", "O'Neil", "", ""),
        ]
    ):
        values = {"PatientID": patient, "PatientName": name, "AccessionNumber": accession}
        store(archive, study(f"1.{number}", 1, StudyDate=day, **values))
    store(archive, [report(StudyInstanceUID="1.1", PatientID="7", PatientName="Doe^Jo")])
    for choice, expected in [
        ({}, [5, 4, 0, 1, 2, 3]),
        ({"patient_id": "7"}, [0, 1]),
        ({"patient_id": "7%"}, [3]),
        ({"patient_id": "7*"}, []),
        ({"patient_id": ""}, [5]),
        ({"patient_name": "doe"}, [0, 1, 2]),
        ({"patient_name": "Doe, Jo"}, [0, 1]),
        ({"patient_name": "doe^john"}, [2]),
        ({"patient_name": "DOE*"}, [0, 1, 2, 3]),
        ({"patient_name": "*änne"}, [3]),
        ({"patient_name": "Do_"}, []),
        ({"patient_name": "山田"}, [4]),
        ({"patient_name": "o'neil"}, [5]),
        ({"patient_name": ""}, []),
        ({"patient_name": "doe\\o'neil"}, []),
        ({"accession": "A1"}, [0]),
        ({"accession": "A%"}, [1]),
        ({"modality": "SR"}, [1]),
        ({"modality": "CT"}, []),
        ({"before": date(2020, 1, 1)}, [0]),
        ({"after": date(2020, 12, 31)}, [3]),
        ({"after": date(2011, 1, 1), "before": date(2021, 1, 1)}, [0, 1, 2]),
        ({"after": date(2019, 12, 31), "patient_id": "7"}, [1]),
    ]:
        assert listed(archive, **choice) == expected, choice
    assert listed(archive, "1.3", "1.9") == [3]


@on_both_databases
def test_counts_and_sizes_leave_previews_out_and_take_each_file_once(archive):
    sent = store(archive, [*study("1.1", 6), report(StudyInstanceUID="1.1")])
    (waiting,) = list_studies(archive.settings, StudyChoice(), ADMIN)
    pack(archive)
    (packed,) = list_studies(archive.settings, StudyChoice(), ADMIN)
    assert (packed.modalities, packed.series, packed.instances) == (["MR", "SR"], 2, 7)
    assert packed.received_bytes == waiting.received_bytes == sum(map(len, sent.values()))
    assert packed.stored_bytes == sum(path.stat().st_size for path in files_in(archive, "packs"))
    assert waiting.saving == 0 < packed.saving == 1 - packed.stored_bytes / packed.received_bytes
    assert audit_entries(archive, "find")[-1]["studies"] == ["1.1"]


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ({"accession": ""}, "--accession is empty"),
        ({"modality": " "}, "--modality is empty"),
        ({"patient_name": "\udcff"}, "not text"),
        ({"study_uids": ("1\0",)}, "not text"),
        ({"after": date(2020, 1, 1), "before": date(2020, 1, 2)}, "no day is after"),
    ],
)
def test_a_choice_that_cannot_be_meant_is_refused(choice, cause):
    with pytest.raises(NodeError, match=cause):
        StudyChoice(**choice)
