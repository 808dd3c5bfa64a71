"""Find what to export in bare packs or a whole data directory. They are only read.

A throw-away index decides, by the archive's own rules, what is served, whose it is and how it
was corrected.
"""

import re
from collections import defaultdict
from collections.abc import Collection
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy import Connection

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.corrections import ledger
from gmctf_node.archive.errors import ArchiveError
from gmctf_node.archive.index import catalog, lookup
from gmctf_node.archive.index.database import Database
from gmctf_node.archive.maintenance.export.writer import Exporter, ExportReport, Failure
from gmctf_node.archive.maintenance.walking import ARCHIVE_NAME, Listing, Remark, list_files
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.storage import stored_file
from gmctf_node.archive.storage.directory import DRAFT_SUFFIX, INDEX
from gmctf_node.archive.storage.faults import reading
from gmctf_node.archive.storage.stored_file import Contents
from gmctf_node.archive.workers.pool import WorkerPool
from gmctf_node.errors import NodeError
from gmctf_node.progress import Progress
from gmctf_node.settings import Settings
from transfer_syntax import PACK_SOP_CLASS_UID, DatasetError, read_file_header

_HOUSEKEEPING = re.compile(r"index\..*|lock(\..*)?|deleted|backup\.json")
_META_BYTES = 4096
_Spares = dict[int, list[StoredInstance]]  # further copies, by the ID of the instance


def export_files(
    settings: Settings,
    workers: WorkerPool,
    paths: Collection[Path],
    exporter: Exporter,
    study_uids: Collection[str] = (),
) -> ExportReport:
    """Of `settings`, the audit file, the cache and the choice between duplicates are used."""
    listing = list_files(paths)
    with TemporaryDirectory() as scratch, closing(Database(Path(scratch) / INDEX)) as index:
        index.migrate()
        elsewhere = settings.model_copy(update={"data_dir": Path(scratch)})
        context = ArchiveContext(elsewhere, index, workers)
        spares = _fill_index(context, listing, exporter.progress)
        with index.read() as connection:
            found = lookup.stored(connection)
        if absent := set(study_uids).difference(each.study_instance_uid for each in found):
            raise NodeError(f"no readable file there holds the study {min(absent)!r}")
        if not found and not listing.failed:
            raise NodeError("found no pack and no file of a data directory there")
        wanted = [each for each in found if not study_uids or each.study_instance_uid in study_uids]
        report = exporter.write(context, wanted, spares)
    report.skipped = listing.skipped
    report.failed += (Failure(remark.path, remark.cause) for remark in listing.failed)
    return report


def _fill_index(context: ArchiveContext, listing: Listing, progress: Progress) -> _Spares:
    """Adds what cannot be used to the listing."""
    spares: _Spares = defaultdict(list)
    with context.database.write() as connection:
        for root in listing.data_directories:
            try:
                ledger.enter(connection, root)
            except ArchiveError as error:
                listing.failed.append(Remark(str(root), f"a correction is not applied: {error}"))
        for done, path in enumerate(listing.files):
            progress(done, len(listing.files))
            if held := _contents(path, listing):
                name = str(path.absolute())
                if not name.isprintable():  # the index takes only text
                    (context.directory / (name := f"link-{done}")).symlink_to(path.absolute())
                _add(connection, name, held, spares, context.serves_latest)
    return spares


def _add(connection: Connection, name: str, held: Contents, spares: _Spares, latest: bool) -> None:
    kind = FileKind.PACK if held.profile else FileKind.WHOLE
    file_id = catalog.add_file(connection, name, kind, held.size, held.received_at)
    for number, member in enumerate(held.members):
        record, uid = member.record, member.record.sop_instance_uid
        if first := lookup.by_content(connection, uid, record.received_digest):
            spare = replace(first, path=name, file_kind=kind, member=number, digest=record.digest)
            syntax = record.transfer_syntax_uid  # one of the two may have been unpacked
            spares[first.id].append(replace(spare, size=record.size, transfer_syntax_uid=syntax))
        else:
            catalog.add_instance(connection, record, member.description, file_id, number)
            catalog.choose_served(connection, uid, latest)


def _contents(path: Path, listing: Listing) -> Contents | None:
    try:
        if _claims_to_be_ours(path):
            return stored_file.headers_of(path)
        if not _HOUSEKEEPING.fullmatch(path.name):
            listing.skipped.append(Remark(str(path), "not a pack or a stored instance"))
    except ArchiveError as error:
        listing.failed.append(Remark(str(path), str(error)))
    return None


def _claims_to_be_ours(path: Path) -> bool:
    """By its name or its file meta, so that damage to either is reported and not passed over."""
    if path.suffix == DRAFT_SUFFIX:
        return False
    if ARCHIVE_NAME.fullmatch(path.name):
        return True
    with reading(path), path.open("rb") as file:
        start = file.read(_META_BYTES)
    try:
        header = read_file_header(start)
    except DatasetError:
        return False
    return bool(header.private) or header.sop_class_uid == PACK_SOP_CLASS_UID
