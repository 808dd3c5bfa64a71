"""Export studies through the index, whether or not the node is running."""

from dataclasses import replace
from pathlib import Path

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import DamagedError
from gmctf_node.archive.index import lookup
from gmctf_node.archive.index.schema import studies
from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.archive.maintenance.export import writer
from gmctf_node.archive.maintenance.export.layout import Item
from gmctf_node.archive.maintenance.export.writer import ExportReport, Progress
from gmctf_node.archive.maintenance.selection import require_studies
from gmctf_node.archive.model import Caller, FileKind, StoredInstance


def export_studies(
    archive: Archive,
    choice: StudyChoice,
    out: Path,
    caller: Caller,
    progress: Progress = lambda done, total: None,
) -> ExportReport:
    context = archive.context
    writer.refuse_data_directory(out)
    with context.database.read() as connection:
        items = [
            _item(context, study.patient_key, instance)
            for study in require_studies(connection, choice)
            for instance in lookup.stored(connection, studies.c.id == study.id)
        ]
    uids = (item.study_uid for item in items)
    archive.audit.record("export", caller, uids, instances=len(items), destination=str(out))
    noted = set()

    def elsewhere(item: Item, error: DamagedError) -> Item | None:
        with context.database.read() as connection:
            instance = lookup.by_content(connection, item.sop_instance_uid, item.digest)
        if instance is None:
            return None
        if context.directory / instance.path != item.path:  # packed or repaired meanwhile
            return replace(_item(context, item.patient_key, instance), served=item.served)
        if instance.path not in noted:
            noted.add(instance.path)
            context.note_damage(instance.path, str(error))
        return None

    return writer.write_all(items, elsewhere, out, context.decoders, progress)


def _item(context: ArchiveContext, patient_key: str, instance: StoredInstance) -> Item:
    return Item(
        patient_key,
        instance.study_instance_uid,
        instance.series_instance_uid,
        instance.sop_instance_uid,
        instance.digest,
        instance.served,
        context.directory / instance.path,
        instance.member if instance.file_kind == FileKind.PACK else None,
    )
