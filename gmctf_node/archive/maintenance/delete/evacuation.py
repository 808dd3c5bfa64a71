"""Move instances out of a pack and back into the spool, so that the pack can be removed."""

import contextlib
from collections import deque
from collections.abc import Collection

from sqlalchemy import Connection

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import DamagedError, UnavailableError
from gmctf_node.archive.index import lookup
from gmctf_node.archive.index.schema import IS_ORIGINAL, files, studies
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.packing.switch import switch
from gmctf_node.archive.reading.reader import InstanceReader
from gmctf_node.archive.storage import instance_file, stored_file
from gmctf_node.archive.storage.directory import SPOOL, writing
from gmctf_node.archive.storage.faults import reading
from transfer_syntax import Pack


def packed_with(
    context: ArchiveContext,
    connection: Connection,
    study_uid: str,
    targets: Collection[StoredInstance],
    damaged: Collection[str],
) -> list[StoredInstance]:
    """What must stay, but lies in a `damaged` pack or in one that holds a target.

    That includes a pack out of which a target was repaired, since its bytes are still there.
    """
    in_packs = studies.c.study_instance_uid == study_uid, files.c.kind == FileKind.PACK
    packed = lookup.stored(connection, *in_packs, IS_ORIGINAL)
    spared = [each for each in packed if each not in targets]
    paths = {*damaged, *(each.path for each in targets)}
    digests = {each.digest for each in targets}
    for name in {each.path for each in spared} - paths:
        path = context.directory / name
        # Nothing can be adopted from a pack that does not open.
        with contextlib.suppress(DamagedError), reading(path), Pack.open(path) as pack:
            if any(digests & {record.digest, record.received_digest} for record in pack.members):
                paths.add(name)
    return [each for each in spared if each.path in paths]


def unreadable_among(context: ArchiveContext, held: list[StoredInstance]) -> list[StoredInstance]:
    """Raises if the machine fails, since that says nothing about an instance."""
    unreadable = []
    with InstanceReader(context, held) as reader:
        for instance in held:
            try:
                deque(reader.read_received(instance), maxlen=0)
            except DamagedError:
                unreadable.append(instance)
    return unreadable


def evacuate(context: ArchiveContext, packed: list[StoredInstance]) -> None:
    with InstanceReader(context, packed) as reader:
        for instance in packed:
            try:
                _move_to_spool(context, reader, instance)
            except DamagedError as error:
                raise DamagedError(
                    f"{instance.path} also holds instances that are to stay, "
                    f"and is damaged: {error}"
                ) from None


def _move_to_spool(
    context: ArchiveContext, reader: InstanceReader, instance: StoredInstance
) -> None:
    with context.directory.draft(SPOOL) as draft:
        with writing(), draft.path.open("r+b") as out:
            instance_file.write(out, reader.record(instance), reader.read_received(instance))
        with contextlib.suppress(DamagedError):
            held = stored_file.of_file(draft.path)
            if not held.damage and held.members[0].record.digest == instance.digest:
                switch(context, [instance], [(draft, held)])
                return
    raise UnavailableError("a new file in the spool reads back wrong; check the disk")
