import os
from contextlib import ExitStack

import pytest

from tests.support.node import settings_for


@pytest.fixture(scope="session", autouse=True)
def _isolated_environment(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        for name in list(os.environ):
            if name.startswith("GMCTF_") or name in ("NOTIFY_SOCKET", "LOGS_DIRECTORY"):
                patch.delenv(name)
        yield


@pytest.fixture(scope="session")
def workers():
    """Real worker processes, shared because each takes a second to load the codec."""
    from gmctf_node.archive.workers.pool import WorkerPool

    pool = WorkerPool(2)
    yield pool
    pool.close()


@pytest.fixture(scope="session")
def postgresql():
    from tests.support.postgresql import PostgreSql

    with PostgreSql() as server:
        yield server


@pytest.fixture
def database_url():
    """SQLite. The archive's own tests replace this, to run on PostgreSQL as well."""


@pytest.fixture
def make_archive(tmp_path, workers, database_url):
    """Opens the archive in `tmp_path`, or in `folder`. Keywords change settings, by table."""
    from gmctf_node.archive.archive import Archive
    from gmctf_node.settings import Settings

    with ExitStack() as stack:

        def make(folder=None, **changes):
            if database_url and not folder:
                changes["storage"] = {"database_url": database_url} | changes.get("storage", {})
            settings = Settings.model_validate(settings_for(folder or tmp_path, **changes))
            return stack.enter_context(Archive(settings, workers=workers))

        yield make


@pytest.fixture
def archive(make_archive):
    return make_archive()


def pytest_sessionstart(session):
    """Compile the codec once, or every test process and worker would do so at the same time."""
    if not hasattr(session.config, "workerinput"):
        import codec

        codec.warm_up()
