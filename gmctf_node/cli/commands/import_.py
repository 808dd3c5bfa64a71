import sys
from dataclasses import asdict
from pathlib import Path

import click

from gmctf_node.cli import options
from gmctf_node.cli.output import print_json, print_line, progress

_OUTCOMES = {
    "stored": "new",
    "duplicate": "held already",
    "repaired": "replacing a damaged copy",
    "conflict": "with other content under a known UID",
}


@click.command
@click.argument(
    "paths",
    nargs=-1,
    required=True,
    type=options.PATH,
    metavar="PATH...",
    help="Files and folders; they are only read.",
)
@options.settings
@options.json
def command(paths: tuple[Path, ...], read_settings: options.ReadSettings, as_json: bool) -> None:
    """Store the DICOM files and packs found in folders."""
    from gmctf_node.archive.archive import Archive
    from gmctf_node.archive.maintenance.account import command_caller
    from gmctf_node.archive.maintenance.importing import import_files
    from gmctf_node.archive.model import Outcome

    with Archive(read_settings()) as archive, progress("Importing files") as show:
        report = import_files(archive, paths, command_caller(), show)
    counts = {outcome.value: report.outcomes[outcome] for outcome in Outcome}
    total = report.outcomes.total()
    if as_json:
        remarks = {
            "skipped": [asdict(remark) for remark in report.skipped],
            "failed": [asdict(remark) for remark in report.failed],
            "stopped": report.stopped,
        }
        print_json({"instances": total, **counts, "studies": sorted(report.studies), **remarks})
    else:
        for label, remarks_of_a_kind in (("Skipped", report.skipped), ("Failed", report.failed)):
            for remark in remarks_of_a_kind:
                print_line(f"{label}: {remark.path}: {remark.cause}")
        if report.stopped:
            print_line(f"Stopped: {report.stopped}")
        kinds = ", ".join(f"{count} {_OUTCOMES[name]}" for name, count in counts.items() if count)
        imported = f"{total} instances of {len(report.studies)} studies ({kinds})"
        left_out = f"{len(report.skipped)} files skipped, {len(report.failed)} failed"
        print_line(f"Imported {imported if total else 'nothing'}; {left_out}.")
    sys.exit(bool(report.failed or report.stopped or not total))
