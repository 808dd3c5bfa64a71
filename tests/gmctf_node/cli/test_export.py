import shutil

import pytest

from tests.support.archives import flip_bit, store
from tests.support.maintenance import corrected, exported, store_packed, study
from tests.support.node import run_json


def test_a_bare_pack_needs_no_node_index_or_settings(archive, tmp_path):
    sent, path = store_packed(archive, study("1.1"))
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    shutil.copy(path, elsewhere / "pack")
    assert run_json("export", "pack", "--out", "out", cwd=elsewhere)["instances"] == 4
    assert exported(elsewhere / "out") == sent
    assert {path.name for path in elsewhere.iterdir()} == {"pack", "out"}


def test_a_study_comes_out_and_failures_are_named(archive, gmctf, tmp_path):
    datasets = study("1.1")
    sent, _ = store_packed(archive, datasets)
    _, damaged = store_packed(archive, study("1.2"))
    store(archive, [corrected(datasets[0])])
    flip_bit(damaged, -40)
    result = gmctf("export", "--study", "1.1", "--out", tmp_path / "out")
    assert (result.status, "kept-aside/" in result.out) == (0, True)
    assert exported(tmp_path / "out" / "1.1") == sent
    result = gmctf("export", "--all", "--out", tmp_path / "out")
    assert (result.status, result.out.count("of study 1.2")) == (1, 4)


@pytest.mark.parametrize("words", [(), ("--all", "--study", "1.1"), ("pack", "--patient", "7")])
def test_an_unclear_choice_is_refused(gmctf, tmp_path, words):
    result = gmctf("export", "--out", tmp_path / "out", *words)
    assert (result.status, "--study" in result.err) == (1, True)


def test_it_takes_the_choices_of_list_and_can_be_tried_first(archive, gmctf, tmp_path):
    sent = store(archive, study("1.1", 2, StudyDate="20100101"))
    store(archive, study("1.2", 1))
    words = "export", "--name", "*", "--before", "2011", "--out", tmp_path / "out"
    assert gmctf(*words, "--dry-run").out.startswith("1.1\nWould export 2 instances")
    assert not (tmp_path / "out").exists()
    assert (gmctf(*words).status, exported(tmp_path / "out")) == (0, sent)
    assert "no study like that" in gmctf("export", "--modality", "CT", "--out", tmp_path).err
