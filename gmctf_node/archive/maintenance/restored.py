"""Take back the tombstones of instances and corrections that have come back."""

from sqlalchemy import select

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.corrections import ledger, record_file
from gmctf_node.archive.index.schema import IS_ORIGINAL, instances
from gmctf_node.archive.storage import tombstones

_ARRIVALS = select(instances.c.received_digest, instances.c.received_at).where(IS_ORIGINAL)
_ROWS_PER_FETCH = 10_000


def revoke_tombstones(context: ArchiveContext) -> None:
    """A pack that comes back keeps its times of arrival. Its next absence would be a loss."""
    root = context.directory.root
    if standing := tombstones.read(root):
        with context.database.read() as connection:
            arrivals = connection.execute(_ARRIVALS.execution_options(yield_per=_ROWS_PER_FETCH))
            restored = standing.intersection(tombstones.tombstone(*row) for row in arrivals)
        restored |= standing.intersection(map(ledger.tombstone, record_file.names_in(root)))
        if restored:
            tombstones.revoke(root, restored)
