"""Write the DICOM attributes of one study, series or instance into its row and item tables."""

from typing import Any

from sqlalchemy import Connection, Table, delete, insert, select, update

from gmctf_node.archive.index.attributes import ATTRIBUTES, SEQUENCES, Attribute, Description
from gmctf_node.archive.index.matching import columns_for
from gmctf_node.archive.index.schema import ITEM_TABLES, TABLE_OF_LEVEL, metadata
from gmctf_node.archive.model import Level

_INSERT = {table: insert(table) for table in metadata.tables.values()}  # building one is slow


def insert_row(connection: Connection, table: Table, row: dict[str, Any]) -> int:
    key = connection.execute(_INSERT[table], row).inserted_primary_key
    assert key is not None
    return int(key[0])


def add(connection: Connection, level: Level, description: Description, **more: Any) -> int:
    columns = columns_for(attributes_at(level), description.values)
    row_id = insert_row(connection, TABLE_OF_LEVEL[level], columns | more)
    _add_items(connection, level, row_id, description)
    return row_id


def rewrite(
    connection: Connection, level: Level, row_id: int, description: Description, **more: Any
) -> None:
    table = TABLE_OF_LEVEL[level]
    columns = columns_for(attributes_at(level), description.values)
    connection.execute(update(table).where(table.c.id == row_id).values(columns | more))
    for sequence in SEQUENCES:
        if sequence.level is level:
            items = ITEM_TABLES[sequence.attribute.keyword]
            connection.execute(delete(items).where(items.c.owner_id == row_id))
    _add_items(connection, level, row_id, description)


def read(connection: Connection, level: Level, row_id: int) -> Description:
    """Only the attributes of that level."""
    table = TABLE_OF_LEVEL[level]
    row = connection.execute(select(table).where(table.c.id == row_id)).mappings().one()
    description = Description({a.keyword: row[a.column] for a in attributes_at(level)}, {})
    for sequence in SEQUENCES:
        if sequence.level is level:
            items = ITEM_TABLES[sequence.attribute.keyword]
            owned = select(items).where(items.c.owner_id == row_id).order_by(items.c.id)
            description.items[sequence.attribute.keyword] = [
                {child.keyword: item[child.column] for child in sequence.children}
                for item in connection.execute(owned).mappings()
            ]
    return description


def attributes_at(level: Level) -> tuple[Attribute, ...]:
    """A study's row also holds its patient."""
    return (ATTRIBUTES[Level.PATIENT] if level is Level.STUDY else ()) + ATTRIBUTES[level]


def _add_items(connection: Connection, level: Level, row_id: int, description: Description) -> None:
    for sequence in SEQUENCES:
        keyword = sequence.attribute.keyword
        if sequence.level is level and (items := description.items[keyword]):
            rows = [{"owner_id": row_id, **columns_for(sequence.children, item)} for item in items]
            connection.execute(_INSERT[ITEM_TABLES[keyword]], rows)
