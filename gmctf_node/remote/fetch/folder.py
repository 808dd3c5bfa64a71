"""The output folder, and what one study keeps in it between runs.

    <layer>/<name>.dcm                        the results; a file appears whole or not at all
    .gmctf-fetch/<study>/journal              a line per result: its path and checksums
    .gmctf-fetch/<study>/<pack UID>.pack      the leading bytes of a pack

None of this is trusted: a result counts as held once it has been read against its checksums.
"""

import fcntl
import hashlib
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Set
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple, Self

from gmctf_node.errors import NodeError
from gmctf_node.layered.request import Layer

STATE_FOLDER = ".gmctf-fetch"
_PLAIN_UID = re.compile(r"[0-9][0-9.]{0,63}")
_JOURNAL_LINE = re.compile(r"([a-z]+)/([0-9a-f][0-9a-f.]{0,63}\.dcm) (\d{1,4}) (\d{1,10}) (\w{64})")
_PACK_SUFFIX, _DRAFT_SUFFIX = ".pack", ".tmp"


class FolderError(NodeError):
    """The output folder cannot be used."""


class _Checksums(NamedTuple):
    meta_size: int
    meta_crc: int
    digest: str
    """SHA-256 of the data set, as the archive has it."""


def is_plain_uid(uid: str) -> bool:
    return _PLAIN_UID.fullmatch(uid) is not None


def file_name(uid: str) -> str:
    """The server chooses the UID, so any but digits and dots is hashed."""
    return f"{uid if is_plain_uid(uid) else _hashed(uid)}.dcm"


class StudyFolder:
    """One layer of one study. Entering the context locks out other fetches of that study."""

    def __init__(self, out: Path, study_uid: str, layer: Layer) -> None:
        self.study_uid, self.layer = study_uid, layer
        self.results = out / layer
        self.held: dict[str, str] = {}
        """By file name, the digests of the results that are known to be intact."""
        self.written: set[str] = set()
        self._state = out / STATE_FOLDER / _hashed(study_uid)[:32]

    def __enter__(self) -> Self:
        with self._writing():
            self.results.parent.mkdir(parents=True, exist_ok=True)
            for private in (self._state.parent, self._state):
                private.mkdir(mode=0o700, exist_ok=True)
            self._journal = (self._state / "journal").open("a+b", buffering=0)
        try:
            with self._writing():
                self._lock()
                self._take_stock()
        except BaseException:
            self._journal.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._journal.close()

    def require_space(self, size: int) -> None:
        if size > (free := shutil.disk_usage(self._state).free):
            raise FolderError(f"{self.results.parent} has {free} bytes free and needs {size}")

    def held_packs(self) -> dict[str, int]:
        with self._writing():
            packs = self._state.glob(f"*{_PACK_SUFFIX}")
            return {pack.stem: pack.stat().st_size for pack in packs if is_plain_uid(pack.stem)}

    def pack_path(self, uid: str) -> Path:
        assert is_plain_uid(uid)
        return self._state / f"{uid}{_PACK_SUFFIX}"

    def extend_pack(self, uid: str, offset: int, chunks: Iterable[bytes]) -> None:
        """Each chunk is written as it comes, so that a broken link loses none."""
        with self._writing():
            self.pack_path(uid).touch(0o600)
            with self.pack_path(uid).open("r+b") as pack:
                pack.seek(offset)
                for chunk in chunks:
                    pack.write(chunk)
                    pack.flush()

    def remove_packs(self, uids: Iterable[str]) -> None:
        with self._writing():
            for uid in uids:
                self.pack_path(uid).unlink(missing_ok=True)

    def add(
        self,
        name: str,
        meta: bytes,
        chunks: Iterable[bytes],
        check: Callable[[BinaryIO, str], None],
    ) -> None:
        """Write a result, unless `check` of the finished file and its digest raises."""
        with self._writing(), self._draft() as (file, path):
            digest = hashlib.sha256()
            file.write(meta)
            for chunk in chunks:
                digest.update(chunk)
                file.write(chunk)
            file.flush()
            check(file, digest.hexdigest())
            os.fsync(file.fileno())
            line = f"\n{self.layer}/{name} {len(meta)} {zlib.crc32(meta)} {digest.hexdigest()}"
            self._journal.write(line.encode())
            self.results.mkdir(exist_ok=True)
            path.replace(self.results / name)
        self.held[name] = digest.hexdigest()
        self.written.add(name)

    def keep_only(self, names: Set[str]) -> None:
        """Remove the other results that earlier runs wrote for this study and layer."""
        with self._writing():
            for name in self.held.keys() - names:
                (self.results / name).unlink(missing_ok=True)
                del self.held[name]

    def _lock(self) -> None:
        try:
            fcntl.flock(self._journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FolderError(
                f"another fetch of this study is writing to {self.results.parent}"
            ) from None

    def _take_stock(self) -> None:
        for draft in self._state.glob(f"*{_DRAFT_SUFFIX}"):
            draft.unlink()
        self._journal.seek(0)
        journaled = {
            match[2]: _Checksums(int(match[3]), int(match[4]), match[5])
            for line in self._journal.readall().decode("latin_1").split("\n")
            if (match := _JOURNAL_LINE.fullmatch(line)) and match[1] == self.layer
        }
        for name, checksums in journaled.items():
            with suppress(OSError):
                if _checksums_of(self.results / name, checksums.meta_size) == checksums:
                    self.held[name] = checksums.digest

    @contextmanager
    def _draft(self) -> Iterator[tuple[BinaryIO, Path]]:
        descriptor, name = tempfile.mkstemp(_DRAFT_SUFFIX, dir=self._state)
        try:
            with os.fdopen(descriptor, "w+b") as file:
                yield file, Path(name)
        finally:
            Path(name).unlink(missing_ok=True)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise FolderError(f"cannot write to {self.results.parent}: {error.strerror}") from None


def _checksums_of(path: Path, meta_size: int) -> _Checksums:
    with path.open("rb") as file:
        meta_crc = zlib.crc32(file.read(meta_size))
        return _Checksums(meta_size, meta_crc, hashlib.file_digest(file, "sha256").hexdigest())


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
