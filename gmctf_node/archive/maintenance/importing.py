"""Store the DICOM files and packs in some folders, as if they had been sent."""

import os
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from pydicom.uid import MediaStorageDirectoryStorage

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.corrections import ledger
from gmctf_node.archive.errors import ArchiveError, PreviewRefusedError, UnavailableError
from gmctf_node.archive.maintenance.restored import revoke_tombstones
from gmctf_node.archive.maintenance.walking import ARCHIVE_NAME, Remark, list_files
from gmctf_node.archive.model import Caller, Outcome, Receipt
from gmctf_node.archive.session import Session
from gmctf_node.archive.storage import instance_file
from gmctf_node.errors import cause_of
from gmctf_node.progress import Progress, unwatched
from transfer_syntax import DatasetError, Pack, PackError, read_file_header

_HEAD_BYTES = 2**20 + 2**16  # the longest file meta, and where the UIDs stand after it
_MAGIC = slice(128, 132)
_COMPRESSED = (b"PK\x03\x04", b"\x1f\x8b", b"7z\xbc\xaf", b"Rar!", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")


@dataclass
class ImportReport:
    outcomes: Counter[Outcome] = field(default_factory=Counter)  # of instances
    studies: set[str] = field(default_factory=set)
    skipped: list[Remark] = field(default_factory=list)  # nothing that an archive should hold
    failed: list[Remark] = field(default_factory=list)
    stopped: str | None = None  # why the remaining files were not tried


class _NotAnInstanceError(Exception):
    pass


def import_files(
    archive: Archive,
    paths: Iterable[Path],
    caller: Caller,
    progress: Progress = unwatched,
) -> ImportReport:
    """The files are only read. Importing one again does no harm, so a run can be repeated."""
    listing = list_files(paths, leave_out=archive.settings.data_dir.resolve())
    report = ImportReport(skipped=listing.skipped, failed=listing.failed)
    archive.recover()  # what a crash left behind must not come second to the same UID
    # First, or a running node would serve and forward the old values meanwhile.
    corrected = _take_over_corrections(archive, listing.data_directories, report)
    session = archive.session(caller)
    for done, path in enumerate(sorted(listing.files, key=_first_arrival)):
        progress(done, len(listing.files))
        try:
            for receipt in _store(session, path):
                report.outcomes[receipt.outcome] += 1
                report.studies.add(receipt.study_instance_uid)
        except (_NotAnInstanceError, PreviewRefusedError) as reason:
            report.skipped.append(Remark(str(path), str(reason)))
        except UnavailableError as error:
            report.stopped = f"{error}; {len(listing.files) - done} files remain"
            break
        except ArchiveError as error:
            report.failed.append(Remark(str(path), str(error)))
        except OSError as error:
            report.failed.append(Remark(str(path), f"cannot be read: {error.strerror}"))
    for study_uid in corrected - report.studies:
        with suppress(UnavailableError), archive.context.database.write(study_uid) as connection:
            ledger.forget(archive.context, connection, study_uid)
    archive.audit.record(
        "import",
        caller,
        report.studies,
        instances=report.outcomes.total(),
        failed=len(report.failed),
    )
    with suppress(UnavailableError):  # then the next backup does it
        revoke_tombstones(archive.context)
    return report


def _take_over_corrections(
    archive: Archive, roots: Iterable[Path], report: ImportReport
) -> set[str]:
    studies: set[str] = set()
    for root in roots:
        try:
            studies.update(ledger.take_over(archive.context, root))
        except (ArchiveError, OSError) as error:
            cause = f"a correction cannot be taken over: {cause_of(error)}"
            report.failed.append(Remark(str(root), cause))
    return studies


def _first_arrival(path: Path) -> int:
    """The order of arrival decides which content is served under a UID. 0 for others' files."""
    if ARCHIVE_NAME.fullmatch(path.name):
        with suppress(ArchiveError, OSError), path.open("rb") as file:
            return instance_file.locate(file, path).record.received_at
        with suppress(PackError, OSError), Pack.open(path) as pack:
            return min((record.received_at for record in pack.members), default=0)
    return 0


def _store(session: Session, path: Path) -> list[Receipt]:
    with path.open("rb") as file:
        if _is_from_a_data_directory(file):
            instance_file.check(path)  # or damage in it would get a new, valid checksum
        return session.store_file(file)


def _is_from_a_data_directory(file: BinaryIO) -> bool:
    """Raises for a file that does not even claim to be an instance."""
    head = os.pread(file.fileno(), _HEAD_BYTES, 0)
    try:
        header = read_file_header(head)
    except DatasetError:
        if head[_MAGIC] == b"DICM":
            return False  # storing it will name the fault
        if head.startswith(_COMPRESSED):
            raise _NotAnInstanceError("a compressed file; unpack it first") from None
        raise _NotAnInstanceError("not a DICOM file" if head else "an empty file") from None
    if header.sop_class_uid == MediaStorageDirectoryStorage:
        raise _NotAnInstanceError("a DICOMDIR, which only lists other files")
    return bool(header.private)
