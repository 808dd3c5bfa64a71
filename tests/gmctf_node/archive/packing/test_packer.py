import io
from concurrent.futures import ThreadPoolExecutor

import pydicom
from pydicom import uid
from sqlalchemy import update

from gmctf_node.archive.index.schema import files
from gmctf_node.archive.model import MICROSECONDS, FileKind, Level, now
from gmctf_node.archive.monitoring.status import ProblemKind
from gmctf_node.archive.packing import tasks
from tests.support.archives import (
    all_instances,
    files_in,
    find,
    flip_bit,
    read_all,
    store,
    store_bytes,
)
from tests.support.instances import (
    cine_mr,
    colour,
    enhanced,
    multiphase_ct,
    report,
    static_stack,
)
from tests.transfer_syntax.jpeg.encoders import cells_of, encapsulated, lossless
from transfer_syntax import Pack, PackError, write_pack


def test_everything_leaves_the_spool_and_comes_back_unchanged(archive):
    sent = store(archive, [*cine_mr(), *static_stack(), enhanced(), report(), colour()])
    sent |= store(archive, cine_mr(slices=1), uid.JPEGLSLossless)
    packed = archive.packer.pack_all()
    assert (packed.instances, packed.failures) == (len(sent), [])
    assert files_in(archive, "spool") == []
    assert packed.bytes_after == sum(path.stat().st_size for path in files_in(archive, "packs"))
    assert read_all(archive) == sent
    status = archive.status()
    assert (status.packs, status.waiting, status.previews) == (5, 0, 10)


def test_the_preview_side_lists_exactly_what_it_delivers(archive):
    sent = store(archive, [*cine_mr(phases=5), *static_stack()])
    assert find(archive, previews=True) == []
    archive.packer.pack_all()
    previews = read_all(archive, previews=True)
    (study_match,) = find(archive, previews=True, NumberOfStudyRelatedInstances="")
    listed = find(archive, Level.IMAGE, previews=True)
    assert study_match["NumberOfStudyRelatedInstances"] == "6"
    assert previews.keys().isdisjoint(sent)
    assert {(m["SeriesInstanceUID"], m["SOPInstanceUID"]) for m in listed} == {
        (dataset.SeriesInstanceUID, dataset.SOPInstanceUID)
        for dataset in (pydicom.dcmread(io.BytesIO(data), force=True) for data in previews.values())
    }


def test_a_series_waits_until_it_has_been_quiet_even_across_a_restart(make_archive):
    archive = make_archive(recompress={"quiet_seconds": 600})
    quiet, busy = cine_mr(slices=1), cine_mr(slices=1)
    store(archive, [*quiet, *busy[:5]])
    with archive.context.database.write() as connection:
        connection.execute(update(files).values(received_at=now() - 601_000_000))
    store(archive, busy[5:])
    restarted = make_archive(recompress={"quiet_seconds": 600})
    assert restarted.packer.pack_quiet().instances == 6
    waiting = {e.sop_instance_uid for e in all_instances(archive) if e.file_kind == FileKind.SPOOL}
    assert waiting == {dataset.SOPInstanceUID for dataset in busy}


def test_late_frames_join_their_sequence_and_leave_other_packs_alone(
    archive, make_archive, tmp_path
):
    datasets = cine_mr(slices=2)
    late = [datasets.pop(2), datasets.pop(0)]
    sent = store(archive, datasets)
    archive.packer.pack_all()
    before = set(files_in(archive, "packs"))
    sent |= store(archive, late)
    assert archive.packer.pack_all().instances == 2
    after = set(files_in(archive, "packs"))
    assert (len(after), len(after & before)) == (2, 1)
    assert read_all(archive) == sent
    at_once = make_archive(tmp_path / "at-once")
    store(at_once, datasets + late)
    at_once.packer.pack_all()
    assert read_all(archive, previews=True) == read_all(at_once, previews=True)


def test_a_first_phase_packed_as_a_stack_is_regrouped_when_the_others_arrive(archive):
    datasets = multiphase_ct("philips", slices=3, phases=4)
    sent = store(archive, datasets[:3])
    archive.packer.pack_all()
    assert archive.status().previews == 0
    sent |= store(archive, datasets[3:])
    archive.packer.pack_all()
    assert (len(files_in(archive, "packs")), archive.status().previews) == (3, 6)
    assert read_all(archive) == sent


def test_a_damaged_spool_file_is_reported_and_holds_nothing_back(archive):
    store(archive, cine_mr())
    damaged = files_in(archive, "spool")[0]
    flip_bit(damaged)
    packed = archive.packer.pack_all()
    assert (packed.instances, len(packed.failures)) == (11, 1)
    assert files_in(archive, "spool") == [damaged]
    assert [problem.kind for problem in archive.status().problems] == [ProblemKind.DAMAGED]


