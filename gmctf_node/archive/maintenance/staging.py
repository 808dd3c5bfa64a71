"""Build an index aside, so that the one in use is replaced only by a whole one."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sqlalchemy import Connection, func, insert, select

from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.index.database import Database
from gmctf_node.archive.index.schema import metadata
from gmctf_node.archive.storage.directory import INDEX, sync_directory

STAGED_INDEX = f"{INDEX}.new"
_COMPANIONS = ("-wal", "-shm", "-journal")
_ROWS_PER_INSERT = 2000


@contextmanager
def staged_index(root: Path) -> Iterator[Database]:
    """An empty SQLite index, removed on exit unless installed. Occupy `root` alone."""
    remove_sqlite(root / STAGED_INDEX)
    try:
        with closing(Database(root / STAGED_INDEX)) as database:
            database.migrate()
            yield database
    finally:
        remove_sqlite(root / STAGED_INDEX)


def install_as_sqlite(staged: Database, root: Path) -> None:
    if not staged.checkpoint():
        raise UnavailableError("another program is reading the new index")
    staged.close()
    for suffix in _COMPANIONS:  # the old index's log would be replayed into the new one
        (root / f"{INDEX}{suffix}").unlink(missing_ok=True)
    sync_directory(root)
    (root / STAGED_INDEX).replace(root / INDEX)
    sync_directory(root)


def install_in_postgresql(staged: Database, target: Database) -> None:
    """In one transaction."""
    with staged.read() as source, target.write("schema") as connection:
        connection.exec_driver_sql(f"TRUNCATE {', '.join(metadata.tables)}")
        copy_tables(source, connection)
        for table in metadata.sorted_tables:
            if (key := table.autoincrement_column) is not None:
                sequence = func.pg_get_serial_sequence(table.name, key.name)
                next_id = func.coalesce(func.max(key), 0) + 1
                connection.execute(select(func.setval(sequence, next_id, False)))
            connection.exec_driver_sql(f"ANALYZE {table.name}")


def copy_tables(source: Connection, target: Connection) -> None:
    for table in metadata.sorted_tables:
        rows = source.execute(select(table).execution_options(yield_per=_ROWS_PER_INSERT))
        for batch in rows.mappings().partitions():
            target.execute(insert(table), list(map(dict, batch)))


def remove_sqlite(file: Path) -> None:
    for suffix in ("", *_COMPANIONS):
        Path(f"{file}{suffix}").unlink(missing_ok=True)
