import errno
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from gmctf_node.archive.checking import file_check, scrubbing
from gmctf_node.archive.checking.scrubbing import scrub
from gmctf_node.archive.model import MICROSECONDS, now
from tests.support.archives import files_in, flip_bit, store
from tests.support.maintenance import on_both_databases, problems, refuse_to_open, study

DAY = 86400


@pytest.fixture
def set_clock_ahead(monkeypatch):
    def set_ahead(seconds):
        for module in (scrubbing, file_check):
            monkeypatch.setattr(module, "now", lambda: now() + seconds * MICROSECONDS)

    return set_ahead


def verdicts(archive):
    return [verdict for _, verdict in scrub(archive.context)]


def test_each_file_is_read_once_in_a_period(archive, set_clock_ahead):
    store(archive, study("1.1", 3))
    flip_bit(files_in(archive, "spool")[0])
    set_clock_ahead(29 * DAY)
    assert verdicts(archive) == []
    set_clock_ahead(31 * DAY)
    assert sorted(verdicts(archive)) == ["damaged", "sound", "sound"]
    assert problems(archive) == ["damaged"]
    set_clock_ahead(60 * DAY)
    assert verdicts(archive) == []


def test_files_claimed_by_a_node_that_stopped_fall_due_again(archive, set_clock_ahead):
    store(archive, study("1.1", 3))
    set_clock_ahead(31 * DAY)
    steps = scrub(archive.context)
    next(steps)
    steps.close()
    assert verdicts(archive) == []
    set_clock_ahead(31 * DAY + scrubbing.CLAIM_SECONDS + 1)
    assert verdicts(archive) == ["sound"] * 2


@on_both_databases
def test_nodes_share_the_files(make_archive, set_clock_ahead):
    slow = {"scrub_mib_per_second": 0.0003}  # so that a node claims two files at a time
    nodes = [make_archive(jobs=slow) for _ in range(3)]
    store(nodes[0], study("1.1", 12))
    set_clock_ahead(31 * DAY)
    with ThreadPoolExecutor() as threads:
        shares = threads.map(lambda node: [file.path for file, _ in scrub(node.context)], nodes)
        read = [path for share in shares for path in share]
    assert len(read) == len(set(read)) == 12


def test_a_clock_that_was_years_ahead_does_not_end_scrubbing(archive, set_clock_ahead):
    store(archive, study("1.1", 2))
    set_clock_ahead(5 * 365 * DAY)
    steps = scrub(archive.context)
    next(steps)
    set_clock_ahead(0)
    assert len(list(islice(steps, 10))) == 1  # the run ends, although its files look old to it
    set_clock_ahead(5 * 365 * DAY)
    assert verdicts(archive) == ["sound"] * 2
    set_clock_ahead(0)
    assert verdicts(archive) == ["sound"] * 2
    set_clock_ahead(-7200)
    assert verdicts(archive) == []


def test_a_file_that_could_not_be_checked_is_soon_due_again(archive, set_clock_ahead, monkeypatch):
    store(archive, study("1.1", 1))
    set_clock_ahead(31 * DAY)
    with monkeypatch.context() as patch:
        refuse_to_open(patch, *files_in(archive, "spool"), errno.ESTALE)
        assert verdicts(archive) == ["unchecked"]
    set_clock_ahead(31 * DAY + scrubbing.CLAIM_SECONDS + 1)
    assert verdicts(archive) == ["sound"]
