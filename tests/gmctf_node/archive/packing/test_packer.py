import io
from concurrent.futures import ThreadPoolExecutor

import pydicom
import pytest
from pydicom import uid
from sqlalchemy import select, update

from gmctf_node.archive.index.schema import files, studies
from gmctf_node.archive.model import FileKind, Level, Outcome, now
from gmctf_node.archive.monitoring.status import ProblemKind
from gmctf_node.archive.packing import study
from gmctf_node.archive.packing.leases import Leases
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
    encode,
    enhanced,
    multiphase_ct,
    report,
    static_stack,
)
from transfer_syntax import Pack


def test_everything_leaves_the_spool_and_comes_back_unchanged(archive):
    sent = store(archive, [*cine_mr(), *static_stack(), enhanced(), report(), colour()])
    sent |= store(archive, cine_mr(slices=1), uid.JPEGLSLossless)
    packed = archive.packer.pack_all()
    assert (packed.instances, packed.failures) == (len(sent), [])
    assert files_in(archive, "spool") == []
    assert packed.bytes_after == sum(path.stat().st_size for path in files_in(archive, "packs"))
    assert read_all(archive) == sent
    status = archive.status()
    assert (status.packs, status.waiting, status.previews) == (4, 0, 7)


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


def test_a_sequence_that_fails_stays_in_the_spool_and_blocks_no_other(make_archive, monkeypatch):
    archive = make_archive(recompress={"quiet_seconds": 0})
    datasets = cine_mr(slices=3)
    sent = store(archive, datasets)
    submit = study.StudyPacker._submit

    def lose_a_source(self, output, draft):
        if datasets[0].SOPInstanceUID in {source.sop_instance_uid for source in output.sources}:
            output = type(output)(output.content, output.sources[1:])
        return submit(self, output, draft)

    with monkeypatch.context() as patch:
        patch.setattr(study.StudyPacker, "_submit", lose_a_source)
        packed = archive.packer.pack_quiet()
    assert (packed.instances, len(packed.failures)) == (12, 1)
    assert (len(files_in(archive, "spool")), len(files_in(archive, "packs"))) == (6, 2)
    (problem,) = archive.status().problems
    assert (problem.kind, problem.count) == (ProblemKind.PACK_FAILED, 6)
    assert read_all(archive) == sent
    assert archive.packer.pack_quiet().instances == 0
    assert archive.packer.pack_all().instances == 6
    assert archive.status().problems == []


def test_a_pack_that_is_written_wrongly_never_replaces_the_spool(archive, monkeypatch):
    from gmctf_node.archive.packing import tasks

    def write_wrongly(plan, located, out, profile, write=tasks.write_pack):
        write(plan, located, out, profile)
        out.flush()
        flip_bit(tasks.Path(out.name), -40)

    monkeypatch.setattr(tasks, "write_pack", write_wrongly)
    with ThreadPoolExecutor(1) as in_process:
        monkeypatch.setattr(archive.context.decoders, "submit", in_process.submit)
        sent = store(archive, cine_mr(slices=1))
        assert len(archive.packer.pack_all().failures) == 1
    assert files_in(archive, "packs") == []
    assert read_all(archive) == sent


@pytest.mark.parametrize("leases_work", [True, False])
def test_two_packers_on_one_archive_pack_each_instance_once(make_archive, monkeypatch, leases_work):
    monkeypatch.setattr("gmctf_node.archive.packing.leases._is_dead", lambda _: not leases_work)
    first, second = make_archive(), make_archive()
    sent = store(first, [*cine_mr(slices=3), *cine_mr(slices=3)])
    with ThreadPoolExecutor(2) as both:
        reports = list(both.map(lambda archive: archive.packer.pack_all(), (first, second)))
    assert sum(report.instances for report in reports) == 36
    assert [report.failures for report in reports] == [[], []]
    assert (len(files_in(first, "packs")), files_in(first, "spool")) == (6, [])
    assert read_all(second) == sent


def test_a_lease_excludes_others_until_it_expires(archive):
    store(archive, [report()])
    database = archive.context.database
    with database.read() as connection:
        ids = connection.scalars(select(studies.c.id)).all()
    with Leases(database, 600) as first, Leases(database, 600) as second:
        assert (first.claim(ids), second.claim(ids)) == (ids[0], None)
        with database.write() as connection:
            connection.execute(update(studies).values(lease_until=now() - 1))
        assert (second.claim(ids), first.claim(ids)) == (ids[0], None)


def test_a_setting_unpacks_lossless_images_so_that_they_get_previews(make_archive):
    archive = make_archive(recompress={"unpack_compressed": True})
    datasets, picture = cine_mr(slices=1), colour()
    sent = store(archive, [*datasets, picture], uid.JPEGLSLossless)
    assert archive.packer.pack_all().failures == []
    expected = {dataset.SOPInstanceUID: encode(dataset) for dataset in datasets}
    assert read_all(archive) == sent | expected
    assert archive.status().previews == 3
    again = store_bytes(archive, datasets[0], sent[datasets[0].SOPInstanceUID], uid.JPEGLSLossless)
    assert again.outcome is Outcome.DUPLICATE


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


def test_one_image_in_two_lossless_syntaxes_is_unpacked_once(make_archive):
    archive = make_archive(recompress={"unpack_compressed": True})
    datasets = cine_mr(slices=1, phases=2)
    store(archive, datasets, uid.JPEGLSLossless)
    store(archive, datasets, uid.RLELossless)
    assert archive.packer.pack_all().failures == []
    assert (archive.status().instances, archive.status().waiting) == (4, 0)
