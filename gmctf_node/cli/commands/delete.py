import sys
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.cli import choosing, options
from gmctf_node.cli.output import confirm, print_json, print_line, progress
from gmctf_node.errors import NodeError
from gmctf_node.logs import printable

if TYPE_CHECKING:
    from gmctf_node.archive.archive import Archive
    from gmctf_node.archive.maintenance.delete.plan import DeletionPlan

SUBSETS = ("kept-aside", "served-duplicates", "damaged")
_REFUSAL = "nothing was deleted"


@click.command
@choosing.choice
@click.option(
    "--only",
    type=click.Choice(SUBSETS),
    help="One side of each conflict, or what can no longer be read.",
)
@options.flag("--all", "everywhere", help="With --only: in every study.")
@click.option(
    "--deliveries-to", "peer", metavar="AE", help="Instead, give up what is waiting for this peer."
)
@options.dry_run
@options.yes
@options.settings
@options.json
def command(
    choice: StudyChoice,
    only: str | None,
    everywhere: bool,
    peer: str | None,
    dry_run: bool,
    yes: bool,
    read_settings: options.ReadSettings,
    as_json: bool,
) -> None:
    """Remove studies for good, after asking."""
    from gmctf_node.archive.archive import Archive
    from gmctf_node.archive.maintenance.delete.plan import Subset, plan_deletion

    if peer is not None and (only or everywhere or not choice.is_everything):
        raise NodeError("--deliveries-to goes with no choice of studies")
    if everywhere and not (only and choice.is_everything):
        raise NodeError("--all goes with --only, and with no other choice of studies")
    if only and choice.is_everything and not everywhere:
        raise NodeError("name a study with --study, a patient with --patient, or pass --all")
    with Archive(read_settings(), create=False) as archive:
        if peer is not None:
            _give_up(archive, peer, dry_run, yes, as_json)
            return
        plan = plan_deletion(archive, choice, Subset(only) if only else None)
        if dry_run or not plan.targets:
            _show(plan, dry_run, as_json)
        else:
            _delete(archive, plan, yes, as_json)


def _lines(plan: "DeletionPlan") -> list[str]:
    return [f"{study}, {len(targets)} instances" for study, targets in plan.targets.items()]


def _show(plan: "DeletionPlan", dry_run: bool, as_json: bool) -> None:
    uids = sorted({study.study_instance_uid for study in plan.targets})
    if as_json:
        result = {"instances": plan.instances, "studies": uids, "remains": []}
        print_json(result | {"dry_run": True} if dry_run else result)
    elif uids:
        for line in _lines(plan):
            print_line(line)
        print_line(f"Would delete {plan.instances} instances of {len(uids)} studies.")
    else:
        print_line("Nothing matches, so there is nothing to delete.")


def _delete(archive: "Archive", plan: "DeletionPlan", yes: bool, as_json: bool) -> None:
    from gmctf_node.archive.maintenance.account import command_caller
    from gmctf_node.archive.maintenance.delete.deletion import delete

    if not yes:
        for line in _lines(plan):
            print(printable(line), file=sys.stderr)
        confirm(f"Delete these {plan.instances} instances for good?", _REFUSAL)
    with progress("Deleting studies") as show:
        report = delete(archive, plan, command_caller(), show)
    if as_json:
        print_json(asdict(report))
    else:
        print_line(f"Deleted {report.instances} instances of {len(report.studies)} studies.")
        for remainder in report.remains:
            print_line(f"Not finished: {remainder}")
    sys.exit(bool(report.remains))


def _give_up(archive: "Archive", peer: str, dry_run: bool, yes: bool, as_json: bool) -> None:
    from gmctf_node.archive.maintenance.account import command_caller
    from gmctf_node.archive.maintenance.deliveries import count_deliveries, give_up_deliveries

    count = count_deliveries(archive, peer)
    if not dry_run:
        if not yes:
            confirm(f"Never make the {count} deliveries that are waiting for {peer}?", _REFUSAL)
        count = give_up_deliveries(archive, peer, command_caller())
    if as_json:
        print_json({"deliveries": count} | ({"dry_run": True} if dry_run else {}))
    else:
        print_line(f"{'Would give' if dry_run else 'Gave'} up {count} deliveries to {peer}.")
