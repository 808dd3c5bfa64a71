"""Move instances out of a pack and back into the spool, so that the pack can be removed."""

import contextlib
from collections.abc import Collection, Iterable
from itertools import groupby

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import DamagedError
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.packing.switch import switch
from gmctf_node.archive.reading.group_cache import GroupCache, read_member
from gmctf_node.archive.storage import instance_file, stored_file
from gmctf_node.archive.storage.directory import SPOOL, writing
from gmctf_node.errors import NodeError
from transfer_syntax import Pack


def shares_a_pack(
    context: ArchiveContext, spared: Iterable[StoredInstance], doomed: Collection[StoredInstance]
) -> list[StoredInstance]:
    """Those of `spared` whose pack holds a doomed instance, even one that was repaired away."""
    paths, digests = {each.path for each in doomed}, {each.digest for each in doomed}
    packed = [each for each in spared if each.file_kind == FileKind.PACK]
    for name in {each.path for each in packed} - paths:
        with (
            contextlib.suppress(DamagedError),  # then nothing can be adopted from it either
            stored_file.reading(),
            Pack.open(context.directory / name) as pack,
        ):
            if any(digests & {record.digest, record.received_digest} for record in pack.members):
                paths.add(name)
    return [each for each in packed if each.path in paths]


def evacuate(context: ArchiveContext, packed: Iterable[StoredInstance]) -> None:
    groups = GroupCache(context.decoders)
    for name, neighbours in groupby(packed, key=lambda instance: instance.path):
        try:
            with stored_file.reading(), Pack.open(context.directory / name) as pack:
                for instance in neighbours:
                    _move_to_spool(context, groups, pack, instance)
        except DamagedError as error:
            context.note_damage(name, str(error))
            raise NodeError(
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
            raise DamagedError(held.damage or stored_file.OTHER_CONTENT)
        switch(context, [instance], [(draft, held)])
