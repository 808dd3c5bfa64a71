import errno
import signal

from tests.support.archives import flip_bit
from tests.support.maintenance import refuse_to_open, store_packed, study


def test_it_names_the_damaged_study_and_fails_until_the_file_is_sound(archive, gmctf):
    _, path = store_packed(archive, study("1.2.3"))
    assert gmctf("verify", "--deep").out.endswith("all sound.\n")
    flip_bit(path)
    result = gmctf("verify")
    assert result.status == 1
    assert f"{path.name} (4 instances of study 1.2.3)" in result.out
    assert gmctf("verify", "--json").json["damaged"][0]["studies"] == ["1.2.3"]
    flip_bit(path)
    result = gmctf("verify", "--study", "1.2.3")
    assert (result.status, result.out.startswith("Sound again")) == (0, True)


def test_no_archive_is_not_a_sound_archive(gmctf, tmp_path):
    result = gmctf("verify", "--json")
    assert (result.status, "no archive" in result.json["error"]) == (1, True)
    assert not (tmp_path / "data").exists()


def test_a_file_that_could_not_be_checked_is_neither_sound_nor_damaged(archive, gmctf, monkeypatch):
    _, path = store_packed(archive, study("1.1"))
    refuse_to_open(monkeypatch, path, errno.EACCES)
    result = gmctf("verify")
    assert (result.status, "Permission denied" in result.out) == (1, True)
    assert ("Damaged" in result.out, "all sound" in result.out) == (False, False)
    archive.close()
    assert gmctf("reindex").out.count("Unreadable: ") == 1
    assert gmctf("verify").out.endswith(": 1 unreadable.\n")


def test_ctrl_c_ends_a_command_with_the_status_of_that_signal(archive, gmctf, monkeypatch):
    monkeypatch.setattr(type(archive), "recover", lambda _: signal.raise_signal(signal.SIGINT))
    assert gmctf("verify") == (130, "", "")
