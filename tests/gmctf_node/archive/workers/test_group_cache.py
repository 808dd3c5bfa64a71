import weakref

import pytest

from gmctf_node.archive.errors import DamagedError
from gmctf_node.archive.workers.decoding import Form, Group, decode
from gmctf_node.archive.workers.group_cache import GroupCache
from gmctf_node.archive.workers.pool import WorkerPool
from tests.support.archives import files_in, store
from tests.support.environment import wait_for
from tests.support.instances import cine_mr

GROUP_BYTES = 6 * 32 * 32 * 2


@pytest.fixture
def database_url():
    """Nothing here depends on the kind of index."""


@pytest.fixture
def groups(archive):
    store(archive, cine_mr(slices=2))
    archive.packer.pack_all()
    return [Group(path, 0, Form.CELLS) for path in files_in(archive, "packs")]


def kept(cache, group):
    return weakref.ref(cache.request(group).result())


def test_the_oldest_group_makes_room(workers, groups):
    cache = GroupCache(workers, GROUP_BYTES)
    first = cache.request(groups[0])
    assert first.result().nbytes == GROUP_BYTES and cache.request(groups[0]) is first
    cache.request(groups[1]).result()
    wait_for(lambda: cache.request(groups[0]) is not first, "the first group to be dropped")


@pytest.mark.parametrize(("capacity", "decoded"), [(2 * GROUP_BYTES, 1), (3 * GROUP_BYTES, 2)])
def test_what_is_expected_is_decoded_until_the_cache_is_half_full(
    workers, groups, capacity, decoded
):
    cache = GroupCache(workers, capacity)
    cache.expect(groups).result()
    for group in groups:
        group.path.unlink()
    is_held = [cache.request(group).exception() is None for group in groups]
    assert is_held == [True, decoded == 2]


def test_an_idle_cache_lets_go_of_its_frames(workers, groups):
    cache = GroupCache(workers, 2**20, idle_seconds=0.05)
    frames = kept(cache, groups[0])
    wait_for(lambda: frames() is None, "the frames to be freed")


def test_a_failure_is_not_kept(workers, groups):
    cache, path = GroupCache(workers, 2**20), groups[0].path
    aside = path.rename(path.with_name("aside"))
    assert isinstance(cache.request(groups[0]).exception(), DamagedError)
    aside.rename(path)
    assert len(cache.request(groups[0]).result()) == 6


def test_a_worker_decodes_a_pack_without_the_dicom_libraries(groups, request):
    pool = WorkerPool(1)
    request.addfinalizer(pool.close)
    pool.run(decode, groups[0])
    loaded = pool.run(eval, "set(__import__('sys').modules)")
    assert "codec" in loaded and not loaded & {"pydicom", "gdcm", "PIL", "sqlalchemy", "pydantic"}
