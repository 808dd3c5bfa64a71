import sys
from typing import TYPE_CHECKING

import click

from gmctf_node.cli import options
from gmctf_node.cli.output import confirm, print_json, print_line
from gmctf_node.errors import NodeError
from gmctf_node.logs import printable

if TYPE_CHECKING:
    from gmctf_node.archive.corrections.correcting import Plan

Text = str | None


def _new_values(
    new_id: Text, new_name: Text, new_birth_date: Text, new_sex: Text, new_accession: Text
) -> dict[str, str]:
    given = {
        "PatientID": new_id,
        "PatientName": new_name,
        "PatientBirthDate": new_birth_date and _day(new_birth_date),
        "PatientSex": new_sex and new_sex.upper(),
        "AccessionNumber": new_accession,
    }
    return {keyword: text for keyword, text in given.items() if text is not None}


@click.command
@click.option("--study", required=True, metavar="UID", help="The Study Instance UID.")
@options.gathered(
    "values",
    _new_values,
    click.option("--new-id", metavar="ID", help="The right Patient ID."),
    click.option("--new-name", metavar="LAST^FIRST", help="The right name."),
    click.option("--new-birth-date", metavar="DATE", help="The right birth date."),
    click.option("--new-sex", metavar="M|F|O", help="The right sex."),
    click.option("--new-accession", metavar="NUMBER", help="The right Accession Number."),
)
@options.flag("--undo", help="Go back to what was received.")
@click.option("--patient", metavar="ID", help="Whose side, where patients share the study UID.")
@click.option("--issuer", metavar="TEXT", help="Where they share the ID too.")
@options.yes
@options.settings
@options.json
def command(
    study: str,
    values: dict[str, str],
    undo: bool,
    patient: Text,
    issuer: Text,
    yes: bool,
    read_settings: options.ReadSettings,
    as_json: bool,
) -> None:
    """Correct a study's patient or accession number. What was received is kept."""
    from gmctf_node.archive.archive import Archive
    from gmctf_node.archive.corrections import correcting
    from gmctf_node.archive.maintenance.account import command_caller

    if undo and (values or (patient, issuer) != (None, None)):
        raise NodeError("--undo takes back all corrections of the study, and goes with no value")
    if not (undo or values):
        raise NodeError("give a new value, such as --new-id, or --undo")
    with Archive(read_settings(), create=False) as archive:
        plan = archive.plan_correction(correcting.Request(study, values, patient, issuer))
        for line in _described(plan):
            print(printable(line), file=sys.stdout if yes and not as_json else sys.stderr)
        if not yes:
            confirm("Make this change?", "nothing was changed")
        archive.correct(plan, command_caller())
    if as_json:
        changes = [dict(zip(("attribute", "old", "new"), c, strict=True)) for c in plan.changes]
        print_json({"study": study, "undone": undo, "changes": changes})
    else:
        print_line("The study is as it was received." if undo else "The study is corrected.")


def _day(text: str) -> str:
    from gmctf_node.archive.maintenance.dates import parse_period

    period = parse_period(text, "--new-birth-date")
    if period.first != period.last:
        raise NodeError("--new-birth-date needs a day, such as 1957-03-24")
    return period.first.isoformat().replace("-", "")


def _described(plan: "Plan") -> list[str]:
    from gmctf_node.archive.corrections.new_values import LABELS

    shown = plan.shown
    patient = f"{shown['PatientName']} (ID {shown['PatientID'] or 'none'})"
    about = f"{patient} {shown['StudyDate']} {shown['StudyDescription']}".strip()
    lines = [f"{plan.request.study_uid}: {about}"]
    for keyword, old, new in plan.changes:
        lines.append(f"  {LABELS[keyword]:<10}  {old or '(empty)'} -> {new or '(empty)'}")
    if plan.namesakes:
        lines.append(
            f"Other studies have the new ID, under the name {' or '.join(plan.namesakes)}."
        )
    return lines
