"""The options by which commands choose studies."""

import click

from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.archive.maintenance.dates import parse_period
from gmctf_node.cli.options import flag, gathered


def _read_choice(
    studies: tuple[str, ...],
    patient: str | None,
    issuer: str | None,
    name: str | None,
    accession: str | None,
    modality: str | None,
    after: str | None,
    before: str | None,
) -> StudyChoice:
    return StudyChoice(
        studies,
        patient,
        issuer,
        name,
        accession,
        modality and modality.upper(),
        None if after is None else parse_period(after, "--after").last,
        None if before is None else parse_period(before, "--before").first,
    )


studies = click.option(
    "--study",
    "studies",
    multiple=True,
    metavar="UID",
    help="A Study Instance UID. May be repeated.",
)
choice = gathered(
    "choice",
    _read_choice,
    studies,
    click.option("--patient", metavar="ID", help="A Patient ID."),
    click.option("--issuer", metavar="TEXT", help="The issuer, where patients share an ID."),
    click.option("--name", metavar="LAST[^FIRST]", help="The patient's name, in any case."),
    click.option("--accession", metavar="NUMBER", help="An Accession Number."),
    click.option("--modality", metavar="CODE", help="Studies with such a series: CT, MR, ..."),
    click.option("--after", metavar="DATE", help="Studies made after that day, month or year."),
    click.option("--before", metavar="DATE", help="Studies made before that day, month or year."),
)
everything = flag("--all", "everything", help="Every study.")
