import threading
from contextlib import suppress

import pytest

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.errors import IncompleteIndexError, UnavailableError
from gmctf_node.service import node as node_module
from gmctf_node.service.node import Node
from gmctf_node.settings import Settings
from tests.safety.sending import retrieve
from tests.support.archives import store
from tests.support.dicom_node import peer
from tests.support.maintenance import study
from tests.support.node import run, settings_for, write_config
from tests.support.ports import free_port

LIGHT = {"http": {"enabled": False}, "storage": {"decode_workers": 1}, "recompress": {"workers": 0}}


@pytest.fixture
def sent(tmp_path):
    """Six instances, whose index was lost and whose rebuild was cut short."""
    settings = Settings(**settings_for(tmp_path, **LIGHT))
    with Archive(settings) as archive:
        stored = store(archive, study("1.1", 6))
    for path in settings.data_dir.glob("index.sqlite*"):
        path.unlink()

    def interrupt(done, _total):
        if done == 2:
            raise KeyboardInterrupt

    with Archive(settings) as archive, suppress(KeyboardInterrupt):
        archive.recover(interrupt)
    return stored


def test_a_partial_index_is_completed_before_it_is_served_and_nothing_is_forwarded(
    tmp_path, sent, monkeypatch
):
    monkeypatch.setattr(node_module, "RECOVERY_SECONDS", 0)
    forwarding = {"peers": [peer("PACS", free_port())], "forward": [{"to": "PACS"}]}
    with Node(Settings(**settings_for(tmp_path, **LIGHT, **forwarding))) as node:
        status = node.archive.status()
        assert (status.instances, status.queued) == (6, 0)
        assert retrieve(node.dicom.port, "1.1") == sent


def test_a_node_whose_rebuild_fails_does_not_start(tmp_path, sent, monkeypatch, caplog):
    def fail(*_):
        raise UnavailableError("the disk is full")

    monkeypatch.setattr(Archive, "recover", fail)
    with pytest.raises(IncompleteIndexError), Node(Settings(**settings_for(tmp_path, **LIGHT))):
        pass
    assert "the disk is full" in caplog.text


def test_a_start_waits_once_it_finds_files_that_a_complete_index_lacks(tmp_path, monkeypatch):
    ended, started = threading.Event(), threading.Event()

    def recover(_archive, progress):
        progress(1, 2)
        started.wait(4)  # outlasts the node's patience, unless that node starts without it
        ended.set()

    monkeypatch.setattr(node_module, "RECOVERY_SECONDS", 1)
    monkeypatch.setattr(node_module, "WARM_UP_SECONDS", 0)
    monkeypatch.setattr(Archive, "recover", recover)
    with Node(Settings(**settings_for(tmp_path, **LIGHT))):
        had_ended = ended.is_set()
        started.set()
    assert had_ended


def test_a_worker_refuses_a_partial_index(tmp_path, sent):
    result = run("worker", "--config", write_config(tmp_path), check=False, timeout=60)
    assert result.returncode == 1
    assert "the index is not complete" in result.stderr
