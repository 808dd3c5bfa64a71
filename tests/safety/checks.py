"""What must hold of a data directory after any fault."""

from sqlalchemy import select

from gmctf_node.archive.index.schema import files
from tests.support.archives import files_in, read_all


def assert_sound(archive, sent, acknowledged):
    """Nothing acknowledged is lost, nothing is altered or held twice, and no orphan is left."""
    held = read_all(archive)
    assert held.keys() >= set(acknowledged)
    assert all(data == sent[uid] for uid, data in held.items())
    status = archive.status()
    assert (status.instances, status.problems) == (len(held), [])
    with archive.context.database.read() as connection:
        indexed = {archive.settings.data_dir / p for p in connection.scalars(select(files.c.path))}
    assert {*files_in(archive, "spool"), *files_in(archive, "packs")} == indexed
