import pytest

from gmctf_node.archive.errors import CommitUncertainError, UnavailableError
from gmctf_node.archive.index import catalog
from gmctf_node.archive.packing import tasks
from gmctf_node.archive.packing.switch import OvertakenError, switch
from gmctf_node.archive.storage.directory import PACKS
from tests.support.archives import all_instances, files_in, read_all, store
from tests.support.instances import cine_mr, report


def switch_to_a_copy(archive, source, meanwhile=lambda: None):
    with archive.context.directory.draft(PACKS) as draft:
        held = tasks.keep_whole(archive.context.directory.root, source, draft.path)
        meanwhile()
        switch(archive.context, [source], [(draft, held)])


def test_the_slower_of_two_packers_changes_nothing_and_leaves_nothing(archive):
    sent = store(archive, cine_mr(slices=1))
    with pytest.raises(OvertakenError):
        switch_to_a_copy(archive, all_instances(archive)[0], archive.packer.pack_all)
    archive.context.remove_discarded()
    assert (len(files_in(archive, "packs")), archive.status().previews) == (1, 3)
    assert read_all(archive) == sent


def test_a_file_stays_while_any_instance_is_left_in_it(archive):
    sent = store(archive, cine_mr(slices=1))
    archive.packer.pack_all()
    switch_to_a_copy(archive, all_instances(archive)[0])
    archive.context.remove_discarded()
    assert (len(files_in(archive, "packs")), archive.status().previews) == (2, 0)
    assert read_all(archive) == sent


@pytest.mark.parametrize(("error", "new_files"), [(UnavailableError, 0), (CommitUncertainError, 1)])
def test_a_new_file_goes_only_if_the_index_surely_refused_it(
    archive, monkeypatch, error, new_files
):
    def fail(*_):
        raise error("the database went away")

    sent = store(archive, [report()])
    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(catalog, "release", fail)
        switch_to_a_copy(archive, *all_instances(archive))
    archive.context.remove_discarded()
    assert (len(files_in(archive, "spool")), len(files_in(archive, "packs"))) == (1, new_files)
    assert read_all(archive) == sent
