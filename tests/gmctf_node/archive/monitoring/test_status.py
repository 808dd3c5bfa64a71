from pydicom import uid

from gmctf_node.archive.monitoring.status import ProblemKind
from tests.support.archives import rebuilt, store, store_bytes
from tests.support.instances import cine_mr, encode, report
from tests.support.maintenance import pack


def test_one_id_under_clearly_different_names_is_shown(archive):
    store(archive, [report(PatientName=n, IssuerOfPatientID="here") for n in ("Doe^John", "DOE^J")])
    store(archive, [report(PatientName="Roe^Ann", IssuerOfPatientID="elsewhere")])
    store(archive, [report(PatientName=name, PatientID="") for name in ("Doe^John", "Roe^Ann")])
    assert archive.status().problems == []
    store(archive, [stranger := report(PatientName="Roe^Ann")])
    (problem,) = archive.status().problems
    assert problem.kind is ProblemKind.NAMES_DIFFER
    assert problem.study_instance_uid == stranger.StudyInstanceUID
    assert problem.detail.startswith("Patient ID TEST1 is Roe^Ann here, and Doe^John in study")


def test_different_names_are_also_shown_within_one_study(archive):
    store(archive, [report(PatientName=n, StudyInstanceUID="1.2") for n in ("Doe^John", "Roe^Ann")])
    assert [problem.kind for problem in archive.status().problems] == [ProblemKind.NAMES_DIFFER]


def test_a_false_label_is_logged_and_shown(archive, make_archive, tmp_path, caplog):
    first, *rest = cine_mr(slices=1)
    store_bytes(archive, first, encode(first, uid.ImplicitVRLittleEndian))
    store(archive, rest)
    pack(archive)
    assert f"{first.SOPInstanceUID} is mislabelled" in caplog.text
    for each in (archive, rebuilt(archive, make_archive, tmp_path)):
        (problem,) = each.status().problems
        assert (problem.kind, problem.count) == (ProblemKind.MISLABELLED, 1)
        assert "implicit" in problem.detail


def test_what_was_kept_whole_is_counted_by_its_reason(archive, make_archive, tmp_path):
    store(archive, [*cine_mr(slices=1), report(), report()])
    pack(archive)
    for each in (archive, rebuilt(archive, make_archive, tmp_path)):
        (kept,) = each.status().kept_whole
        assert (kept.reason, kept.instances) == ("no Pixel Data", 2)
        assert 0 < kept.bytes < each.status().stored_bytes
