"""The options by which commands choose studies."""

from typing import Annotated

import typer

from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.archive.maintenance.dates import parse_period

Studies = Annotated[
    list[str] | None,
    typer.Option("--study", metavar="UID", help="A Study Instance UID. May be repeated."),
]
Patient = Annotated[str | None, typer.Option("--patient", metavar="ID", help="A Patient ID.")]
Issuer = Annotated[
    str | None,
    typer.Option("--issuer", metavar="TEXT", help="The issuer, where patients share an ID."),
]
Name = Annotated[
    str | None,
    typer.Option("--name", metavar="LAST[^FIRST]", help="The patient's name, in any case."),
]
Accession = Annotated[
    str | None, typer.Option("--accession", metavar="NUMBER", help="An Accession Number.")
]
Modality = Annotated[
    str | None,
    typer.Option("--modality", metavar="CODE", help="Studies with such a series: CT, MR, ..."),
]
After = Annotated[
    str | None,
    typer.Option("--after", metavar="DATE", help="Studies made after that day, month or year."),
]
Before = Annotated[
    str | None,
    typer.Option("--before", metavar="DATE", help="Studies made before that day, month or year."),
]
Everything = Annotated[bool, typer.Option("--all", help="Every study.")]


def read_choice(
    studies: list[str] | None,
    patient: str | None,
    issuer: str | None,
    name: str | None,
    accession: str | None,
    modality: str | None,
    after: str | None,
    before: str | None,
) -> StudyChoice:
    return StudyChoice(
        tuple(studies or ()),
        patient,
        issuer,
        name,
        accession,
        modality and modality.upper(),
        None if after is None else parse_period(after, "--after").last,
        None if before is None else parse_period(before, "--before").first,
    )
