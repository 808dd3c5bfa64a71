import shutil

import pytest

from gmctf_node.archive.checking.file_check import recheck_marked
from gmctf_node.archive.checking.instance_check import InstanceChecker
from gmctf_node.archive.maintenance.backup.backup import back_up
from gmctf_node.archive.storage.faults import OTHER_CONTENT
from tests.support.archives import TESTER, all_instances, read_all, store
from tests.support.maintenance import ADMIN, delete, pack, problems, store_packed, study


def commit(archive, _):
    held = all_instances(archive)
    archive.session(TESTER).check((each.sop_class_uid, each.sop_instance_uid) for each in held)


@pytest.mark.parametrize(
    "route",
    [
        lambda archive, _: recheck_marked(archive.context),
        lambda archive, _: read_all(archive),
        lambda archive, folder: back_up(archive, folder / "backup", ADMIN),
        commit,
    ],
    ids=["the hourly job", "retrieve", "backup", "commitment"],
)
def test_a_mark_goes_once_the_file_reads_sound(archive, tmp_path, route):
    store_packed(archive, study("1.1"))
    store(archive, study("1.2", 1))
    for instance in all_instances(archive):
        archive.context.note_damage(instance.path, "the codec's cache was away")
    assert problems(archive) == ["damaged"] * 2
    route(archive, tmp_path)
    assert problems(archive) == []


def test_an_instance_is_followed_and_must_be_the_one_that_is_listed(archive):
    store(archive, study("1.1"))
    store(archive, study("1.2"))
    moved, *_, deleted = all_instances(archive)
    pack(archive)
    assert InstanceChecker(archive.context).damage_of(moved) is None
    root = archive.settings.data_dir
    packs = {each.study_instance_uid: root / each.path for each in all_instances(archive)}
    shutil.copy(packs["1.2"], packs["1.1"])
    assert InstanceChecker(archive.context).damage_of(moved) == OTHER_CONTENT
    assert problems(archive) == ["damaged"]
    delete(archive, deleted.study_instance_uid)
    assert InstanceChecker(archive.context).damage_of(deleted) == "it was deleted"
