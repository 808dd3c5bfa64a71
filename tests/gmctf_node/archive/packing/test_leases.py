import pytest
from sqlalchemy import select, update

from gmctf_node.archive.index.schema import studies
from gmctf_node.archive.model import MICROSECONDS, now
from gmctf_node.archive.packing.leases import Leases
from tests.support.archives import store
from tests.support.instances import report


@pytest.mark.parametrize("ends_in", [-1, 2 * 3600], ids=["expired", "the clock stepped back"])
def test_a_lease_excludes_others_only_for_its_time(archive, ends_in):
    store(archive, [report()])
    database = archive.context.database
    with database.read() as connection:
        ids = connection.scalars(select(studies.c.id)).all()
    with Leases(database, 600) as first, Leases(database, 600) as second:
        assert (first.claim(ids), second.claim(ids)) == (ids[0], None)
        with database.write() as connection:
            connection.execute(update(studies).values(lease_until=now() + ends_in * MICROSECONDS))
        assert (second.claim(ids), first.claim(ids)) == (ids[0], None)
