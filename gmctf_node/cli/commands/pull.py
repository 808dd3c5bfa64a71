import sys
from dataclasses import asdict

import click

from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.cli import calling, choosing, options
from gmctf_node.cli.output import print_json, print_line, progress
from gmctf_node.errors import NodeError
from gmctf_node.logs import printable


@click.command
@choosing.choice
@choosing.everything
@options.flag("--move", help="Use C-MOVE to the running node, not C-GET.")
@click.option("--calling-ae", metavar="AE", help="The title to call with. Default: the node's.")
@calling.server
@options.settings
@options.json
def command(
    choice: StudyChoice,
    everything: bool,
    move: bool,
    calling_ae: str | None,
    server_for: calling.ServerFor,
    read_settings: options.ReadSettings,
    as_json: bool,
) -> None:
    """Take over studies from another PACS. Run it again to resume."""
    from gmctf_node.archive.archive import Archive
    from gmctf_node.remote.pull.migration import pull

    if choice.is_everything != everything:
        raise NodeError("give either --all, or choices such as --patient or --after")
    settings = read_settings()
    server = server_for(settings.dicom.ae_title if calling_ae is None else calling_ae)
    with Archive(settings, create=not move) as archive, progress("Pulling instances") as show:
        report = pull(archive, server, choice, move=move, progress=show)
    if not report.studies and not report.failures:
        report.failures.append(f"{server.address} has no such study")
    if as_json:
        print_json(asdict(report))
    else:
        for study in report.short:
            counts = f"{study.held} of {study.expected} instances"
            print_line(f"Short: {study.study_instance_uid} has {counts}: {study.cause}")
        verdict = "" if report.short or report.failures else " Every count agrees with the source."
        print_line(
            f"{report.studies} studies: {report.instances_pulled} instances pulled, "
            f"{report.instances_held_already} held already.{verdict}"
        )
    for failure in report.failures:
        print(f"gmctf-node: {printable(failure)}", file=sys.stderr)
    sys.exit(bool(report.short or report.failures))
