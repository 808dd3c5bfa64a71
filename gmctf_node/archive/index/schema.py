"""The tables. Any change here needs a revision in migrations/versions."""

from collections.abc import Iterable, Iterator
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    ForeignKey,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
)

from gmctf_node.archive.index.attributes import ATTRIBUTES, SEQUENCES, Attribute
from gmctf_node.archive.model import Level

REVISION = "0001"
ID = BigInteger().with_variant(Integer(), "sqlite")  # only INTEGER becomes SQLite's row ID
TEXT = Text().with_variant(Text(collation="C"), "postgresql")  # both sort by code point

# Names and times are answered as they were sent, and matched in these normalised columns.
MATCH_SUFFIXES = {
    "PN": ("_alphabetic", "_ideographic", "_phonetic"),
    "TM": ("_padded",),
    "DT": ("_padded",),
}

metadata = MetaData()


def _columns(attributes: Iterable[Attribute]) -> Iterator[Column[str]]:
    for attribute in attributes:
        for suffix in ("", *MATCH_SUFFIXES.get(attribute.vr, ())):
            yield Column(attribute.column + suffix, TEXT, nullable=False)


def _reference(name: str, table: str, **options: Any) -> Column[int]:
    return Column(name, ID, ForeignKey(f"{table}.id", **options), nullable=False, index=True)


# A study has one row per patient it was sent under, and one more for its previews.
studies = Table(
    "studies",
    metadata,
    Column("id", ID, primary_key=True),
    Column("preview", Boolean, nullable=False),
    Column("patient_key", TEXT, nullable=False, index=True),
    Column("lease_owner", TEXT),
    Column("lease_until", BigInteger),
    *_columns(ATTRIBUTES[Level.PATIENT] + ATTRIBUTES[Level.STUDY]),
    Index("ux_studies", "study_instance_uid", "patient_key", "preview", unique=True),
    Index("ix_studies_patient_id", "patient_id"),
    Index("ix_studies_patient_name_alphabetic", "patient_name_alphabetic"),
    Index("ix_studies_patient_name_ideographic", "patient_name_ideographic"),
    Index("ix_studies_patient_name_phonetic", "patient_name_phonetic"),
    Index("ix_studies_accession_number", "accession_number"),
    Index("ix_studies_study_date", "study_date"),
)

series = Table(
    "series",
    metadata,
    Column("id", ID, primary_key=True),
    _reference("study_id", "studies"),
    *_columns(ATTRIBUTES[Level.SERIES]),
    Index("ux_series", "series_instance_uid", "study_id", unique=True),
)

files = Table(
    "files",
    metadata,
    Column("id", ID, primary_key=True),
    Column("path", TEXT, nullable=False),
    Column("kind", TEXT, nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("received_at", BigInteger, nullable=False),  # of its newest instance
    Column("checked_at", BigInteger, nullable=False),
    Column("profile", TEXT),
    Column("damage", TEXT),
    Column("failure", TEXT),  # why it could not be packed
    Column("retry_at", BigInteger),
    Index("ux_files", "path", unique=True),
    Index("ix_files_kind", "kind", "checked_at"),
)

# Originals and previews. A preview has no digest.
instances = Table(
    "instances",
    metadata,
    Column("id", ID, primary_key=True),
    _reference("series_id", "series"),
    _reference("file_id", "files"),
    Column("member", Integer, nullable=False),
    Column("served", Boolean, nullable=False),
    Column("transfer_syntax_uid", TEXT, nullable=False),
    Column("digest", TEXT),
    Column("received_digest", TEXT),
    Column("size", BigInteger, nullable=False),
    Column("received_at", BigInteger, nullable=False),
    *_columns(ATTRIBUTES[Level.IMAGE]),
    Index("ux_instances", "sop_instance_uid", "received_digest", unique=True),
)
Index(
    "ix_instances_aside",
    instances.c.served,
    sqlite_where=~instances.c.served,
    postgresql_where=~instances.c.served,
)

outbox = Table(
    "outbox",
    metadata,
    Column("id", ID, primary_key=True),
    Column("kind", TEXT, nullable=False),
    Column("peer", TEXT, nullable=False),
    Column("payload", JSON, nullable=False),
    Column("instance_id", ID, ForeignKey("instances.id", ondelete="CASCADE"), index=True),
    Column("created_at", BigInteger, nullable=False),
    Column("due_at", BigInteger, nullable=False),
    Column("attempts", Integer, nullable=False),
    Column("error", TEXT),
    Index("ix_outbox_due", "kind", "due_at"),
    sqlite_autoincrement=True,
)

# In PostgreSQL, one row: the random ID that is also in the data directory's index.postgresql.
pairing = Table(
    "pairing", metadata, Column("id", ID, primary_key=True), Column("token", TEXT, nullable=False)
)

TABLE_OF_LEVEL = {
    Level.PATIENT: studies,
    Level.STUDY: studies,
    Level.SERIES: series,
    Level.IMAGE: instances,
}

# One row per item of an indexed sequence.
ITEM_TABLES = {
    sequence.attribute.keyword: Table(
        sequence.attribute.column,
        metadata,
        Column("id", ID, primary_key=True),
        _reference("owner_id", TABLE_OF_LEVEL[sequence.level].name, ondelete="CASCADE"),
        *_columns(sequence.children),
    )
    for sequence in SEQUENCES
}

hierarchy = studies.join(series).join(instances)
