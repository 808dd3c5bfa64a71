from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from gmctf_node.cli.options import Config, Json, Overrides, read_settings
from gmctf_node.cli.output import print_json, print_line, progress

Paths = Annotated[
    list[Path], typer.Argument(metavar="PATH...", help="Files and folders; they are only read.")
]

_OUTCOMES = {
    "stored": "new",
    "duplicate": "held already",
    "repaired": "replacing a damaged copy",
    "conflict": "with other content under a known UID",
}


def command(
    paths: Paths, config: Config = None, overrides: Overrides = None, as_json: Json = False
) -> None:
    """Store the DICOM files and packs found in folders."""
    from gmctf_node.archive.archive import Archive
    from gmctf_node.archive.maintenance.account import command_caller
    from gmctf_node.archive.maintenance.importing import import_files
    from gmctf_node.archive.model import Outcome

    with Archive(read_settings(config, overrides)) as archive, progress("Importing files") as show:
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
    raise typer.Exit(bool(report.failed or report.stopped or not total))
