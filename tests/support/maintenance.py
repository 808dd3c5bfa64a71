"""Small studies, and ways to look at what the maintenance commands leave on disk."""

import copy
import json
import os
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import pydicom
import pytest
from pydicom.uid import ExplicitVRLittleEndian

from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.archive.maintenance.delete import deletion
from gmctf_node.archive.maintenance.delete.plan import plan_deletion
from gmctf_node.archive.model import Caller
from tests.support.archives import files_in, store
from tests.support.dcmtk import data_set_bytes
from tests.support.instances import cine_mr, updated

ADMIN = Caller("admin", "here", "command")
FORWARDING = {
    "peers": [{"ae_title": "PACS", "host": "127.0.0.1", "port": 1}],  # never called: no node runs
    "forward": [{"to": "PACS"}],
}

on_both_databases = pytest.mark.parametrize("database_url", ["sqlite", "postgresql"], indirect=True)


def study(uid, phases=4, **attributes):
    return cine_mr(1, phases, 16, StudyInstanceUID=uid, **attributes)


def corrected(dataset, **attributes):
    """Other content under the same SOP Instance UID."""
    return updated(copy.deepcopy(dataset), {"ImageComments": "corrected"} | attributes)


def pack(archive):
    assert not archive.packer.pack_all().failures


def store_packed(archive, datasets, syntax=ExplicitVRLittleEndian):
    """The bytes sent by UID, and the path of the one file that this added to packs/."""
    before = set(files_in(archive, "packs"))
    sent = store(archive, datasets, syntax)
    pack(archive)
    (path,) = set(files_in(archive, "packs")) - before
    return sent, path


def problems(archive):
    return sorted(problem.kind for problem in archive.status().problems)


def audit_entries(archive, action):
    lines = archive.settings.log.audit_file.read_text().splitlines()
    return [entry for entry in map(json.loads, lines) if entry["action"] == action]


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def exported(folder):
    """The data sets of all files below a folder, by SOP Instance UID."""
    paths = [path for path in folder.rglob("*") if path.is_file()]
    found = {pydicom.dcmread(path).SOPInstanceUID: data_set_bytes(path) for path in paths}
    assert len(found) == len(paths)
    return found


def delete(archive, *study_uids, only=None, **choice):
    plan = plan_deletion(archive, StudyChoice(study_uids, **choice), only)
    return deletion.delete(archive, plan, ADMIN)


def refuse_to_open(monkeypatch, path, number):
    """In this process only. A real permission would not stop root, as whom tests may run."""
    open_path = Path.open

    def refusing(self, *arguments, **options):
        if self == path:
            raise OSError(number, os.strerror(number))
        return open_path(self, *arguments, **options)

    monkeypatch.setattr(Path, "open", refusing)


@contextmanager
def failing_codec(workers, error):
    """The workers' tasks run in this process, where the first step of decoding raises `error`."""

    def submit(function, *arguments):
        future = Future()
        try:
            future.set_result(function(*arguments))
        except Exception as failure:
            future.set_exception(failure)
        return future

    with patch.object(workers, "submit", submit), patch("codec.describe", side_effect=error):
        yield
