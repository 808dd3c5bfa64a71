from concurrent.futures import ThreadPoolExecutor

import pytest

from gmctf_node.archive.index import outbox
from gmctf_node.archive.model import MICROSECONDS, now
from tests.support.archives import store
from tests.support.instances import cine_mr, report


@pytest.fixture
def archive(make_archive):
    peers = [{"ae_title": title, "host": "127.0.0.1", "port": 104} for title in "AB"]
    return make_archive(peers=peers, forward=[{"to": "A"}, {"to": "B"}])


def test_a_claim_never_splits_a_pack(archive, monkeypatch):
    monkeypatch.setattr(outbox, "RETRY_SECONDS", (100, 100))
    datasets = cine_mr(slices=2, size=8)
    store(archive, sorted(datasets, key=lambda dataset: dataset.TriggerTime))
    archive.outbox.retry([each.id for each in archive.outbox.claim_files("A", 3, 60)], "refused")
    archive.packer.pack_all()
    for _ in range(2):
        claimed = archive.outbox.instances(archive.outbox.claim_files("A", 4, 60))
        assert (len(claimed), len({each.path for each in claimed})) == (6, 1)
    assert archive.outbox.peers_due(outbox.FORWARD) == ["B"]


def test_what_is_yet_to_be_packed_waits_but_not_for_ever(archive):
    store(archive, [report()])
    assert archive.outbox.claim_files("A", 9, 60, pack_wait_seconds=100) == []
    assert len(archive.outbox.claim_files("A", 9, 60, pack_wait_seconds=0)) == 1
    archive.packer.pack_all()
    assert len(archive.outbox.claim_files("B", 9, 60, pack_wait_seconds=100)) == 1


def test_what_has_failed_least_goes_first_and_a_lease_runs_out(archive, monkeypatch):
    monkeypatch.setattr(outbox, "RETRY_SECONDS", (0, 0))
    store(archive, [report(), report()])
    (first,) = archive.outbox.claim_files("A", 1, 60)
    archive.outbox.retry([first.id], "refused")
    (second,) = archive.outbox.claim_files("A", 1, 0)
    assert second.id != first.id
    assert archive.outbox.claim_files("A", 1, 60) == [second]


@pytest.mark.parametrize("step", [-2 * 3600, 5 * 365 * 86400])
def test_deliveries_go_on_after_a_step_of_the_clock(archive, monkeypatch, step):
    store(archive, [report(), report()])
    archive.outbox.add("report", "A", {})
    (failed,) = archive.outbox.claim_files("A", 1, 60)
    archive.outbox.retry([failed.id], "refused")
    monkeypatch.setattr(outbox, "now", lambda: now() + step * MICROSECONDS)
    assert sorted(archive.outbox.peers_due(outbox.FORWARD)) == ["A", "B"]
    assert len(archive.outbox.claim("report", 9)) == 1
    assert len(archive.outbox.claim_files("A", 9, 60, pack_wait_seconds=100)) == 2
    assert archive.outbox.claim("report", 9) == archive.outbox.claim_files("A", 9, 60) == []


def test_a_node_whose_clock_is_a_little_behind_respects_a_claim(archive, monkeypatch):
    store(archive, [report()])
    archive.outbox.claim_files("A", 1, 60)
    monkeypatch.setattr(outbox, "now", lambda: now() - 30 * MICROSECONDS)
    assert archive.outbox.claim_files("A", 1, 60) == []


def test_claimants_never_share_a_delivery(archive):
    store(archive, [report() for _ in range(8)])
    with ThreadPoolExecutor(4) as threads:
        claims = list(threads.map(lambda _: archive.outbox.claim_files("A", 2, 60), range(4)))
    ids = [delivery.id for claim in claims for delivery in claim]
    assert len(ids) == len(set(ids)) == 8
