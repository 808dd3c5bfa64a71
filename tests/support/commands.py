"""The `gmctf-node` command inside the test's process, on the session's shared workers."""

import io
import json
import logging
import os
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

from gmctf_node import cli
from gmctf_node.archive import archive
from gmctf_node.archive.workers import pool


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@contextmanager
def logging_restored():
    loggers = [logging.root, *map(logging.getLogger, list(logging.root.manager.loggerDict))]
    loggers.append(logging.getLogger("gmctf_node"))
    states = [(each.level, each.propagate, each.handlers[:]) for each in loggers]
    try:
        yield
    finally:
        for logger, (level, propagate, handlers) in zip(loggers, states, strict=True):
            logger.setLevel(level)
            logger.propagate, logger.handlers = propagate, handlers


def run_in_process(workers, *arguments, typed=""):
    lent = SimpleNamespace(
        size=workers.size,
        submit=workers.submit,
        run=workers.run,
        is_closed=False,
        close=lambda: None,
    )
    with (
        patch.object(archive, "WorkerPool", lambda *_, **__: lent),
        patch.object(pool, "WorkerPool", lambda *_, **__: lent),
        patch.multiple(sys, argv=["gmctf-node", *map(str, arguments)], stdin=io.StringIO(typed)),
        patch.object(os, "umask"),
        logging_restored(),
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
    ):
        try:
            cli.main()
        except SystemExit as end:
            status = end.code
    if isinstance(status, str):
        return Result(1, out.getvalue(), f"{err.getvalue()}{status}\n")
    return Result(int(status), out.getvalue(), err.getvalue())
