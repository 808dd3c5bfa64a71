import errno
import fcntl
import os
import threading

import pytest

from gmctf_node.archive.errors import CommitUncertainError, UnavailableError
from gmctf_node.archive.storage.directory import SPOOL, DataDirectory, withdrawn_on_refusal


@pytest.fixture
def directory(tmp_path):
    (tmp_path / SPOOL).mkdir()
    return DataDirectory(tmp_path)


@pytest.fixture(params=["writable", "read-only"])
def on_nfs(request, monkeypatch):
    """As flock(2) says of NFS: an exclusive lock needs a descriptor that is open for writing."""
    flock = fcntl.flock

    def as_on_nfs(file, operation):
        is_read_only = fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
        if operation & fcntl.LOCK_EX and is_read_only:
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))
        flock(file, operation)

    monkeypatch.setattr(fcntl, "flock", as_on_nfs)
    monkeypatch.setattr(os, "access", lambda *_: request.param == "writable")


def is_abandoned(directory, name):
    with directory.abandoned(name) as answer:
        return answer


def test_a_file_is_abandoned_only_once_its_writer_is_gone(directory, on_nfs):
    with directory.draft(SPOOL) as draft:
        name = draft.publish("0" * 64)
        assert not is_abandoned(directory, name)
    assert is_abandoned(directory, name)
    assert not is_abandoned(directory, "spool/gone.dcm")


def test_two_recoveries_never_hold_one_file(directory, on_nfs):
    (directory / "spool/a.dcm").touch()
    answers = []
    other = threading.Thread(target=lambda: answers.append(is_abandoned(directory, "spool/a.dcm")))
    with directory.abandoned("spool/a.dcm") as is_ours:
        other.start()
        other.join(0.2)  # it is refused at once, or waits for its turn
        assert is_ours
        assert True not in answers
    other.join()


@pytest.mark.parametrize(
    ("error", "stays"),
    [(UnavailableError, False), (CommitUncertainError, True), (KeyboardInterrupt, True)],
)
def test_a_published_file_goes_only_if_the_index_certainly_lacks_it(directory, error, stays):
    with pytest.raises(error), directory.draft(SPOOL) as draft, withdrawn_on_refusal(draft):
        name = draft.publish("0" * 64)
        raise error
    assert (directory / name).exists() == stays
