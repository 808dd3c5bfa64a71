"""Queries, stores, `list` and `status` with a million instances, beside an empty index.

The rows are written straight into the index; the files that they name do not exist.
"""

import random
import shutil
import statistics
from collections import defaultdict
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from sqlalchemy import Table, insert

from benchmarks.node.studies import SPEED_SETS, files_under, seconds, shared_study
from benchmarks.report import figure, heading
from gmctf_node.archive.archive import Archive
from gmctf_node.archive.index import schema
from gmctf_node.archive.index.attributes import ATTRIBUTES
from gmctf_node.archive.index.matching import columns_for
from gmctf_node.archive.model import FileKind, Level, now
from gmctf_node.settings import load_settings
from tests.support.dcmtk import Dcmtk
from tests.support.node import NodeProcess, run_json, write_config

STUDIES, INSTANCES_PER_STUDY, PATIENTS, DAYS = 50_000, 20, 20_000, 1825
RUNS = 3
_BATCH = 1000
_ASKED = dict.fromkeys(
    (
        *("StudyInstanceUID", "PatientName", "PatientID", "StudyDate", "StudyDescription"),
        *("ModalitiesInStudy", "NumberOfStudyRelatedSeries", "NumberOfStudyRelatedInstances"),
    ),
    "",
)


def run(scratch: Path) -> None:
    _fill(write_config(scratch / "filled"))
    sample = _study_values(STUDIES // 2)
    queries = {
        "patient ID": {"PatientID": sample["PatientID"]},
        "name prefix": {"PatientName": sample["PatientName"][:2] + "*"},
        "accession number": {"AccessionNumber": sample["AccessionNumber"]},
        "date": {"StudyDate": sample["StudyDate"]},
    }
    study = shared_study(SPEED_SETS[0])
    samples, matches = defaultdict(list), {}
    for _ in range(RUNS):
        for is_filled in (False, True):
            folder = scratch / "run"
            if is_filled:
                shutil.copytree(scratch / "filled", folder)
            with NodeProcess(write_config(folder)) as node:
                client = Dcmtk(node.port)
                for name, keys in queries.items():
                    taken = seconds(client.find, folder / name, **(_ASKED | keys))
                    samples[name, is_filled].append(taken)
                    matches[name] = len(files_under(folder / name))
                samples["store", is_filled].append(seconds(client.store, *study.paths))
            shutil.rmtree(folder)
    if not all(matches.values()):
        raise RuntimeError(f"a query found nothing: {matches}")
    median = {key: statistics.median(values) for key, values in samples.items()}
    heading(f"{STUDIES * INSTANCES_PER_STUDY:,} instances in {STUDIES:,} studies, median of {RUNS}")
    for name in queries:
        label = f"findscu by {name}, {matches[name]} matches"
        figure(label, 1000 * median[name, True], "ms")
        figure("  on an empty index", 1000 * median[name, False], "ms")
    figure(f"Storing {study.name}", median["store", True], "s")
    figure("  time against an empty index", median["store", True] / median["store", False])
    _time_commands(scratch, sample)


def _time_commands(scratch: Path, sample: dict[str, str]) -> None:
    """Whole commands, from the start of Python to its end."""
    filled, empty = (write_config(scratch / name) for name in ("filled", "empty"))
    Archive(load_settings(empty)).close()
    day = date.fromisoformat(sample["StudyDate"])
    week = "--after", str(day), "--before", str(day + timedelta(days=8))
    for name, command in (
        ("list by patient", ("list", "--patient", sample["PatientID"])),
        ("list of a week", ("list", *week)),
        ("status", ("status",)),
    ):
        if not run_json(*command, "--config", filled)["studies"]:
            raise RuntimeError(f"{name} found nothing")
        for label, config in ((name, filled), ("  on an empty index", empty)):
            taken = (seconds(run_json, *command, "--config", config) for _ in range(RUNS))
            figure(label, statistics.median(taken), "s")


def _study_values(number: int) -> dict[str, str]:
    patient = number % PATIENTS
    letters = random.Random(patient).choices("ABCDEFGHIJKLMNOPQRSTUVWXYZ", k=12)
    day = date(2020, 1, 1) + timedelta(days=number * DAYS // STUDIES)
    return {
        "PatientID": f"P{patient:07}",
        "PatientName": f"{''.join(letters[:7])}^{''.join(letters[7:])}",
        "AccessionNumber": f"A{number:08}",
        "StudyDate": f"{day:%Y%m%d}",
        "StudyDescription": "Cardiac function",
    }


def _fill(config: Path) -> None:
    chance = random.Random(0)
    with Archive(load_settings(config)) as archive:
        (archive.settings.data_dir / "packs" / "00").mkdir()
        for first in range(1, STUDIES + 1, _BATCH):
            rows: defaultdict[Table, list[dict[str, Any]]] = defaultdict(list)
            for number in range(first, first + _BATCH):
                _add_study(rows, number, chance)
            with archive.context.database.write() as connection:
                for table, batch in rows.items():
                    connection.execute(insert(table), batch)


def _add_study(rows: dict[Table, list[dict[str, Any]]], number: int, chance: random.Random) -> None:
    def uid() -> str:
        return f"2.25.{chance.getrandbits(122)}"

    def columns(*levels: Level, **values: str) -> dict[str, str]:
        attributes = [attribute for level in levels for attribute in ATTRIBUTES[level]]
        return columns_for(attributes, defaultdict(str, values))

    values = _study_values(number)
    values["StudyInstanceUID"] = uid()
    names = {"id": number, "patient_key": values["PatientID"]}
    rows[schema.studies].append(
        names | {"preview": False} | columns(Level.PATIENT, Level.STUDY, **values)
    )
    rows[schema.headers].append(
        names
        | {"study_instance_uid": values["StudyInstanceUID"], "digest": "", "content": values}
        | {"served_name": values["PatientName"]}
    )
    series = columns(Level.SERIES, SeriesInstanceUID=uid(), Modality="MR")
    rows[schema.series].append({"id": number, "study_id": number, **series})
    name = chance.randbytes(24).hex()
    times = {"received_at": now(), "checked_at": now()}
    rows[schema.files].append(
        {"id": number, "path": f"packs/{name[:2]}/{name}.dcm", "kind": FileKind.PACK, "size": 1}
        | times
    )
    image = columns(Level.IMAGE, SOPClassUID="1.2.840.10008.5.1.4.1.1.4")
    for member in range(INSTANCES_PER_STUDY):
        digest = chance.randbytes(32).hex()
        rows[schema.instances].append(
            image
            | {"series_id": number, "file_id": number, "member": member, "served": True}
            | {"header_id": number, "mislabelled": ""}
            | {"digest": digest, "received_digest": digest, "size": 1, "received_at": 1}
            | {"sop_instance_uid": uid(), "transfer_syntax_uid": "1.2.840.10008.1.2.1"}
        )
