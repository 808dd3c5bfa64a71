import sys
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.cli import choosing, options
from gmctf_node.cli.output import print_json, print_line, progress
from gmctf_node.errors import NodeError

if TYPE_CHECKING:
    from gmctf_node.archive.maintenance.export.writer import ExportReport


@click.command
@click.argument(
    "paths",
    nargs=-1,
    type=options.PATH,
    metavar="[PATH]...",
    help="Packs or data directories to read instead of the archive.",
)
@click.option(
    "--out", required=True, type=options.PATH, metavar="FOLDER", help="Where the files go."
)
@choosing.choice
@choosing.everything
@options.dry_run
@options.settings
@options.json
def command(
    paths: tuple[Path, ...],
    out: Path,
    choice: StudyChoice,
    everything: bool,
    dry_run: bool,
    read_settings: options.ReadSettings,
    as_json: bool,
) -> None:
    """Write studies as ordinary DICOM files."""
    from gmctf_node.archive.archive import Archive
    from gmctf_node.archive.maintenance.account import command_caller
    from gmctf_node.archive.maintenance.export.from_archive import export_studies
    from gmctf_node.archive.maintenance.export.from_files import export_files
    from gmctf_node.archive.maintenance.export.writer import Exporter
    from gmctf_node.archive.workers.pool import WorkerPool

    if paths and choice != StudyChoice(choice.study_uids):
        raise NodeError("that choice needs the archive's index; with PATH use --study")
    if not paths and everything != choice.is_everything:
        raise NodeError("say what to export: --study or another choice, --all, or a PATH to read")
    settings = read_settings()
    with progress("Exporting") as show:
        exporter = Exporter(out.absolute(), command_caller(), dry_run, show)
        if paths:
            with closing(WorkerPool(settings.storage.decode_workers)) as workers:
                report = export_files(settings, workers, paths, exporter, choice.study_uids)
        else:
            with Archive(settings, create=False) as archive:
                report = export_studies(archive, choice, exporter)
    if as_json:
        result = asdict(report) | {"studies": sorted(report.studies)}
        print_json(result | {"dry_run": True} if dry_run else result)
    else:
        _describe(report, out, dry_run)
    sys.exit(bool(report.failed))


def _describe(report: "ExportReport", out: Path, dry_run: bool) -> None:
    for remark in report.skipped:
        print_line(f"Skipped: {remark.path}: {remark.cause}")
    for failure in report.failed:
        what = f"{failure.sop_instance_uid} of study {failure.study_instance_uid} in "
        print_line(
            f"Failed: {what if failure.sop_instance_uid else ''}{failure.path}: {failure.cause}"
        )
    for uid in sorted(report.studies) if dry_run else ():
        print_line(uid)
    verb = "Would export" if dry_run else "Exported"
    print_line(f"{verb} {report.instances} instances of {len(report.studies)} studies to {out}.")
    if report.kept_aside:
        print_line(f"{report.kept_aside} of them share a UID with another and are in kept-aside/.")
