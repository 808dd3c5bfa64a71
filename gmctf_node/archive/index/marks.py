"""What the index knows about its own state."""

from enum import StrEnum

from sqlalchemy import Connection, delete, insert, select

from gmctf_node.archive.errors import IncompleteIndexError
from gmctf_node.archive.index.database import Database
from gmctf_node.archive.index.schema import marks
from gmctf_node.archive.model import now


class Mark(StrEnum):
    COMPLETE = "complete"  # it began with the archive, or a rebuild has run to its end
    MIGRATED = "migrated"  # from revision 0001, and its studies have not been settled since


def is_complete(database: Database) -> bool:
    with database.read() as connection:
        return has(connection, Mark.COMPLETE)


def require_complete(database: Database) -> None:
    if not is_complete(database):
        raise IncompleteIndexError(
            "the index is not complete; wait until the node has rebuilt it, "
            "or run `gmctf-node reindex`"
        )


def has(connection: Connection, mark: Mark) -> bool:
    return since(connection, mark) is not None


def since(connection: Connection, mark: Mark) -> int | None:
    time: int | None = connection.scalar(select(marks.c.since).where(marks.c.name == mark))
    return time


def put(connection: Connection, mark: Mark) -> None:
    """The transaction must hold the lock that is named by `mark`."""
    if not has(connection, mark):
        connection.execute(insert(marks).values(name=mark, since=now()))


def remove(connection: Connection, mark: Mark) -> None:
    connection.execute(delete(marks).where(marks.c.name == mark))
