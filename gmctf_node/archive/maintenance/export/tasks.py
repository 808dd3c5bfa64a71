"""What a worker does for an export."""

import filecmp
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from gmctf_node.archive.errors import DamagedError
from gmctf_node.archive.maintenance.export.layout import Item
from gmctf_node.archive.storage import instance_file, stored_file
from gmctf_node.archive.storage.directory import make_directory, sync_directory
from gmctf_node.errors import NodeError
from transfer_syntax import InstanceRecord, Pack, file_header

_GROUPS_KEPT = 4
_Reader = Callable[[int], Iterator[bytes]]


class InTheWayError(NodeError):
    """An export never overwrites."""


def write_instances(wanted: Sequence[tuple[Item, Path]]) -> list[NodeError | None]:
    """For items of one file, each with its target: why it was not written, if it was not."""
    try:
        with _opened(wanted[0][0]) as (records, read):
            return [_write_one(item, target, records, read) for item, target in wanted]
    except DamagedError as error:
        return [error] * len(wanted)


@contextmanager
def _opened(item: Item) -> Iterator[tuple[Sequence[InstanceRecord], _Reader]]:
    if item.member is None:
        with stored_file.reading(), item.path.open("rb") as file:
            record = instance_file.locate(file, item.path).record
        yield [record], lambda _: instance_file.read(item.path, record.digest)
        return
    with stored_file.reading():
        pack = Pack.open(item.path)
    with pack:
        decode_group = functools.lru_cache(_GROUPS_KEPT)(pack.decode_group)
        yield pack.members, lambda index: pack.read(index, decode_group)


def _write_one(
    item: Item, target: Path, records: Sequence[InstanceRecord], read: _Reader
) -> NodeError | None:
    index = item.member or 0
    if [record.digest for record in records[index : index + 1]] != [item.digest]:
        return DamagedError(stored_file.OTHER_CONTENT)
    try:
        _write_file(target, _as_file(records[index], read(index)))
    except (DamagedError, InTheWayError) as error:
        return error
    except OSError as error:
        raise NodeError(f"cannot write {target}: {error.strerror}") from None
    return None


def _as_file(record: InstanceRecord, data_set: Iterator[bytes]) -> Iterator[bytes]:
    yield file_header(record.sop_class_uid, record.sop_instance_uid, record.transfer_syntax_uid)
    with stored_file.reading():
        yield from data_set


def _write_file(target: Path, chunks: Iterable[bytes]) -> None:
    """Under its name only once it is whole, checked and durable: the study may be deleted next."""
    make_directory(target.parent)
    unfinished = target.with_name(f".{target.stem}.part")
    try:
        unfinished.unlink(missing_ok=True)
        with unfinished.open("xb") as file:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        if not os.path.lexists(target):
            unfinished.rename(target)
            sync_directory(target.parent)
        elif not filecmp.cmp(unfinished, target, shallow=False):
            raise InTheWayError(f"{target} exists and has other content")
    finally:
        unfinished.unlink(missing_ok=True)
