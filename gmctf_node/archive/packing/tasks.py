"""How a worker fills a draft, and proves it. A task changes nothing else, so it may run twice."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import BinaryIO

from gmctf_node.archive.errors import DamagedError, MalformedError
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.storage import instance_file, stored_file
from gmctf_node.archive.storage.directory import SPOOL, Draft, writing
from gmctf_node.archive.storage.faults import reading
from gmctf_node.archive.storage.stored_file import Contents
from transfer_syntax import DatasetError, InstanceFile, Pack, PackError, SequencePlan, write_pack
from transfer_syntax.dataset.streams import FileSpan, chunks_of


def pack_sequence(
    root: Path,
    plan: SequencePlan,
    sources: list[StoredInstance],
    draft: Path,
    profile: str,
    threads: int,
) -> Contents:
    """Write the pack, then prove from the file each instance's SHA-256 and each preview's bound."""
    with ExitStack() as stack, filling(draft) as out:
        located = _locate(root, sources, stack)
        try:
            write_pack(plan, located, out, profile, threads=threads)
        except (DatasetError, PackError) as error:
            raise MalformedError(str(error)) from error
    with reading(draft), Pack.open(draft) as pack:
        if sorted(record.digest for record in pack.members) != sorted(s.digest for s in sources):
            raise DamagedError("the new pack does not list the instances it was made from")
        pack.check(deep=True, threads=threads)
        return stored_file.of_pack(pack, stored_file.STORED_LIMITS)


def keep_whole(root: Path, source: StoredInstance, draft: Path) -> Contents:
    """Copy one instance into a file of its own, and read that again."""
    with ExitStack() as stack, filling(draft) as out:
        located = _locate(root, [source], stack)[source.digest]
        file = stack.enter_context(located.path.open("rb"))
        data = FileSpan(file.fileno(), located.offset, located.record.size)
        instance_file.write(out, located.record, chunks_of(data))
    return verified(draft, source.digest)


@contextmanager
def filling(draft: Path) -> Iterator[BinaryIO]:
    with writing(), draft.open("r+b") as out:
        out.truncate()  # a worker that died may have begun it
        yield out


def verified(draft: Path, digest: str) -> Contents:
    """What a file of one instance holds, read back from the disk."""
    held = stored_file.of_file(draft)
    if held.damage or held.members[0].record.digest != digest:
        raise DamagedError(f"the new file does not give back its instance: {held.damage}")
    return held


def _locate(root: Path, sources: list[StoredInstance], stack: ExitStack) -> dict[str, InstanceFile]:
    """Every source as a stretch of a file; those in packs are decoded into a scratch file."""
    located, scratch = {}, None
    in_place_order = sorted(sources, key=attrgetter("path", "member"))
    for name, neighbours in groupby(in_place_order, key=attrgetter("path")):
        path, run = root / name, list(neighbours)
        if run[0].file_kind != FileKind.PACK:
            with reading(path), path.open("rb") as file:
                located[run[0].digest] = instance_file.locate(file, path)
            continue
        scratch = scratch or stack.enter_context(Draft(root, SPOOL))
        with reading(path), Pack.open(path) as pack:
            for source in run:
                record = pack.members[source.member]
                located[source.digest] = InstanceFile(record, scratch.path, scratch.size)
                for chunk in pack.read(source.member):
                    with writing():
                        scratch.write(chunk)
    return located
