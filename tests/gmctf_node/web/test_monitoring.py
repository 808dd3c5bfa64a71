import re
import threading
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from gmctf_node.archive.errors import UnavailableError
from gmctf_node.web import monitoring
from tests.support.archives import flip_bit
from tests.support.environment import wait_for
from tests.support.instances import cine_mr
from tests.support.web_node import WebNode, study_path


@pytest.fixture
def _uncached(monkeypatch):
    for name in ("STATUS_SECONDS", "HEALTH_SECONDS", "STATUS_REST_FACTOR"):
        monkeypatch.setattr(monitoring, name, 0)


def scrape(node):
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(node.get("/metrics").text)
        for sample in family.samples
    }


def health(node):
    response = node.get("/health")
    return response.status_code, response.json()


def test_health_follows_the_disk_and_the_index(node, _uncached, caplog):
    well = 200, {"status": "ok", "index": "ok", "disk": "ok"}
    assert health(node) == well
    for part, name in (("disk", "spool"), ("index", "index.sqlite")):
        path = node.archive.settings.data_dir / name
        away = path.rename(path.with_name("away"))
        assert health(node) == (503, well[1] | {"status": "failing", part: "failing"})
        assert f"health: {part}: " in caplog.text
        away.rename(path)
        assert health(node) == well


def test_a_full_disk_fails_health(make_node):
    assert health(make_node(storage={"min_free_mib": 2**40}))[1]["disk"] == "failing"


def test_a_hung_disk_fails_health_and_costs_one_thread(node, _uncached, monkeypatch):
    released, probes = threading.Event(), []

    def hang():
        probes.append(1)
        released.wait()
        return {}

    monkeypatch.setattr(monitoring, "HEALTH_TIMEOUT_SECONDS", 0.02)
    monkeypatch.setattr(node.archive, "check_health", hang)
    assert [health(node)[0] for _ in range(3)] == [503] * 3
    assert len(probes) == 1
    released.set()
    wait_for(lambda: health(node)[0] == 200, "health to return")


def test_metrics_follow_ingest_packing_and_damage(node, _uncached):
    cine = cine_mr(1, 6, size=64)
    sent = sum(map(len, node.add(cine).values()))
    before = scrape(node)
    assert before["gmctf_instances_received_total", "stored"] == 6
    assert before["gmctf_operation_seconds_count", "store"] == 6
    assert (before[("gmctf_backlog_instances",)], before[("gmctf_original_bytes",)]) == (6, sent)
    assert before["gmctf_problems", "damaged"] == 0
    node.pack()
    flip_bit(node.file_of(cine[0]), -100)
    node.get(study_path(cine[0]))
    after = scrape(node)
    assert (after[("gmctf_backlog_instances",)], after[("gmctf_previews",)]) == (0, 3)
    assert after[("gmctf_compression_ratio",)] == sent / node.file_of(cine[0]).stat().st_size
    assert after["gmctf_problems", "damaged"] == 1


def test_counters_are_served_while_the_index_is_down(node, monkeypatch):
    def down():
        raise UnavailableError("the index is unavailable")

    monkeypatch.setattr(node.archive, "status", down)
    found = scrape(node)
    assert (found[("gmctf_up",)], found[("gmctf_received_bytes_total",)]) == (0, 0)
    assert node.get("/page/status").status_code == 503


def test_scrapers_and_pages_share_one_count_of_the_index(node, monkeypatch):
    counts, status = [], node.archive.status
    monkeypatch.setattr(monitoring, "STATUS_SECONDS", 3600)
    monkeypatch.setattr(node.archive, "status", lambda: counts.append(1) or status())
    for path in ("/metrics", "/page/status") * 2:
        assert node.get(path).is_success
    assert len(counts) == 1


def test_the_manual_lists_exactly_the_metrics_served(node):
    served = set(re.findall(r"^# TYPE (gmctf_\w+)", node.get("/metrics").text, re.MULTILINE))
    manual = (Path(__file__).parents[3] / "docs" / "web.md").read_text()
    listed = set(re.findall(r"^\| `(gmctf_\w+)", manual, re.MULTILINE))
    assert listed == {name for name in served if not name.endswith("_created")}


def test_health_reports_the_checks_that_the_node_adds(archive, _uncached, caplog):
    faults = {"codecs": None, "scheduler": None}
    checks = {name: partial(faults.get, name) for name in faults}
    with closing(WebNode(archive, checks)) as node:
        well = dict.fromkeys(("status", "index", "disk", *faults), "ok")
        assert health(node) == (200, well)
        faults["scheduler"] = "no job has run"
        assert health(node) == (503, well | {"status": "failing", "scheduler": "failing"})
    assert "health: scheduler: no job has run" in caplog.text
