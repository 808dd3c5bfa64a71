import sys
from dataclasses import asdict
from typing import Annotated

import typer

from gmctf_node.cli import calling, choosing
from gmctf_node.cli.options import Config, Json, Overrides, read_settings
from gmctf_node.cli.output import print_json, print_line, progress
from gmctf_node.errors import NodeError
from gmctf_node.logs import printable

Move = Annotated[bool, typer.Option("--move", help="Use C-MOVE to the running node, not C-GET.")]
CallingTitle = Annotated[
    str | None,
    typer.Option("--calling-ae", metavar="AE", help="The title to call with. Default: the node's."),
]


def command(
    address: calling.ServerAddress,
    studies: choosing.Studies = None,
    patient: choosing.Patient = None,
    issuer: choosing.Issuer = None,
    name: choosing.Name = None,
    accession: choosing.Accession = None,
    modality: choosing.Modality = None,
    after: choosing.After = None,
    before: choosing.Before = None,
    everything: choosing.Everything = False,
    move: Move = False,
    calling_title: CallingTitle = None,
    timeout: calling.Timeout = 60,
    tls: calling.UseTls = False,
    ca: calling.Authority = None,
    certificate: calling.Certificate = None,
    key: calling.Key = None,
    config: Config = None,
    overrides: Overrides = None,
    as_json: Json = False,
) -> None:
    """Take over studies from another PACS. Run it again to resume."""
    from gmctf_node.archive.archive import Archive
    from gmctf_node.remote.pull.migration import pull

    choice = choosing.read_choice(
        studies, patient, issuer, name, accession, modality, after, before
    )
    if choice.is_everything != everything:
        raise NodeError("give either --all, or choices such as --patient or --after")
    settings = read_settings(config, overrides)
    title = settings.dicom.ae_title if calling_title is None else calling_title
    server = calling.server_at(address, title, timeout, tls, ca, certificate, key)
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
    raise typer.Exit(bool(report.short or report.failures))
