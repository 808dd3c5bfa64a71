"""`recompress --repack`, on what the first release stored."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from pydicom import uid
from sqlalchemy import delete, insert, select, update

from gmctf_node.archive.index.schema import files, series, studies
from gmctf_node.archive.packing import tasks
from tests.support.archives import all_instances, files_in, flip_bit, read, read_all, store
from tests.support.instances import cine_mr, report, static_stack, write_files
from tests.support.released import released_environment
from tests.transfer_syntax.packing import parsed
from transfer_syntax import Pack, PackError, write_pack


@pytest.fixture
def database_url():
    """The release's index is SQLite's."""


def command(data_dir, *words, env=None):
    settings = ["--set", f"data_dir={data_dir}", "--set", "recompress.workers=1"]
    program = [sys.executable, "-m", "gmctf_node", *map(str, words), *settings]
    return subprocess.run(program, env=env, check=True, capture_output=True, text=True).stdout


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """Two cine loops, one of them kept whole in JPEG-LS, a stack, a report and a false loop."""
    folder = tmp_path_factory.mktemp("released")
    no_clock = cine_mr(1, 4, TriggerTime=None, CardiacNumberOfImages=None)
    write_files([*cine_mr(1), *static_stack(3), report(), *no_clock], folder / "in" / "native")
    write_files(cine_mr(1), folder / "in" / "compressed", uid.JPEGLSLossless)
    for words in (["import", folder / "in"], ["recompress"]):
        command(folder / "data", *words, env=released_environment())
    return folder / "data"


@pytest.fixture
def archive(make_archive, released, tmp_path):
    shutil.copytree(released, tmp_path / "data")
    archive = make_archive()
    archive.recover()
    return archive


def packs_of(archive):
    packed = {each.path for each in all_instances(archive) if each.file_kind == "pack"}
    return sorted(archive.settings.data_dir / name for name in packed)


def formats_of(archive):
    formats = []
    for path in packs_of(archive):
        with Pack.open(path) as pack:
            formats.append((pack.version, pack.profile, pack.dynamic))
    return sorted(formats)


def preview_pixels(archive):
    return {name: parsed(data).PixelData for name, data in read_all(archive, previews=True).items()}


def test_the_command_upgrades_withdraws_and_takes_in_once(archive):
    held, previews = read_all(archive), preview_pixels(archive)
    assert archive.packer.pack_all().instances == 0
    assert formats_of(archive) == [(1, "archive", False), *[(1, "archive", True)] * 2]
    result = json.loads(command(archive.settings.data_dir, "recompress", "--repack", "--json"))
    assert (result["repacked"], result["up_to_date"], result["failures"]) == (19, 1, [])
    assert formats_of(archive) == [*[(2, "archive", False)] * 2, *[(2, "archive", True)] * 2]
    assert read_all(archive) == held
    later = preview_pixels(archive)
    assert (len(previews), len(later)) == (3 + 2, 3 + 3)
    for name, pixels in previews.items():
        assert later.get(name, pixels) == pixels
    assert [(one.reason, one.instances) for one in archive.status().kept_whole] == [
        ("no Pixel Data", 1)
    ]
    stored = files_in(archive, "packs")
    again = archive.packer.repack()
    assert (again.instances, again.up_to_date, files_in(archive, "packs")) == (0, 20, stored)
    assert len(stored) == 5


def test_a_failure_keeps_the_old_pack_and_the_next_run_does_only_the_rest(
    archive, packer_here, monkeypatch
):
    def fail_on_stacks(plan, *arguments, **options):
        if not plan.dynamic:
            raise PackError("a fault of the writer")
        write_pack(plan, *arguments, **options)

    held = read_all(archive)
    monkeypatch.setattr(tasks, "write_pack", fail_on_stacks)
    first = packer_here(archive).repack()
    assert (first.instances, len(first.failures), read_all(archive)) == (12, 2, held)
    second = archive.packer.repack()
    assert (second.instances, second.failures, read_all(archive)) == (7, [], held)
    assert archive.status().problems == []


def test_a_damaged_pack_is_reported_and_left(archive):
    damaged = packs_of(archive)[0]
    flip_bit(damaged, -40)
    (failure,) = archive.packer.repack().failures
    assert damaged.name in failure
    assert damaged in packs_of(archive)


def test_it_shares_the_archive_with_another_packer_and_a_retrieve(archive, make_archive):
    listed, other = all_instances(archive), make_archive()
    held = read_all(archive) | store(other, cine_mr())
    with ThreadPoolExecutor(3) as together:
        rounds = archive.packer.repack, other.packer.repack, other.packer.pack_all
        reports = list(together.map(lambda run: run(), rounds))
    assert [report.failures for report in reports] == [[]] * 3
    assert sum(report.instances for report in reports) == 19 + 12
    assert read(archive, listed).items() <= held.items()
    assert read_all(archive) == held


def test_a_pack_gets_the_profile_that_the_settings_give_one_of_its_age(make_archive):
    archive = make_archive(recompress={"profile": "paper"})
    store(archive, cine_mr(slices=1))
    archive.packer.pack_all()
    assert (archive.packer.repack().up_to_date, formats_of(archive)) == (6, [(1, "paper", True)])
    moving = make_archive(recompress={"move_after_days": 1e-9, "move_to_profile": "paper"})
    assert moving.packer.repack().up_to_date == 6
    assert make_archive().packer.repack().instances == 6
    assert formats_of(archive) == [(2, "archive", True)]


def test_a_failure_is_forgotten_once_its_file_proves_up_to_date(make_archive):
    archive = make_archive()
    store(archive, [*cine_mr(slices=1), report()])
    archive.packer.pack_all()
    with archive.context.database.write() as connection:
        connection.execute(update(files).values(failure="a worker died"))
    assert archive.status().problems
    assert (archive.packer.repack().up_to_date, archive.status().problems) == (7, [])


def test_a_study_that_gets_another_id_meanwhile_is_not_passed_over(make_archive):
    def renumber(done, total):
        if done == 0:
            with archive.context.database.write() as connection:
                (old,) = connection.execute(select(studies).where(~studies.c.preview)).mappings()
                connection.execute(insert(studies).values({**old, "id": 99, "patient_key": "new"}))
                connection.execute(update(series).values(study_id=99))
                connection.execute(delete(studies).where(studies.c.id == old["id"]))

    archive = make_archive()
    store(archive, [report()])
    assert archive.packer.repack(renumber).instances == 1
