"""The one step at which instances move: from their old files to verified new ones, all at once."""

import hashlib
from collections.abc import Mapping, Sequence

from sqlalchemy import Connection, select, update

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import ConversionError, UnavailableError
from gmctf_node.archive.index import catalog, lookup
from gmctf_node.archive.index.schema import files, instances
from gmctf_node.archive.ingest.admission import add_file
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.storage.directory import Draft, withdrawn_on_refusal, writing
from gmctf_node.archive.storage.stored_file import Contents
from transfer_syntax import InstanceRecord


class OvertakenError(UnavailableError):
    """An instance was deleted, repaired or packed by someone else meanwhile."""


def switch(
    context: ArchiveContext,
    sources: Sequence[StoredInstance],
    written: Sequence[tuple[Draft, Contents]],
    kept_whole: Mapping[str, str] | None = None,
) -> None:
    """`kept_whole` says, by digest, why instances are in no pack."""
    source_of = {source.digest: source for source in sources}
    names = {sources[0].study_instance_uid, *(source.sop_instance_uid for source in sources)}
    with withdrawn_on_refusal(*(draft for draft, _ in written)):
        with writing():
            paths = [draft.publish(_name(held)) for draft, held in written]
        with context.database.write(*names) as connection:
            for source in sources:
                if lookup.by_content(connection, source.sop_instance_uid, source.digest) != source:
                    raise OvertakenError("the study changed while it was being packed")
            for path, (_, held) in zip(paths, written, strict=True):
                file_id = add_file(connection, path, held)
                for index, member in enumerate(held.members):
                    record = member.record
                    source = source_of.get(record.digest) or _unpacked_from(
                        connection, record, source_of
                    )
                    catalog.relocate(connection, source, record, file_id, index)
                catalog.add_previews(connection, held.previews, file_id)
            catalog.release(connection, {source.file_id for source in sources})
            note_kept_whole(connection, sources, kept_whole or {})


def note_kept_whole(
    connection: Connection, sources: Sequence[StoredInstance], reasons: Mapping[str, str]
) -> None:
    for source in sources:
        if source.digest in reasons:
            its_file = select(instances.c.file_id).where(instances.c.id == source.id)
            is_its = files.c.id == its_file.scalar_subquery(), files.c.kind == FileKind.WHOLE
            connection.execute(
                update(files).where(*is_its).values(kept_whole=reasons[source.digest])
            )


def _unpacked_from(
    connection: Connection, record: InstanceRecord, source_of: Mapping[str, StoredInstance]
) -> StoredInstance:
    if record.digest in catalog.known_digests(connection, record.sop_instance_uid):
        raise ConversionError("unpacked, it would be a second copy of another version")
    return source_of[record.received_digest]


def _name(held: Contents) -> str:
    return hashlib.sha256("".join(m.record.digest for m in held.members).encode()).hexdigest()
