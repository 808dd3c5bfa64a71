"""A worker's first look at a study's files: what each holds, and whether a pack can take it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import codec
from gmctf_node.archive.errors import ArchiveError
from gmctf_node.archive.model import FileKind
from gmctf_node.archive.storage import instance_file
from gmctf_node.archive.storage.faults import reading
from transfer_syntax import (
    DatasetError,
    Facts,
    InstanceRecord,
    Pack,
    SequencePlan,
    read_facts,
    scan,
)
from transfer_syntax.dataset.encoding import Buffer
from transfer_syntax.dataset.parser import STORED_LIMITS
from transfer_syntax.jpeg.pixel_data import rebuild_obstacle
from transfer_syntax.pack.members import stored_header
from transfer_syntax.pack.threads import in_order
from transfer_syntax.pixel_format import TOO_LARGE, layout_obstacle, pixel_layout
from transfer_syntax.uids import REBUILT_SYNTAXES

_MALFORMED = "a malformed data set"


@dataclass(frozen=True)
class Finding:
    """What planning needs to know of one instance."""

    facts: Facts
    kept_whole: str | None = None
    """Why no pack can take it."""
    packed_as: tuple[SequencePlan, str] | None = None
    """The plan and profile of its pack, unless the codec has since got a newer stream."""


def survey(
    root: Path, files: Sequence[tuple[str, str]], threads: int
) -> dict[str, list[Finding] | ArchiveError]:
    """For each file (path and kind) its instances, or why it cannot be read."""
    findings: dict[str, list[Finding] | ArchiveError] = {}
    for name, kind in files:
        path = root / name
        try:
            with reading(path):
                is_pack = kind == FileKind.PACK
                findings[name] = _in_pack(path) if is_pack else [in_file(path, threads)]
        except ArchiveError as error:
            findings[name] = error
    return findings


def in_file(path: Path, threads: int = 1) -> Finding:
    located = instance_file.check(path)
    record = located.record
    with path.open("rb") as file:
        data: Buffer = instance_file.span(file.fileno(), located.offset)
        # `read_facts` would try the frames too, but on one core and without giving the reason.
        if record.transfer_syntax_uid in REBUILT_SYNTAXES and (
            layout := pixel_layout(
                record, scan(data, record.transfer_syntax_uid, STORED_LIMITS), data
            )
        ):
            on_threads = partial(in_order, threads=min(threads, layout.frame_count))
            if obstacle := rebuild_obstacle(data, layout, on_threads):
                return Finding(Facts(record), obstacle)
            data = stored_header(layout, data)
        return _finding(record, data)


def _in_pack(path: Path) -> list[Finding]:
    with Pack.open(path) as pack:
        pack.check(deep=False)
        is_current = pack.version >= codec.stream_version(pack.profile)
        packed_as = (pack.plan, pack.profile) if is_current else None
        return [
            _finding(record, pack.header(index), packed_as)
            for index, record in enumerate(pack.members)
        ]


def _finding(
    record: InstanceRecord, data: Buffer, packed_as: tuple[SequencePlan, str] | None = None
) -> Finding:
    facts = read_facts(record, data)
    return Finding(facts, None if facts.layout else _why_whole(record, data), packed_as)


def _why_whole(record: InstanceRecord, data: Buffer) -> str:
    try:
        found = scan(data, record.transfer_syntax_uid, STORED_LIMITS)
    except DatasetError:
        return _MALFORMED
    otherwise = _MALFORMED if pixel_layout(record, found, data) else TOO_LARGE
    return layout_obstacle(record, found, len(data)) or otherwise
