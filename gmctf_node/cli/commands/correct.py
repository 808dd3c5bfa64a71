import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gmctf_node.cli.options import Config, Json, Overrides, Yes, read_settings
from gmctf_node.cli.output import confirm, print_json, print_line
from gmctf_node.errors import NodeError
from gmctf_node.logs import printable

if TYPE_CHECKING:
    from gmctf_node.archive.corrections.correcting import Plan

Text = str | None


def _option(flag: str, metavar: str, meaning: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=meaning)


def command(
    study: Annotated[str, _option("--study", "UID", "The Study Instance UID.")],
    new_id: Annotated[Text, _option("--new-id", "ID", "The right Patient ID.")] = None,
    name: Annotated[Text, _option("--new-name", "LAST^FIRST", "The right name.")] = None,
    born: Annotated[Text, _option("--new-birth-date", "DATE", "The right birth date.")] = None,
    sex: Annotated[Text, _option("--new-sex", "M|F|O", "The right sex.")] = None,
    accession: Annotated[
        Text, _option("--new-accession", "NUMBER", "The right Accession Number.")
    ] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Go back to what was received.")] = False,
    patient: Annotated[
        Text, _option("--patient", "ID", "Whose side, where patients share the study UID.")
    ] = None,
    issuer: Annotated[Text, _option("--issuer", "TEXT", "Where they share the ID too.")] = None,
    yes: Yes = False,
    config: Config = None,
    overrides: Overrides = None,
    as_json: Json = False,
) -> None:
    """Correct a study's patient or accession number. What was received is kept."""
    from gmctf_node.archive.archive import Archive
    from gmctf_node.archive.corrections import correcting
    from gmctf_node.archive.maintenance.account import command_caller

    given = {
        "PatientID": new_id,
        "PatientName": name,
        "PatientBirthDate": born and _day(born),
        "PatientSex": sex and sex.upper(),
        "AccessionNumber": accession,
    }
    values = {keyword: text for keyword, text in given.items() if text is not None}
    if undo and (values or (patient, issuer) != (None, None)):
        raise NodeError("--undo takes back all corrections of the study, and goes with no value")
    if not (undo or values):
        raise NodeError("give a new value, such as --new-id, or --undo")
    with Archive(read_settings(config, overrides), create=False) as archive:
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
