"""Move instances out of a pack and back into the spool, so that the pack can be removed."""

import contextlib
from collections import deque
from collections.abc import Collection, Iterable
from itertools import groupby

from sqlalchemy import Connection

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import DamagedError
from gmctf_node.archive.index import catalog, lookup
from gmctf_node.archive.index.schema import files, studies
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.packing.switch import switch
from gmctf_node.archive.reading.group_cache import GroupCache, read_member
from gmctf_node.archive.reading.retrieval import Retrieval
from gmctf_node.archive.storage import instance_file, stored_file
from gmctf_node.archive.storage.directory import SPOOL, writing
from gmctf_node.archive.storage.faults import OTHER_CONTENT, reading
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
    packed = lookup.stored(connection, *in_packs, catalog.IS_ORIGINAL)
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
    with Retrieval(context, GroupCache(context.decoders), held, lambda _: None) as reader:
        for instance in held:
            try:
                deque(reader.read(instance, instance.transfer_syntax_uid), maxlen=0)
            except DamagedError:
                unreadable.append(instance)
    return unreadable


def evacuate(context: ArchiveContext, packed: Iterable[StoredInstance]) -> None:
    groups = GroupCache(context.decoders)
    for name, neighbours in groupby(packed, key=lambda instance: instance.path):
        try:
            with reading(context.directory / name), Pack.open(context.directory / name) as pack:
                for instance in neighbours:
                    _move_to_spool(context, groups, pack, instance)
        except DamagedError as error:
            context.note_damage(name, str(error))
            raise DamagedError(
                f"{name} also holds instances that are to stay, and is damaged: {error}"
            ) from None


def _move_to_spool(
    context: ArchiveContext, groups: GroupCache, pack: Pack, instance: StoredInstance
) -> None:
    path = context.directory / instance.path
    chunks = read_member(pack, path, instance.member, False, groups.decoded)
    with context.directory.draft(SPOOL) as draft:
        with writing(), draft.path.open("r+b") as out:
            written = instance_file.write(out, pack.members[instance.member], chunks)
        held = stored_file.of_file(draft.path)
        if held.damage or written.digest != instance.digest:
            raise DamagedError(held.damage or OTHER_CONTENT)
        switch(context, [instance], [(draft, held)])
