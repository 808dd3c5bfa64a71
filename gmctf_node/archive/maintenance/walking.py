"""Find the files below some paths, whatever else people keep there."""

import os
import re
import stat
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from gmctf_node.archive.corrections import record_file
from gmctf_node.archive.storage.directory import PACKS, SPOOL
from gmctf_node.errors import NodeError

ARCHIVE_NAME = re.compile(r"[0-9a-f]{32}-[0-9a-f]{16}\.dcm")  # of a file that a node wrote


@dataclass(frozen=True)
class Remark:
    """Why a file was left out."""

    path: str
    cause: str


@dataclass
class Listing:
    """What lies below some paths."""

    files: list[Path]
    skipped: list[Remark]
    failed: list[Remark]

    @property
    def data_directories(self) -> list[Path]:
        """Those that any of the files lie in. Their corrections belong to these files too."""
        ours = {path.resolve().parent for path in self.files if ARCHIVE_NAME.fullmatch(path.name)}
        holders = {each for folder in ours for each in (folder, folder.parent)}
        return sorted({folder.parent for folder in holders if folder.name in (SPOOL, PACKS)})


def list_files(paths: Iterable[Path], *, leave_out: Path | None = None) -> Listing:
    """In the order of their names. Links are followed, and nothing is listed twice."""
    listing = Listing([], [], [])
    pending = list(paths)[::-1]
    for path in pending:
        if not os.path.lexists(path):
            raise NodeError(f"{path} does not exist, or cannot be reached by this user")
    seen = set()
    while pending:
        path = pending.pop()
        try:
            real = Path(os.path.realpath(path))
            if real in seen:
                continue
            seen.add(real)
            if leave_out and real.is_relative_to(leave_out):
                listing.skipped.append(Remark(str(path), "it is part of this archive"))
            else:
                pending.extend(_look_at(path, listing))
        except OSError as error:
            is_junk = path.name == "lost+found" or isinstance(error, FileNotFoundError)
            remarks = listing.skipped if is_junk else listing.failed
            remarks.append(Remark(str(path), f"cannot be read: {error.strerror}"))
    return listing


def _look_at(path: Path, listing: Listing) -> Iterator[Path]:
    mode = path.stat().st_mode
    if stat.S_ISDIR(mode):
        records = record_file.names_in(path.parent) if path.name == record_file.FOLDER else ()
        yield from sorted(
            (each for each in path.iterdir() if each.name not in records), reverse=True
        )
    elif stat.S_ISREG(mode):
        listing.files.append(path)
    else:
        listing.skipped.append(Remark(str(path), "not an ordinary file"))
