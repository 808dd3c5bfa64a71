import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gmctf_node.cli.options import Config, Json, Overrides, read_settings
from gmctf_node.cli.output import print_json, print_line, progress
from gmctf_node.cli.selecting import Issuer, Name, Patient, Studies
from gmctf_node.errors import NodeError
from gmctf_node.logs import printable

if TYPE_CHECKING:
    from gmctf_node.archive.archive import Archive
    from gmctf_node.archive.maintenance.delete.deletion import Plan

Only = Annotated[
    Literal["kept-aside", "served-duplicates", "damaged"] | None,
    typer.Option("--only", help="One side of each conflict, or what lies in damaged files."),
]
Deliveries = Annotated[
    str | None,
    typer.Option(
        "--deliveries-to", metavar="AE", help="Instead, give up what is waiting for this peer."
    ),
]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")]


def command(
    studies: Studies = None,
    patient: Patient = None,
    issuer: Issuer = None,
    name: Name = None,
    only: Only = None,
    peer: Deliveries = None,
    yes: Yes = False,
    config: Config = None,
    overrides: Overrides = None,
    as_json: Json = False,
) -> None:
    """Remove a study or a patient for good, with the previews."""
    from gmctf_node.archive.archive import Archive
    from gmctf_node.archive.maintenance.delete import deletion
    from gmctf_node.archive.maintenance.selection import Selection

    selection = Selection(tuple(studies or ()), patient, issuer, name)
    if peer is not None and (only or selection != Selection()):
        raise NodeError("--deliveries-to goes with no choice of studies")
    with Archive(read_settings(config, overrides), create=False) as archive:
        if peer is not None:
            _give_up(archive, peer, yes, as_json)
        else:
            plan = deletion.plan(archive, selection, deletion.Part(only) if only else None)
            _delete(archive, plan, yes, as_json)


def _delete(archive: "Archive", plan: "Plan", yes: bool, as_json: bool) -> None:
    from gmctf_node.archive.maintenance.account import command_caller
    from gmctf_node.archive.maintenance.delete.deletion import delete

    if not yes:
        for study, doomed in plan.doomed.items():
            patient = f"{study.patient_name} (ID {study.patient_id or 'none'})"
            about = f"{patient} {study.study_date} {study.study_description}".strip()
            line = f"{study.study_instance_uid}: {about}, {len(doomed)} instances"
            print(printable(line), file=sys.stderr)
        _confirm(f"Delete these {sum(map(len, plan.doomed.values()))} instances for good?")
    with progress("Deleting studies") as show:
        report = delete(archive, plan, command_caller(), show)
    if as_json:
        print_json(asdict(report))
    else:
        print_line(f"Deleted {report.instances} instances of {len(report.studies)} studies.")
        for remainder in report.remains:
            print_line(f"Not finished: {remainder}")
    raise typer.Exit(bool(report.remains))


def _give_up(archive: "Archive", peer: str, yes: bool, as_json: bool) -> None:
    from gmctf_node.archive.maintenance.account import command_caller
    from gmctf_node.archive.maintenance.deliveries import count_deliveries, give_up_deliveries

    count = count_deliveries(archive, peer)
    if not yes:
        _confirm(f"Never make the {count} deliveries that are waiting for {peer}?")
    count = give_up_deliveries(archive, peer, command_caller())
    if as_json:
        print_json({"deliveries": count})
    else:
        print_line(f"Gave up {count} deliveries to {peer}.")


def _confirm(question: str) -> None:
    """On standard error, so that standard output holds nothing but the result."""
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    answer = sys.stdin.readline() if sys.stdin else ""
    if not answer:
        print(file=sys.stderr)
        raise NodeError("nothing was deleted: no answer came; scripts pass --yes")
    if answer.strip().lower() not in ("y", "yes"):
        raise NodeError("nothing was deleted")
