from concurrent.futures import ThreadPoolExecutor

import pytest

from gmctf_node.archive.checking import file_check, scrubbing
from gmctf_node.archive.checking.scrubbing import scrub
from gmctf_node.archive.model import MICROSECONDS, now
from tests.support.archives import files_in, flip_bit, store
from tests.support.maintenance import on_both_databases, problems, study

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
def test_nodes_share_the_files(make_archive, set_clock_ahead, monkeypatch):
    nodes = [make_archive() for _ in range(3)]
    store(nodes[0], study("1.1", 12))
    monkeypatch.setattr(scrubbing, "_FILES_PER_CLAIM", 2)
    set_clock_ahead(31 * DAY)
    with ThreadPoolExecutor() as threads:
        shares = threads.map(lambda node: [file.path for file, _ in scrub(node.context)], nodes)
        read = [path for share in shares for path in share]
    assert len(read) == len(set(read)) == 12
