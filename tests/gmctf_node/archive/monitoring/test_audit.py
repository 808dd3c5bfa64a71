import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from gmctf_node.archive.model import Caller
from gmctf_node.archive.monitoring import audit
from gmctf_node.archive.monitoring.audit import AuditLog

ADA = Caller("ada", "127.0.0.1", "http")


@pytest.fixture
def file(tmp_path):
    return tmp_path / "log" / "audit.jsonl"


def entries(file):
    return [json.loads(line) for line in file.read_text().splitlines()]


def test_frame_requests_share_one_line_that_is_written_before_any_returns(file):
    log = AuditLog(file)

    def request(_):
        log.record("retrieve", ADA, ["1.2"])
        return len(entries(file))

    with ThreadPoolExecutor(8) as viewers:
        assert set(viewers.map(request, range(190))) == {1}
    assert entries(file)[0]["covers_seconds"] == audit.MERGE_SECONDS


def test_only_the_same_access_is_merged(file):
    log = AuditLog(file)
    for _ in range(2):
        log.record("retrieve", ADA, ["1.2"])
        log.record("retrieve", ADA, ["1.3"])
        log.record("retrieve", ADA, ["1.2"], previews=True)
        log.record("retrieve", Caller("bob", "127.0.0.1", "http"), ["1.2"])
        log.record("retrieve", Caller("ada", "127.0.0.2", "http"), ["1.2"])
    assert len(entries(file)) == 5
    for _ in range(2):
        log.record("find", ADA, ["1.2"])
        log.record("retrieve", ADA, ["1.2"], instances=200)
        log.record("retrieve", Caller("ada", "127.0.0.1", "dicom"), ["1.2"], instances=1)
    assert len(entries(file)) == 11


def test_a_line_covers_only_its_time_and_its_file(file, monkeypatch):
    log = AuditLog(file)
    log.record("retrieve", ADA, ["1.2"])
    file.rename(file.with_suffix(".old"))
    file.touch()
    log.record("retrieve", ADA, ["1.2"])
    assert len(entries(file)) == 1
    monkeypatch.setattr(audit, "MERGE_SECONDS", 0)
    for _ in range(2):
        log.record("retrieve", ADA, ["1.3"])
    assert len(entries(file)) == 3


def test_a_line_that_could_not_be_written_covers_nothing(tmp_path, caplog):
    log = AuditLog(tmp_path)
    for _ in range(2):
        log.record("retrieve", ADA, ["1.2"])
    assert caplog.text.count("cannot write the audit log") == 2
