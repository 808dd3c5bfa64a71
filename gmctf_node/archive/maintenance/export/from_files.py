"""Export from bare packs or a whole data directory. They are only read, and no index is used."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from gmctf_node.archive.errors import ArchiveError
from gmctf_node.archive.maintenance.export import writer
from gmctf_node.archive.maintenance.export.layout import Item
from gmctf_node.archive.maintenance.export.writer import ExportReport, Failure, Progress
from gmctf_node.archive.maintenance.walking import ARCHIVE_NAME, Listing, Remark, list_files
from gmctf_node.archive.model import Caller
from gmctf_node.archive.monitoring.audit import AuditLog
from gmctf_node.archive.storage import stored_file
from gmctf_node.archive.storage.directory import DRAFT_SUFFIX
from gmctf_node.archive.workers.pool import WorkerPool
from gmctf_node.errors import NodeError
from gmctf_node.settings import Settings
from transfer_syntax import PACK_SOP_CLASS_UID, DatasetError, read_file_header

_HOUSEKEEPING = re.compile(r"index\..*|lock|deleted|backup\.json")
_META_BYTES = 4096
_Arrival = tuple[int, str]  # time and digest: the first under a UID is the one served


def export_files(
    settings: Settings,
    workers: WorkerPool,
    paths: Collection[Path],
    out: Path,
    caller: Caller,
    study_uids: Collection[str] = (),
    progress: Progress = lambda done, total: None,
) -> ExportReport:
    """Of `settings`, only the audit file and the choice between duplicates are used."""
    writer.refuse_data_directory(out)
    listing = list_files(paths)
    places = _survey(listing, progress)
    for uid in study_uids:
        if not any(found[0].study_uid == uid for found in places.values()):
            raise NodeError(f"no readable file there holds the study {uid!r}")
    if not places and not listing.failed:
        raise NodeError("found no pack and no file of a data directory there")
    marked = _with_served_marks(places, settings.storage.serve_duplicate == "latest")
    items = [first for first, *_ in marked if not study_uids or first.study_uid in study_uids]
    next_copy = dict(pair for copies in marked for pair in pairwise(copies))
    uids = (item.study_uid for item in items)
    AuditLog(settings.log.audit_file).record(
        "export", caller, uids, instances=len(items), destination=str(out)
    )
    report = writer.write_all(items, lambda item, _: next_copy.get(item), out, workers, progress)
    report.skipped = listing.skipped
    report.failed += (Failure(remark.path, remark.cause) for remark in listing.failed)
    return report


def _survey(listing: Listing, progress: Progress) -> dict[_Arrival, list[Item]]:
    """Every place at which each instance lies; adds what cannot be used to the listing."""
    places: dict[str, list[Item]] = defaultdict(list)
    arrived_at: dict[str, int] = {}
    for done, path in enumerate(listing.files):
        progress(done, len(listing.files))
        try:
            if not _claims_to_be_ours(path):
                if not _HOUSEKEEPING.fullmatch(path.name):
                    listing.skipped.append(Remark(str(path), "not a pack or a stored instance"))
                continue
            held = stored_file.of_file(path)
        except ArchiveError as error:
            listing.failed.append(Remark(str(path), str(error)))
            continue
        for index, member in enumerate(held.members):
            record, described = member.record, member.description
            names = described.patient_key, described.study_uid, described.series_uid
            place = path.absolute(), index if held.profile else None
            item = Item(*names, record.sop_instance_uid, record.digest, True, *place)
            places[record.received_digest].append(item)
            arrived_at.setdefault(record.received_digest, record.received_at)
    return {(arrived_at[digest], digest): found for digest, found in places.items()}


def _claims_to_be_ours(path: Path) -> bool:
    """By its name or its file meta, so that damage to either is reported and not passed over."""
    if path.suffix == DRAFT_SUFFIX:
        return False
    if ARCHIVE_NAME.fullmatch(path.name):
        return True
    with stored_file.reading(), path.open("rb") as file:
        start = file.read(_META_BYTES)
    try:
        header = read_file_header(start)
    except DatasetError:
        return False
    return bool(header.private) or header.sop_class_uid == PACK_SOP_CLASS_UID


def _with_served_marks(places: dict[_Arrival, list[Item]], latest: bool) -> list[list[Item]]:
    taken = set()
    marked = []
    for arrival in sorted(places, reverse=latest):
        uid = places[arrival][0].sop_instance_uid
        marked.append([replace(item, served=uid not in taken) for item in places[arrival]])
        taken.add(uid)
    return marked
