import shutil

import pytest

from gmctf_node.archive.checking.verification import verify
from gmctf_node.archive.maintenance.reindexing import reindex
from gmctf_node.archive.storage import faults, stored_file
from gmctf_node.errors import NodeError
from tests.support.archives import files_in, flip_bit, read_all, store
from tests.support.instances import report
from tests.support.maintenance import ADMIN, on_both_databases, pack, problems, store_packed, study


@on_both_databases
def test_damage_in_every_kind_of_file_names_its_study(archive):
    store_packed(archive, study("1.1"))
    _, packed = store_packed(archive, study("1.2"))
    _, whole = store_packed(archive, [report(StudyInstanceUID="1.3")])
    _, missing = store_packed(archive, study("1.4"))
    store(archive, study("1.5", 1))
    sound = verify(archive.context, deep=True)
    assert (sound.files, sound.damaged) == (5, [])

    for path in (packed, whole, *files_in(archive, "spool")):
        flip_bit(path)
    missing.unlink()
    found = {each.studies[0]: each for each in verify(archive.context).damaged}
    counts = {uid: each.instances for uid, each in found.items()}
    assert counts == {"1.2": 4, "1.3": 1, "1.4": 4, "1.5": 1}
    assert found["1.4"].cause == faults.MISSING
    assert problems(archive) == ["damaged"] * 4


def test_a_sound_file_in_another_ones_place_is_damage(archive):
    _, first = store_packed(archive, study("1.1"))
    _, second = store_packed(archive, study("1.2"))
    shutil.copy(first, second)
    (damage,) = verify(archive.context).damaged
    assert (damage.studies, damage.cause) == (["1.2"], faults.OTHER_CONTENT)


@on_both_databases
def test_a_file_that_is_put_back_loses_its_mark_and_has_previews_again(make_archive, workers):
    archive = make_archive()
    sent, path = store_packed(archive, study("1.1"))
    previews, good = read_all(archive, previews=True), path.read_bytes()
    flip_bit(path)
    archive.close()
    reindex(archive.settings, workers, ADMIN)
    archive = make_archive()
    assert (problems(archive), archive.status().previews) == (["damaged"], 0)

    path.write_bytes(good)
    result = verify(archive.context)
    assert (len(result.healed), result.damaged, problems(archive)) == (1, [], [])
    assert (read_all(archive), read_all(archive, previews=True)) == (sent, previews)


def test_sending_the_instances_again_repairs_them(archive):
    datasets = study("1.1")
    sent, path = store_packed(archive, datasets)
    flip_bit(path)
    assert verify(archive.context).damaged
    store(archive, datasets)
    assert not verify(archive.context).damaged
    assert read_all(archive) == sent


def test_only_decoding_finds_or_clears_damage_behind_sound_checksums(archive, monkeypatch):
    store_packed(archive, study("1.1"))

    def fail_to_decode(function, path, is_pack, deep):
        assert deep
        raise stored_file.DamagedError("it does not decode")

    monkeypatch.setattr(archive.context.decoders, "run", fail_to_decode)
    assert not verify(archive.context).damaged
    assert verify(archive.context, deep=True).damaged
    assert verify(archive.context).damaged


def test_files_that_are_packed_meanwhile_are_checked_where_they_went(archive, monkeypatch):
    store(archive, study("1.1"))
    check = stored_file.check
    monkeypatch.setattr(archive.context.decoders, "size", 1)

    def pack_first(*arguments, **options):
        monkeypatch.setattr(stored_file, "check", check)
        pack(archive)
        return check(*arguments, **options)

    monkeypatch.setattr(stored_file, "check", pack_first)
    result = verify(archive.context)
    assert (result.files, result.damaged, problems(archive)) == (1, [], [])


def test_one_study_can_be_checked_alone(archive):
    store(archive, study("1.1", 1))
    flip_bit(*files_in(archive, "spool"))
    store(archive, study("1.2", 2))
    assert verify(archive.context).damaged
    alone = verify(archive.context, study_uids=["1.2"])
    assert (alone.files, alone.damaged) == (2, [])
    with pytest.raises(NodeError, match=r"no study '1\.\*'"):
        verify(archive.context, study_uids=["1.*"])


def test_a_file_of_unknown_content_is_reported(archive):
    (archive.settings.data_dir / "packs" / "stray.dcm").write_bytes(b"not DICOM")
    archive.recover()
    (damage,) = verify(archive.context).damaged
    assert (damage.path, damage.studies) == ("packs/stray.dcm", [])
