"""Only a fault of a file's own bytes is damage, on whichever route it is met."""

import errno
import shutil
from contextlib import suppress

import pytest

from gmctf_node.archive.checking.scrubbing import scrub
from gmctf_node.archive.checking.verification import verify
from gmctf_node.archive.errors import DamagedError, UnavailableError
from gmctf_node.archive.maintenance.backup.backup import back_up
from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.archive.maintenance.export.from_archive import export_studies
from gmctf_node.archive.maintenance.export.writer import Exporter
from gmctf_node.archive.storage.faults import InaccessibleError, VanishedError, reading
from gmctf_node.archive.workers.pool import WorkerLostError
from tests.support.archives import TESTER, read_all, store
from tests.support.maintenance import (
    ADMIN,
    failing_codec,
    problems,
    refuse_to_open,
    store_packed,
    study,
)

FAULTS_OF_THE_MACHINE = [
    FileNotFoundError(errno.ENOENT, "No such file or directory", "cache/kernel"),
    OSError(errno.EIO, "Input/output error"),
    OSError(errno.ESTALE, "Stale file handle"),
    PermissionError(errno.EACCES, "Permission denied"),
    OSError("libopenjp2.so: cannot open shared object file"),
    ImportError(name="packaging"),
    MemoryError(),
]


@pytest.mark.parametrize("error", FAULTS_OF_THE_MACHINE, ids=repr)
def test_an_error_is_not_blamed_on_a_file_that_reads_well(tmp_path, error):
    (tmp_path / "file").write_bytes(b"sound")
    with pytest.raises(UnavailableError), reading(tmp_path / "file"):
        raise error


@pytest.mark.parametrize(
    ("number", "kind"),
    [
        (errno.ENOENT, VanishedError),
        (errno.EIO, DamagedError),
        (errno.EBADMSG, DamagedError),
        (errno.EACCES, InaccessibleError),
        (errno.ESTALE, UnavailableError),
        (errno.EMFILE, UnavailableError),
        (errno.ETIMEDOUT, UnavailableError),
    ],
)
def test_the_files_own_errors_are_told_apart(tmp_path, monkeypatch, number, kind):
    refuse_to_open(monkeypatch, tmp_path / "file", number)
    with pytest.raises(kind) as raised, reading(tmp_path / "file"):
        (tmp_path / "file").open("rb")
    assert raised.type is kind


def test_a_stale_handle_of_a_file_that_another_node_removed_is_followed(tmp_path):
    with pytest.raises(VanishedError), reading(tmp_path / "packed meanwhile"):
        raise OSError(errno.ESTALE, "Stale file handle")


def try_every_route(archive, datasets, path, folder):
    references = [(each.SOPClassUID, each.SOPInstanceUID) for each in datasets]
    shutil.copyfile(path, path.with_name("left by a crash.dcm"))
    for route in (
        lambda: read_all(archive),
        lambda: archive.session(TESTER).check(references),
        lambda: list(scrub(archive.context)),
        lambda: export_studies(archive, StudyChoice(), Exporter(folder / "out", ADMIN)),
        lambda: back_up(archive, folder / "backup", ADMIN),
        archive.recover,
        lambda: store(archive, datasets[:1]),
        lambda: store(archive, datasets[-1:]) and archive.packer.pack_all(),
    ):
        with suppress(UnavailableError):
            route()
        assert "damaged" not in problems(archive)
    report = verify(archive.context, deep=True)
    assert [each for each in report.damaged if each.studies] == []
    assert str(path.relative_to(archive.settings.data_dir)) in report.unchecked


@pytest.mark.parametrize(
    "error", [*FAULTS_OF_THE_MACHINE[:2], MemoryError(), WorkerLostError("it died")], ids=repr
)
def test_a_codec_that_fails_damages_nothing(make_archive, workers, tmp_path, error):
    archive, datasets = make_archive(jobs={"scrub_days": 1e-9}), study("1.1", 5)
    sent, path = store_packed(archive, datasets[:-1])
    with failing_codec(workers, error):
        try_every_route(archive, datasets, path, tmp_path)
    assert sent.items() < read_all(archive).items()


@pytest.mark.parametrize("number", [errno.EACCES, errno.ESTALE])
def test_a_file_that_cannot_be_opened_is_not_damaged(
    make_archive, workers, tmp_path, monkeypatch, number
):
    archive, datasets = make_archive(jobs={"scrub_days": 1e-9}), study("1.1", 5)
    sent, path = store_packed(archive, datasets[:-1])
    with monkeypatch.context() as patch, failing_codec(workers, MemoryError()):
        refuse_to_open(patch, path, number)
        try_every_route(archive, datasets, path, tmp_path)
    assert sent.items() < read_all(archive).items()
