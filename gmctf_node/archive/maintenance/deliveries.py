"""Give up what is waiting for a peer that is gone for good. No instance is touched."""

from sqlalchemy import delete, func, select

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.index.schema import outbox
from gmctf_node.archive.model import Caller
from gmctf_node.errors import NodeError


def count_deliveries(archive: Archive, ae_title: str) -> int:
    """Refuses a title for which nothing is waiting."""
    by_peer = select(outbox.c.peer, func.count()).group_by(outbox.c.peer)
    with archive.context.database.read() as connection:
        counts: dict[str, int] = dict(connection.execute(by_peer).all())
    if ae_title not in counts:
        raise NodeError(f"no delivery is waiting for {ae_title!r}")
    return counts[ae_title]


def give_up_deliveries(archive: Archive, ae_title: str, caller: Caller) -> int:
    with archive.context.database.write() as connection:
        count = connection.execute(delete(outbox).where(outbox.c.peer == ae_title)).rowcount
        archive.audit.record(
            "delete", caller, required=True, deliveries=count, destination=ae_title
        )
    return count
