"""A worker process: runs one task after another until the node goes away."""

import ctypes
import os
import pickle
import selectors
import signal
import socket
import sys
import threading
import traceback

from gmctf_node.archive.workers import channel
from gmctf_node.errors import WORKER_NOTE

_REST_SECONDS = 2
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # glibc only


def main(descriptor: int, niceness: int) -> None:
    os.nice(niceness)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)  # the node decides when its workers stop
    threading.Thread(target=_die_with_the_node, daemon=True).start()
    with socket.socket(fileno=descriptor) as connection, selectors.DefaultSelector() as selector:
        selector.register(connection, selectors.EVENT_READ)
        try:
            while True:
                if not selector.select(_REST_SECONDS) and _malloc_trim:
                    _malloc_trim(0)  # what was kept for the next task goes back to the system
                _run_next_task(connection)
        except (EOFError, ConnectionError):
            os._exit(0)


def _die_with_the_node() -> None:
    os.read(sys.stdin.fileno(), 1)  # the node never writes, so this returns when it is gone
    os._exit(0)


def _run_next_task(connection: socket.socket) -> None:
    task = channel.receive(connection)
    answer: tuple[object, Exception | None]
    try:
        function, arguments = task()  # imports the task's module, which may fail
        answer = function(*arguments), None
    except Exception as error:
        answer = None, _portable(error)
    channel.send(connection, answer)


def _portable(error: Exception) -> Exception:
    trace = "".join(traceback.format_tb(error.__traceback__))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"{WORKER_NOTE}\n{trace}")
    return error


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
