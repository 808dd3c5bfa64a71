from types import SimpleNamespace

import pytest

from gmctf_node.jobs import scrub
from gmctf_node.jobs.scrub import schedule_scrubbing
from tests.support.archives import files_in, flip_bit, store
from tests.support.instances import cine_mr
from tests.support.maintenance import problems, study

ALWAYS_DUE = {"scrub_days": 1e-10}


def counted(archive):
    value = archive.metrics.registry.get_sample_value
    return [value("gmctf_files_scrubbed_total", {"result": each}) for each in ("sound", "damaged")]


def test_it_finds_damage_within_its_hours_only(make_archive, on_duty, off_duty):
    archive = make_archive(jobs=ALWAYS_DUE)
    store(archive, study("1.1", 3))
    flip_bit(files_in(archive, "spool")[0])
    for scheduler, counts, found in ((off_duty, [0, 0], []), (on_duty, [2, 1], ["damaged"])):
        schedule_scrubbing(scheduler, archive)
        scheduler.run_all()
        assert (counted(archive), problems(archive)) == (counts, found)


def test_it_pauses_for_as_long_as_each_file_may_take(make_archive, on_duty, monkeypatch):
    archive = make_archive(jobs=ALWAYS_DUE | {"scrub_mib_per_second": 0.5})
    store(archive, cine_mr(1, 1, 256) + study("1.1", 1))
    pauses = []
    monkeypatch.setattr(scrub, "time", SimpleNamespace(monotonic=lambda: 0))
    monkeypatch.setattr(on_duty.stopping, "wait", pauses.append)
    schedule_scrubbing(on_duty, archive)
    on_duty.run_all()
    assert pauses == pytest.approx([0.25, 0.125], rel=0.02)


def test_it_ends_when_the_node_stops(make_archive, on_duty, monkeypatch):
    archive = make_archive(jobs=ALWAYS_DUE)
    store(archive, study("1.1", 3))
    monkeypatch.setattr(on_duty.stopping, "wait", lambda _: on_duty.stopping.set())
    schedule_scrubbing(on_duty, archive)
    on_duty.run_all()
    assert counted(archive) == [1, 0]


def test_turned_off_it_still_clears_the_mark_of_a_file_that_was_put_back(
    make_archive, on_duty, off_duty
):
    archive = make_archive(jobs=ALWAYS_DUE)
    store(archive, study("1.1", 1))
    (path,) = files_in(archive, "spool")
    sound = path.read_bytes()
    flip_bit(path)
    schedule_scrubbing(on_duty, archive)
    on_duty.run_all()
    assert problems(archive) == ["damaged"]
    path.write_bytes(sound)
    schedule_scrubbing(off_duty, make_archive(jobs={"scrub_days": 0}))
    off_duty.run_all()
    assert ("scrubbing" in off_duty.tasks, problems(archive)) == (False, [])
