from itertools import permutations

import pytest

from gmctf_node.archive.index.patients import Patient, keys_of


@pytest.fixture
def database_url():
    """No index is needed."""


def stated(text):
    patient_id, issuer, name = text.split("/")
    return Patient.of({"PatientID": patient_id, "IssuerOfPatientID": issuer, "PatientName": name})


@pytest.mark.parametrize(
    "patients",
    [
        "A/X/Doe A//Doe",
        "A/X/Doe A//Roe //Doe //",
        "//Doe^John //DOE^JOHN^^ //Doe^John==",
        "//Mu\u0308ller //Müller",
        "//Yamada //Yamada=山田",
        "A// //Doe",
        "A/X/Doe | A/Y/Doe",
        "A//Doe | B//Doe",
        "A//Doe | a//Doe",
        "A//Doe | //Roe",
        "//Doe | //Roe",
        "/X/Doe | /Y/Doe",
        "//Yamada | //=山田",
        "A/X/Doe | A/Y/Doe | A//Doe",
        "A//Doe | B//Roe | //",
        "A// | //Doe | //Roe",
        "A/X/Doe //Doe | B//Roe //Roe",
    ],
)
def test_only_a_contradiction_parts_two_statements(patients):
    expected = {frozenset(map(stated, group.split())) for group in patients.split("|")}
    results = [keys_of(order) for order in permutations(frozenset.union(*expected))]
    keys = results[0]
    assert all(result == keys for result in results)
    assert {frozenset(p for p in keys if keys[p] == key) for key in keys.values()} == expected
