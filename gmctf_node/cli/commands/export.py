from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gmctf_node.cli.choosing import Issuer, Name, Patient, Studies
from gmctf_node.cli.options import Config, Json, Overrides, read_settings
from gmctf_node.cli.output import print_json, print_line, progress
from gmctf_node.errors import NodeError

if TYPE_CHECKING:
    from gmctf_node.archive.maintenance.choice import StudyChoice
    from gmctf_node.archive.maintenance.export.writer import ExportReport
    from gmctf_node.settings import Settings

Paths = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="[PATH]...", help="Packs or data directories to read instead of the archive."
    ),
]
Out = Annotated[Path, typer.Option("--out", metavar="FOLDER", help="Where the files go.")]
Everything = Annotated[bool, typer.Option("--all", help="The whole archive.")]


def command(
    out: Out,
    paths: Paths = None,
    studies: Studies = None,
    patient: Patient = None,
    issuer: Issuer = None,
    name: Name = None,
    everything: Everything = False,
    config: Config = None,
    overrides: Overrides = None,
    as_json: Json = False,
) -> None:
    """Write ordinary DICOM files: from the archive, or from bare packs with no index."""
    from gmctf_node.archive.maintenance.choice import StudyChoice

    selection = StudyChoice(tuple(studies or ()), patient, issuer, name)
    if paths and selection.names_a_patient:
        raise NodeError("a patient can be chosen only from the archive; with PATH use --study")
    if not paths and everything == (selection != StudyChoice()):
        raise NodeError("say what to export: --study, --patient, --all, or a PATH to read")
    settings = read_settings(config, overrides)
    if paths:
        report = _from_files(settings, paths, selection, out.absolute())
    else:
        report = _from_archive(settings, selection, out.absolute())
    if as_json:
        print_json(asdict(report) | {"studies": sorted(report.studies)})
    else:
        _describe(report, out)
    raise typer.Exit(bool(report.failed))


def _from_archive(settings: "Settings", selection: "StudyChoice", out: Path) -> "ExportReport":
    from gmctf_node.archive.archive import Archive
    from gmctf_node.archive.maintenance.account import command_caller
    from gmctf_node.archive.maintenance.export.from_archive import export_studies

    with Archive(settings, create=False) as archive, progress("Exporting") as show:
        return export_studies(archive, selection, out, command_caller(), show)


def _from_files(
    settings: "Settings", paths: list[Path], selection: "StudyChoice", out: Path
) -> "ExportReport":
    from gmctf_node.archive.maintenance.account import command_caller
    from gmctf_node.archive.maintenance.export.from_files import export_files
    from gmctf_node.archive.workers.pool import WorkerPool

    pool = WorkerPool(settings.storage.decode_workers)
    with closing(pool), progress("Exporting") as show:
        uids = selection.study_uids
        return export_files(settings, pool, paths, out, command_caller(), uids, show)


def _describe(report: "ExportReport", out: Path) -> None:
    for remark in report.skipped:
        print_line(f"Skipped: {remark.path}: {remark.cause}")
    for failure in report.failed:
        what = f"{failure.sop_instance_uid} of study {failure.study_instance_uid} in "
        print_line(
            f"Failed: {what if failure.sop_instance_uid else ''}{failure.path}: {failure.cause}"
        )
    print_line(f"Exported {report.instances} instances of {len(report.studies)} studies to {out}.")
    if report.kept_aside:
        print_line(f"{report.kept_aside} of them share a UID with another and are in kept-aside/.")
