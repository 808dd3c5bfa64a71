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

from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage
from sqlalchemy import Insert, Table, func, insert, literal, select, true, union_all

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
        rows: defaultdict[Table, list[dict[str, Any]]] = defaultdict(list)
        for number in range(1, STUDIES + 1):
            _add_study(rows, number, chance)
        with archive.context.database.write() as connection:
            connection.exec_driver_sql("PRAGMA cache_size = -500000")
            for table, batch in rows.items():
                connection.execute(insert(table), batch)
            connection.execute(_instances())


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


def _instances() -> Insert:
    """For every series. SQLite makes these rows itself, which is several times quicker."""
    members = union_all(
        *(select(literal(n).label("n")) for n in range(INSTANCES_PER_STUDY))
    ).subquery()
    stated = defaultdict(str, SOPClassUID=str(MRImageStorage))
    constants: dict[str, Any] = {"served": True, "size": 1, "received_at": 1, "mislabelled": ""}
    constants |= {"transfer_syntax_uid": str(ExplicitVRLittleEndian)} | columns_for(
        ATTRIBUTES[Level.IMAGE], stated
    )
    row: dict[str, Any] = {name: literal(value) for name, value in constants.items()}
    row |= dict.fromkeys(("series_id", "file_id", "header_id"), schema.series.c.id)
    row |= {name: func.hex(func.randomblob(32)) for name in ("digest", "received_digest")}
    row["sop_instance_uid"] = func.printf("2.25.%u%u", func.random(), func.random())
    row["member"] = members.c.n
    rows = select(*row.values()).select_from(schema.series.join(members, true()))
    return insert(schema.instances).from_select(list(row), rows.order_by(schema.series.c.id))
