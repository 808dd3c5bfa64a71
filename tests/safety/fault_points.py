"""Strike an archive at every step of its work, one step per run.

    python -m tests.safety.fault_points FOLDER kill|error [store|correct|rebuild]

Each run is a forked process with its own folder. A step is any call that changes the disk. `kill`
sends SIGKILL just before the step; `error` makes it fail as on a full disk. The run's file
`acknowledged` lists the instances for which the sender would have seen Success. Workers run as
threads here, so that their steps are struck too.
"""

import contextlib
import errno
import itertools
import logging
import os
import shutil
import signal
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sqlalchemy.engine.default import DefaultDialect

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.corrections.correcting import Request
from gmctf_node.archive.errors import UnavailableError
from gmctf_node.errors import NodeError
from gmctf_node.settings import Settings
from tests.support.archives import TESTER, store_bytes
from tests.support.instances import cine_mr, encode, report
from tests.support.node import settings_for

NEVER_STRUCK = 99
NEW_VALUES = {"PatientID": "4711", "PatientName": "Right^Name"}


class ThreadWorkers(ThreadPoolExecutor):
    size, is_closed = 1, False

    def run(self, function, *arguments):
        return self.submit(function, *arguments).result()


def open_archive(folder):
    return Archive(Settings.model_validate(settings_for(folder)), workers=ThreadWorkers(1))


def arm(step, mode):
    """Returns a list that gets an entry when the fault has struck."""
    steps, struck = itertools.count(), []

    def strike(error):
        if next(steps) == step:
            if mode == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            struck.append(error)
            raise error

    def guarded(function):
        def call(*arguments, **options):
            strike(OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))
            return function(*arguments, **options)

        return call

    def commit(_, connection):  # twice: a commit can fail and yet have taken effect
        strike(sqlite3.OperationalError("disk I/O error"))
        connection.commit()
        strike(sqlite3.OperationalError("disk I/O error"))

    for name in ("write", "pwrite", "fsync", "rename", "replace", "unlink"):
        setattr(os, name, guarded(getattr(os, name)))
    DefaultDialect.do_commit = commit
    return struck


def live_through(archive, folder, batches):
    with (folder / "acknowledged").open("w", buffering=1) as acknowledged:
        for batch in batches:
            for dataset in batch:
                with contextlib.suppress(UnavailableError):
                    store_bytes(archive, dataset, encode(dataset))
                    acknowledged.write(f"{dataset.SOPInstanceUID}\n")
            with contextlib.suppress(UnavailableError):
                archive.packer.pack_all()


def correct(archive, folder, batches):
    with contextlib.suppress(NodeError):
        request = Request(batches[0][0].StudyInstanceUID, NEW_VALUES)
        archive.correct(archive.plan_correction(request), TESTER)
        (folder / "acknowledged").touch()


def rebuild(archive, folder, batches):
    with contextlib.suppress(UnavailableError):
        archive.recover()


def main(root, mode, scenario="store"):
    logging.disable()
    work = {"store": live_through, "correct": correct, "rebuild": rebuild}[scenario]
    first, second, late = cine_mr(slices=1, phases=3, size=16)
    batches = [[first, second], [late, report()]]
    (root / "sent").mkdir()
    for dataset in itertools.chain(*batches):
        (root / "sent" / dataset.SOPInstanceUID).write_bytes(encode(dataset))
    with open_archive(root / "rehearsal") as archive:  # loads all that the runs will need
        live_through(archive, root / "rehearsal", batches)
    (root / "rehearsal" / "acknowledged").unlink()
    start = root / ("empty" if scenario == "store" else "rehearsal")
    if scenario == "rebuild":
        (start / "data" / "index.sqlite").unlink()
    open_archive(start).close()
    for step in itertools.count():
        folder = shutil.copytree(start, root / f"step-{step}")
        if (child := os.fork()) == 0:
            archive = open_archive(folder)
            struck = arm(step, mode)
            work(archive, folder, batches)
            os._exit(0 if struck else NEVER_STRUCK)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if status == NEVER_STRUCK:
            return
        assert status == (-signal.SIGKILL if mode == "kill" else 0), f"step {step}: {status}"


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
