import pytest
from pydicom import uid

from gmctf_node.archive.ingest.recovery import Fate
from gmctf_node.archive.model import Outcome
from tests.support.archives import (
    all_instances,
    copy_files,
    files_in,
    flip_bit,
    read_all,
    rebuilt,
    store,
    store_bytes,
)
from tests.support.instances import cine_mr, encode, item, report
from tests.support.maintenance import corrected, pack, problems

IMPLICIT = uid.ImplicitVRLittleEndian
GROUP_LENGTH = b"\x08\0\0\0UL\x04\0\0\0\0\0"
PADDING = b"\xfc\xff\xfc\xffOB\0\0\x02\0\0\0\0\0"


@pytest.fixture
def database_url():
    """Nothing here differs between the databases."""


def send(archive, dataset, syntax=IMPLICIT):
    return store_bytes(archive, dataset, encode(dataset, syntax), syntax).outcome


@pytest.mark.parametrize("is_packed", [False, True])
def test_equal_values_in_another_encoding_are_a_repeat(archive, is_packed):
    datasets = cine_mr(slices=1, ReferencedStudySequence=[item(ReferencedSOPInstanceUID="1.2")])
    sent = store(archive, datasets)
    if is_packed:
        pack(archive)
    files = files_in(archive, "spool"), files_in(archive, "packs")
    dataset, data = datasets[1], sent[datasets[1].SOPInstanceUID]
    outcomes = [send(archive, dataset, s) for s in (IMPLICIT, uid.DeflatedExplicitVRLittleEndian)]
    dataset["ReferencedStudySequence"].is_undefined_length = True
    for other in (encode(dataset), GROUP_LENGTH + data, data + PADDING):
        assert other != data
        outcomes.append(store_bytes(archive, dataset, other).outcome)
    assert outcomes == [Outcome.DUPLICATE] * 5
    assert (files_in(archive, "spool"), files_in(archive, "packs")) == files
    assert (read_all(archive), problems(archive)) == (sent, [])


def test_a_conflict_names_what_differs(archive, make_archive, tmp_path, caplog):
    datasets = cine_mr(slices=1)
    store(archive, datasets)
    for dataset in datasets:
        dataset.PixelData = dataset.PixelData[:-2] + b"\1\0"
        assert send(archive, corrected(dataset)) is Outcome.CONFLICT
    pack(archive)
    assert "they differ in ImageComments, PixelData" in caplog.text
    for each in (archive, rebuilt(archive, make_archive, tmp_path)):
        (problem,) = each.status().problems
        assert problem.detail.endswith("they differ in ImageComments, PixelData")


def test_a_repeat_of_a_version_that_is_kept_aside_adds_no_third(archive):
    dataset = report()
    store(archive, [dataset, corrected(dataset)])
    assert send(archive, corrected(dataset)) is Outcome.DUPLICATE


@pytest.mark.parametrize("harm", [flip_bit, lambda path: path.unlink()], ids=["flip", "lose"])
def test_a_damaged_copy_makes_way_for_another_encoding(archive, make_archive, tmp_path, harm):
    dataset = report()
    store(archive, [dataset])
    harm(*files_in(archive, "spool"))
    assert send(archive, dataset) is Outcome.CONFLICT
    for each in (archive, rebuilt(archive, make_archive, tmp_path)):
        each.apply_duplicate_policy()
        assert read_all(each) == {dataset.SOPInstanceUID: encode(dataset, IMPLICIT)}


def test_pixels_in_the_cache_do_not_prove_a_copy_sound(archive):
    datasets = cine_mr(slices=1)
    store(archive, datasets)
    pack(archive)
    read_all(archive)
    flip_bit(*files_in(archive, "packs"), position=-40)
    assert send(archive, datasets[0]) is Outcome.CONFLICT
    assert len(files_in(archive, "spool")) == 1


@pytest.mark.parametrize(
    "other", [{"PatientName": "Other"}, {"SeriesInstanceUID": "1.2"}, {"InstanceNumber": 9}]
)
def test_damage_does_not_let_other_content_be_served(archive, other):
    dataset = report()
    store(archive, [dataset])
    flip_bit(*files_in(archive, "spool"))
    assert send(archive, corrected(dataset, **other)) is Outcome.CONFLICT
    assert [each.transfer_syntax_uid for each in all_instances(archive)] == [
        uid.ExplicitVRLittleEndian
    ]


@pytest.fixture
def two_encodings(make_archive, tmp_path):
    """Archives that hold one instance, the second of them since later and in implicit VR."""
    dataset, archives = report(), [make_archive(tmp_path / name) for name in "ab"]
    store(archives[0], [dataset])
    send(archives[1], dataset)
    return archives


def test_a_repeat_that_a_crash_left_behind_goes(two_encodings):
    earlier, later = two_encodings
    sent = read_all(earlier)
    copy_files(later, earlier.settings.data_dir)
    assert earlier.recover() == {Fate.REMOVED: 1}
    assert read_all(earlier) == sent


def test_recovery_never_removes_the_bytes_that_came_first(two_encodings):
    earlier, later = two_encodings
    copy_files(earlier, later.settings.data_dir)
    assert later.recover() == {Fate.ADOPTED: 1}
    assert read_all(later) == read_all(earlier)


def test_a_rebuild_keeps_both_encodings(two_encodings, make_archive, tmp_path):
    for number, each in enumerate(two_encodings):
        (path,) = files_in(each, "spool")
        path.rename(path.with_name(f"{number}.dcm"))  # the earlier is found first
        copy_files(each, tmp_path / "both" / "data")
    both = make_archive(tmp_path / "both")
    assert both.recover() == {Fate.ADOPTED: 2}
    assert both.status().problems[0].detail.endswith("only the encoding")


def test_a_damaged_stray_is_no_repeat(two_encodings):
    earlier, later = two_encodings
    flip_bit(*files_in(later, "spool"), position=-1)
    copy_files(later, earlier.settings.data_dir)
    assert earlier.recover() == {Fate.DAMAGED: 1}


def test_a_repeat_of_what_was_decompressed_here_is_compared_by_its_pixels(make_archive):
    archive = make_archive(recompress={"unpack_compressed": True})
    (dataset,) = cine_mr(1, 1)
    data = store(archive, [dataset], uid.RLELossless)[dataset.SOPInstanceUID]
    pack(archive)
    assert all_instances(archive)[0].transfer_syntax_uid == uid.ExplicitVRLittleEndian
    repeat = store_bytes(archive, dataset, GROUP_LENGTH + data, uid.RLELossless)
    dataset.PixelData = dataset.PixelData[:-2] + b"\1\0"
    assert (repeat.outcome, send(archive, dataset, uid.RLELossless)) == (
        Outcome.DUPLICATE,
        Outcome.CONFLICT,
    )
