import gc
from typing import TYPE_CHECKING

import click

from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.archive.maintenance.dates import study_day
from gmctf_node.cli import choosing, options
from gmctf_node.cli.output import print_json, print_line, print_table, size

if TYPE_CHECKING:
    from gmctf_node.archive.maintenance.listing import StudySummary

_TEXT_COLUMNS = ("Study UID", "Date", "Patient ID", "Name", "Accession", "Modality")
_NUMBER_COLUMNS = ("Series", "Instances", "Received", "Stored", "Saved")


@click.command
@choosing.choice
@options.settings
@options.json
def command(choice: StudyChoice, read_settings: options.ReadSettings, as_json: bool) -> None:
    """Find studies, and show their UIDs and sizes."""
    gc.disable()  # libraries and rows make many objects, and no garbage
    try:
        from gmctf_node.archive.maintenance.account import command_caller
        from gmctf_node.archive.maintenance.listing import list_studies

        found = list_studies(read_settings(), choice, command_caller())
    finally:
        gc.enable()
    if as_json:
        print_json({"studies": [vars(study) | {"saving": study.saving} for study in found]})
    elif found:
        print_table(_TEXT_COLUMNS, _NUMBER_COLUMNS, map(_row, found))
        instances = sum(study.instances for study in found)
        stored = size(sum(study.stored_bytes for study in found))
        print_line(f"{len(found)} studies with {instances} instances take {stored}.")
    else:
        print_line("The archive is empty." if choice.is_everything else "No study matches.")


def _row(study: "StudySummary") -> tuple[object, ...]:
    return (
        study.study_instance_uid,
        study_day(study.study_date) or study.study_date,
        f"{study.patient_id} ({study.issuer})" if study.issuer else study.patient_id,
        study.patient_name,
        study.accession_number,
        ",".join(study.modalities),
        study.series,
        study.instances,
        size(study.received_bytes),
        size(study.stored_bytes),
        f"{study.saving:.0%}",
    )
