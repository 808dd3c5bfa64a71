"""Write an instance that the server sent, checked to be what was asked for."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import transfer_syntax
from gmctf_node.layered.answer import Single
from gmctf_node.layered.request import Layer
from gmctf_node.remote.fetch.folder import StudyFolder, file_name
from transfer_syntax import (
    DatasetError,
    Scan,
    TranscodeError,
    file_header,
    read_file_header,
    scan,
)
from transfer_syntax.dataset import tags
from transfer_syntax.dataset.encoding import EXPLICIT_LITTLE_ENDIAN
from transfer_syntax.dataset.streams import FileSpan

MAX_INSTANCE_BYTES = 2**32


class UnusableError(Exception):
    """An instance or a pack fails a check. The message says which."""


def is_held(folder: StudyFolder, instance: Single) -> bool:
    digest = folder.held.get(file_name(instance.sop_instance_uid))
    return digest is not None and instance.digest in ("", digest)


def write_instance(folder: StudyFolder, instance: Single, chunks: Iterable[bytes]) -> None:
    """`chunks` is the data set in `instance.transfer_syntax_uid`."""
    syntax, chunks = instance.transfer_syntax_uid, _bounded(chunks, instance.size)
    if folder.layer is Layer.PREVIEW and syntax != EXPLICIT_LITTLE_ENDIAN:
        # So that a preview's file is the same, whichever way it came.
        chunks = _bounded(transfer_syntax.transcode(chunks, syntax, EXPLICIT_LITTLE_ENDIAN), 0)
        instance = instance._replace(transfer_syntax_uid=EXPLICIT_LITTLE_ENDIAN)
    name = file_name(instance.sop_instance_uid)
    uids = instance.sop_class_uid, instance.sop_instance_uid, instance.transfer_syntax_uid
    if not all(0 < len(uid) <= 64 and uid.isascii() and uid.isprintable() for uid in uids):
        raise UnusableError("a UID that names an instance is empty, too long or not text")

    def check(file: BinaryIO, digest: str) -> None:
        if instance.digest not in ("", digest):
            raise UnusableError("an instance fails its SHA-256")
        _check_identity(folder, instance, _scanned(file))
        if _is_of_another_study(folder.results / name, folder.study_uid):
            raise UnusableError(f"{folder.results / name} exists and belongs to another study")

    try:
        folder.add(name, file_header(*uids), chunks, check)
    except (DatasetError, TranscodeError) as error:
        raise UnusableError(f"an instance is malformed: {error}") from None


def _bounded(chunks: Iterable[bytes], announced: int) -> Iterator[bytes]:
    room = announced or MAX_INSTANCE_BYTES
    for chunk in chunks:
        if (room := room - len(chunk)) < 0:
            raise UnusableError("an instance is larger than announced, or than 4 GiB")
        yield chunk


def _check_identity(folder: StudyFolder, instance: Single, found: Scan) -> None:
    if found.text(tags.STUDY_INSTANCE_UID) != folder.study_uid:
        raise UnusableError("an instance belongs to another study")
    uids = found.text(tags.SOP_CLASS_UID), found.text(tags.SOP_INSTANCE_UID)
    if uids != (instance.sop_class_uid, instance.sop_instance_uid):
        raise UnusableError("an instance is not the one it was announced as")
    if found.is_preview and folder.layer is Layer.LOSSLESS:
        raise UnusableError("the server sent a preview in place of an original")
    if not found.is_preview and folder.layer is not Layer.LOSSLESS:
        raise UnusableError("a preview is not marked as one")


def _is_of_another_study(path: Path, study_uid: str) -> bool:
    with suppress(OSError, DatasetError), path.open("rb") as file:
        return _scanned(file).text(tags.STUDY_INSTANCE_UID) not in ("", study_uid)
    return False


def _scanned(file: BinaryIO) -> Scan:
    size = file.seek(0, 2)
    meta = read_file_header(FileSpan(file.fileno(), 0, size))
    data_set = FileSpan(file.fileno(), meta.offset, size - meta.offset)
    return scan(data_set, meta.transfer_syntax_uid)
