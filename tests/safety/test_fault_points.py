import subprocess
import sys
from pathlib import Path

import pytest

from tests.safety.checks import assert_sound
from tests.safety.fault_points import NEW_VALUES
from tests.support.archives import files_in, find, read_all, rebuilt
from tests.support.maintenance import FORWARDING, audit_entries


def strike(folder, *arguments):
    """What was sent, and the folder of each run."""
    command = [sys.executable, "-m", "tests.safety.fault_points", folder, *arguments]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    sent = {path.name: path.read_bytes() for path in (folder / "sent").iterdir()}
    return sent, list(folder.glob("step-*"))


@pytest.mark.parametrize("mode", ["kill", "error"])
def test_a_fault_at_any_step_loses_nothing_and_leaves_no_orphan(tmp_path, make_archive, mode):
    sent, runs = strike(tmp_path, mode)
    counts = set()
    for folder in runs:
        acknowledged = (folder / "acknowledged").read_text().split()
        counts.add(len(acknowledged))
        with make_archive(folder) as archive:
            archive.recover()
            assert archive.packer.pack_all().failures == [], folder.name
            assert_sound(archive, sent, acknowledged)
            assert files_in(archive, "spool") == []
    assert len(runs) > 60
    assert counts == ({0, 1, 2, 3, 4} if mode == "kill" else {3, 4})


def corrected_parts(archive):
    """How many of the study's listing, three originals and two previews have the new values."""
    held = read_all(archive) | read_all(archive, previews=True)
    return len(find(archive, **NEW_VALUES)) + sum(b"Right^Name" in data for data in held.values())


@pytest.mark.parametrize("mode", ["kill", "error"])
def test_a_correction_is_all_or_nothing(tmp_path, make_archive, mode):
    outcomes = set()
    for folder in strike(tmp_path, mode, "correct")[1]:
        with make_archive(folder) as archive:
            outcomes.add(parts := corrected_parts(archive))
            assert corrected_parts(rebuilt(archive, make_archive, tmp_path)) == parts
            archive.recover()
            assert corrected_parts(archive) == parts
            assert len(files_in(archive, "corrections")) == bool(parts)
            assert (
                audit_entries(archive, "correct")
                if parts
                else not (folder / "acknowledged").exists()
            )
    assert outcomes == {0, 6}


def test_a_killed_rebuild_is_never_taken_for_a_whole_index(tmp_path, make_archive):
    sent, runs = strike(tmp_path, "kill", "rebuild")
    states = set()
    for folder in runs:
        with make_archive(folder, **FORWARDING) as archive:
            states.add((archive.has_lost_its_index(), archive.status().instances))
            archive.recover()
            assert_sound(archive, sent, sent)
            assert archive.status().queued == 0
    assert {count for is_lost, count in states if not is_lost} == {4}
    assert {count for is_lost, count in states if is_lost} > {0, 4}