def test_a_sequence_that_fails_stays_in_the_spool_and_blocks_no_other(
    make_archive, packer_here, monkeypatch
):
    def fail_on_the_first(plan, *arguments, **options):
        if plan.members[0].sop_instance_uid == datasets[0].SOPInstanceUID:
            raise PackError("a fault of the writer")
        write_pack(plan, *arguments, **options)

    archive = make_archive(recompress={"quiet_seconds": 0})
    datasets = cine_mr(slices=3)
    sent = store(archive, datasets)
    monkeypatch.setattr(tasks, "write_pack", fail_on_the_first)
    packed = packer_here(archive).pack_quiet()
    assert (packed.instances, len(packed.failures)) == (12, 1)
    assert (len(files_in(archive, "spool")), len(files_in(archive, "packs"))) == (6, 2)
    (problem,) = archive.status().problems
    assert (problem.kind, problem.count) == (ProblemKind.PACK_FAILED, 6)
    assert read_all(archive) == sent
    assert archive.packer.pack_quiet().instances == 0
    assert archive.packer.pack_all().instances == 6
    assert archive.status().problems == []


def test_two_packers_on_one_archive_pack_each_instance_once(make_archive):
    first, second = make_archive(), make_archive()
    sent = store(first, [*cine_mr(slices=3), *cine_mr(slices=3)])
    with ThreadPoolExecutor(2) as both:
        reports = list(both.map(lambda archive: archive.packer.pack_all(), (first, second)))
    assert sum(report.instances for report in reports) == 36
    assert [report.failures for report in reports] == [[], []]
    assert (len(files_in(first, "packs")), files_in(first, "spool")) == (6, [])
    assert read_all(second) == sent


def test_only_packs_that_are_old_enough_move_to_the_other_profile(make_archive):
    archive = make_archive(recompress={"move_after_days": 1, "move_to_profile": "paper"})
    sent = store(archive, cine_mr(slices=1))
    archive.packer.pack_all()
    with archive.context.database.write() as connection:
        connection.execute(update(files).values(received_at=1))
    sent |= store(archive, cine_mr(slices=1))
    archive.packer.pack_all()
    assert [archive.packer.move_old().instances for _ in range(2)] == [6, 0]
    profiles = []
    for path in files_in(archive, "packs"):
        with Pack.open(path) as pack:
            profiles.append(pack.profile)
    assert sorted(profiles) == ["archive", "paper"]
    assert read_all(archive) == sent
    assert len(read_all(archive, previews=True)) == 6


def test_compressed_images_are_packed_and_what_does_not_rebuild_is_kept_whole(archive):
    datasets, sent = cine_mr(slices=1, phases=7), {}
    for dataset in datasets:
        frame = lossless(cells_of(dataset)[0])
        record, data = encapsulated(dataset, [frame[:-100] if dataset is datasets[-1] else frame])
        store_bytes(archive, dataset, data, record.transfer_syntax_uid)
        sent[dataset.SOPInstanceUID] = data
    sent |= store(archive, [colour(), report(), report()])
    sent |= store(archive, static_stack(3), uid.RLELossless)
    assert archive.packer.pack_all().failures == []
    assert read_all(archive) == sent
    status = archive.status()
    assert (status.packs, status.previews, status.problems) == (1, 3, [])
    assert {one.reason: one.instances for one in status.kept_whole} == {
        "damaged or truncated JPEG data": 1,
        "not a grey image": 1,
        "no Pixel Data": 2,
        "a transfer syntax whose bytes do not follow from the pixels": 3,
    }


def test_times_from_before_the_clock_stepped_back_delay_nothing(make_archive):
    archive = make_archive(recompress={"quiet_seconds": 600})
    store(archive, cine_mr(slices=1))
    ahead = now() + 2 * 3600 * MICROSECONDS
    with archive.context.database.write() as connection:
        connection.execute(update(files).values(received_at=ahead, retry_at=ahead))
    assert archive.packer.pack_quiet().instances == 6


def test_a_file_that_holds_another_instance_is_damage_and_is_not_packed(archive):
    store(archive, cine_mr(slices=1))
    first, second, *_ = files_in(archive, "spool")
    first.write_bytes(second.read_bytes())
    packed = archive.packer.pack_all()
    assert (packed.instances, files_in(archive, "spool")) == (5, [first])
    assert "other instances" in packed.failures[0]
