import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

from gmctf_node.archive.index import schema
from gmctf_node.errors import NodeError


def test_the_migrations_build_exactly_the_schema(archive):
    with archive.context.database.read() as connection:
        context = MigrationContext.configure(connection)
        assert context.get_current_revision() == schema.REVISION
        assert compare_metadata(context, schema.metadata) == []


def test_an_index_from_a_newer_release_is_left_alone(make_archive):
    with make_archive().context.database.write() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(NodeError, match="revision 9999, written by a newer"):
        make_archive()


def test_commits_wait_for_the_disk(archive):
    database = archive.context.database
    with database.write() as connection:
        if database.is_sqlite:
            assert connection.scalar(text("PRAGMA synchronous")) == 2
        else:
            assert connection.scalar(text("SHOW synchronous_commit")) == "on"


@pytest.mark.parametrize("url", ["mysql://user:secret@localhost/x", "secret", "postgresql://h:x/"])
def test_a_bad_url_is_refused_without_showing_it(make_archive, tmp_path, url):
    with pytest.raises(NodeError, match="expected postgresql://") as refusal:
        make_archive(tmp_path, storage={"database_url": url})
    assert "secret" not in str(refusal.value)
