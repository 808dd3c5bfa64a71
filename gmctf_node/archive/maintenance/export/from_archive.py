"""Find what to export through the index, whether or not the node is running."""

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.index import lookup
from gmctf_node.archive.index.schema import studies
from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.archive.maintenance.export.writer import Exporter, ExportReport
from gmctf_node.archive.maintenance.selection import require_studies
from gmctf_node.errors import NodeError


def export_studies(archive: Archive, choice: StudyChoice, exporter: Exporter) -> ExportReport:
    context = archive.context
    context.require_complete_index()
    with context.database.read() as connection:
        instances = [
            instance
            for study in require_studies(connection, choice)
            for instance in lookup.stored(connection, studies.c.id == study.id)
        ]
    if not instances:
        raise NodeError(f"the archive holds no study{'' if choice.is_everything else ' like that'}")
    return exporter.write(context, instances)
