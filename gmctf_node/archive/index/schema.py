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
    literal_column,
)

from gmctf_node.archive.index.attributes import ATTRIBUTES, SEQUENCES, Attribute
from gmctf_node.archive.model import Level

REVISION = "0002"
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


def _reference(name: str, table: str, index: bool = True, **options: Any) -> Column[int]:
    return Column(name, ID, ForeignKey(f"{table}.id", **options), nullable=False, index=index)


# A study has one row per patient it was sent under, and one more for its previews. Their
# attributes are derived from the study headers.
studies = Table(
    "studies",
    metadata,
    Column("id", ID, primary_key=True),
    Column("preview", Boolean, nullable=False),
    Column("patient_key", TEXT, nullable=False, index=True),
    Column("lease_owner", TEXT),
    Column("lease_until", BigInteger),
    Column("described_until", BigInteger),  # an instance that arrived later only fills gaps
    *_columns(ATTRIBUTES[Level.PATIENT] + ATTRIBUTES[Level.STUDY]),
    Index("ux_studies", "study_instance_uid", "patient_key", "preview", unique=True),
    Index("ix_studies_patient_id", "patient_id"),
    Index("ix_studies_patient_name_alphabetic", "patient_name_alphabetic"),
    Index("ix_studies_patient_name_ideographic", "patient_name_ideographic"),
    Index("ix_studies_patient_name_phonetic", "patient_name_phonetic"),
    Index("ix_studies_accession_number", "accession_number"),
    Index("ix_studies_study_date", "study_date"),
)

# One row for each different set of patient and study attributes that instances arrived with.
headers = Table(
    "study_headers",
    metadata,
    Column("id", ID, primary_key=True),
    Column("study_instance_uid", TEXT, nullable=False),
    Column("digest", TEXT, nullable=False),
    Column("content", JSON, nullable=False),
    Column("patient_key", TEXT, nullable=False),
    Column("served_name", TEXT),  # the patient's, as corrected; NULL if no such original is served
    Column("changes", TEXT),  # what corrections do to these instances
    Index("ux_study_headers", "study_instance_uid", "digest", unique=True),
)

# A copy of each record in the data directory's corrections/.
corrections = Table(
    "corrections",
    metadata,
    Column("name", TEXT, primary_key=True),
    Column("study_instance_uid", TEXT, nullable=False, index=True),
    Column("content", JSON, nullable=False),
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
    Column("kept_whole", TEXT),  # why the codec does not take it; NULL if that was not examined
    Index("ux_files", "path", unique=True),
    Index("ix_files_kind", "kind", "checked_at"),
)

# Originals and previews. A preview has no digest.
instances = Table(
    "instances",
    metadata,
    Column("id", ID, primary_key=True),
    _reference("series_id", "series", index=False),
    _reference("file_id", "files"),
    Column("member", Integer, nullable=False),
    Column("served", Boolean, nullable=False),
    Column("transfer_syntax_uid", TEXT, nullable=False),
    Column("digest", TEXT),
    Column("received_digest", TEXT),
    Column("size", BigInteger, nullable=False),
    Column("received_at", BigInteger, nullable=False),
    Column("header_id", ID),  # NULL until a row of revision 0001 has been read again
    Column("mislabelled", TEXT),  # how its encoding contradicts its label; NULL if not examined
    Column("differences", TEXT),  # from a version that was held under its UID before
    Column("bound", Integer),  # the error bound of a preview
    *_columns(ATTRIBUTES[Level.IMAGE]),
    Index("ix_instances_series", "series_id", "file_id", "size"),  # all that `list` reads
    Index("ux_instances", "sop_instance_uid", "received_digest", unique=True),
)
IS_ORIGINAL = instances.c.digest.is_not(None)
IS_PREVIEW = instances.c.digest.is_(None)
IS_UNREAD = instances.c.header_id.is_(None)
IS_MISLABELLED = instances.c.mislabelled > literal_column("''")  # a parameter would miss the index
for _name, _column, _rare in (
    ("aside", instances.c.served, ~instances.c.served),
    ("unread", instances.c.series_id, IS_UNREAD),
    ("mislabelled", instances.c.series_id, IS_MISLABELLED),
):
    Index(f"ix_instances_{_name}", _column, sqlite_where=_rare, postgresql_where=_rare)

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
    Column("scheduled_at", BigInteger),  # when `due_at` was set
    Column("attempts", Integer, nullable=False),
    Column("error", TEXT),
    Index("ix_outbox_due", "kind", "due_at"),
    sqlite_autoincrement=True,
)

# In PostgreSQL, one row: the random ID that is also in the data directory's index.postgresql.
pairing = Table(
    "pairing", metadata, Column("id", ID, primary_key=True), Column("token", TEXT, nullable=False)
)

marks = Table(
    "marks",
    metadata,
    Column("name", TEXT, primary_key=True),
    Column("since", BigInteger, nullable=False),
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
