"""What a packing worker does. It only reads the archive's files and fills drafts it is given."""

import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from pydicom.uid import ExplicitVRLittleEndian

from gmctf_node.archive.errors import DamagedError, MalformedError
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.storage import instance_file, stored_file
from gmctf_node.archive.storage.directory import SPOOL, Draft, writing
from gmctf_node.archive.storage.stored_file import Contents, reading
from transfer_syntax import (
    DatasetError,
    Facts,
    InstanceFile,
    InstanceRecord,
    Pack,
    PackError,
    SequencePlan,
    TranscodeError,
    group,
    read_facts,
    transcode,
    write_pack,
)

_GROUPS_KEPT = 4


def survey(root: Path, files: Sequence[tuple[str, str]]) -> dict[str, list[Facts] | DamagedError]:
    """For each file (path and kind), what grouping needs of its instances, or its damage."""
    findings: dict[str, list[Facts] | DamagedError] = {}
    for name, kind in files:
        try:
            with reading():
                findings[name] = (_pack_facts if kind == FileKind.PACK else _file_facts)(
                    root / name
                )
        except DamagedError as error:
            findings[name] = error
    return findings


def pack_sequence(
    root: Path,
    plan: SequencePlan,
    sources: list[StoredInstance],
    draft: Path,
    profile: str,
) -> Contents:
    """Write the pack, then decode it from the file and compare every instance's SHA-256."""
    with ExitStack() as stack, writing():
        located = _locate(root, sources, stack)
        with draft.open("r+b") as out:
            try:
                write_pack(plan, located, out, profile)
            except (DatasetError, PackError) as error:
                raise MalformedError(str(error)) from error
    with reading(), Pack.open(draft) as pack:
        if sorted(record.digest for record in pack.members) != sorted(s.digest for s in sources):
            raise DamagedError("the new pack does not list the instances it was made from")
        decode_group = functools.lru_cache(_GROUPS_KEPT)(pack.decode_group)
        pack.check(deep=False)
        for index, record in enumerate(pack.members):
            _compare(pack.read(index, decode_group), record)
        return stored_file.of_pack(pack, stored_file.STORED_LIMITS)


def keep_whole(root: Path, record: InstanceRecord, source: StoredInstance, draft: Path) -> Contents:
    """Copy one instance into a file of its own, and read that again."""
    with ExitStack() as stack, writing(), draft.open("r+b") as out:
        located = _locate(root, [source], stack)[source.digest]
        instance_file.write(out, record, _chunks(located))
    return _verified(draft, source.digest)


def unpack(root: Path, source: StoredInstance, draft: Path) -> Contents | None:
    """Decompress a losslessly compressed instance; None if the codec could not take it then."""
    path, syntax = root / source.path, source.transfer_syntax_uid
    with reading():
        original = instance_file.check(path).record
    record = replace(original, transfer_syntax_uid=str(ExplicitVRLittleEndian))
    chunks = transcode(instance_file.read(path, source.digest), syntax, record.transfer_syntax_uid)
    try:
        with writing(), draft.open("r+b") as out:
            record = instance_file.write(out, record, chunks)
    except (TranscodeError, DatasetError):
        return None
    return None if group(_file_facts(draft)).whole else _verified(draft, record.digest)


def _file_facts(path: Path) -> list[Facts]:
    located = instance_file.check(path)
    with path.open("rb") as file:
        return [read_facts(located.record, instance_file.mapped(file.fileno(), located.offset))]


def _pack_facts(path: Path) -> list[Facts]:
    with Pack.open(path) as pack:
        pack.check(deep=False)
        return [read_facts(record, pack.header(index)) for index, record in enumerate(pack.members)]


def _locate(root: Path, sources: list[StoredInstance], stack: ExitStack) -> dict[str, InstanceFile]:
    """Every source as a stretch of a file; those in packs are decoded into a scratch file."""
    located, scratch = {}, None
    for name, neighbours in groupby(sorted(sources, key=_place), key=lambda source: source.path):
        run = list(neighbours)
        if run[0].file_kind != FileKind.PACK:
            with (root / name).open("rb") as file:
                located[run[0].digest] = instance_file.locate(file, root / name)
            continue
        scratch = scratch or stack.enter_context(Draft(root, SPOOL))
        with Pack.open(root / name) as pack:
            decode_group = functools.lru_cache(_GROUPS_KEPT)(pack.decode_group)
            for source in run:
                record = pack.members[source.member]
                located[source.digest] = InstanceFile(record, scratch.path, scratch.size)
                _drain(pack.read(source.member, decode_group), scratch.write)
    return located


def _place(source: StoredInstance) -> tuple[str, int]:
    return source.path, source.member


def _chunks(located: InstanceFile) -> Iterator[bytes]:
    with located.path.open("rb") as file:
        file.seek(located.offset)
        for done in range(0, located.record.size, instance_file.CHUNK_SIZE):
            yield file.read(min(instance_file.CHUNK_SIZE, located.record.size - done))


def _drain(chunks: Iterator[bytes], sink: Callable[[bytes], None]) -> None:
    for chunk in chunks:
        sink(chunk)


def _compare(chunks: Iterator[bytes], record: InstanceRecord) -> None:
    digest = hashlib.sha256()
    _drain(chunks, digest.update)
    if digest.hexdigest() != record.digest:
        raise DamagedError(f"the new pack does not give back {record.sop_instance_uid}")


def _verified(draft: Path, digest: str) -> Contents:
    held = stored_file.of_file(draft)
    if held.damage or held.members[0].record.digest != digest:
        raise DamagedError(f"the new file does not give back its instance: {held.damage}")
    return held
