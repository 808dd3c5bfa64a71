"""What each instance states about its study, corrections, and the marks of the index's state.

The rows that exist are completed afterwards, from the files: see ingest/upgrade.py.
"""

import time

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "study_headers",
        sa.Column("id", ID, primary_key=True),
        sa.Column("study_instance_uid", TEXT, nullable=False),
        sa.Column("digest", TEXT, nullable=False),
        sa.Column("content", sa.JSON, nullable=False),
        sa.Column("patient_key", TEXT, nullable=False),
        sa.Column("served_name", TEXT),
        sa.Column("changes", TEXT),
    )
    op.create_index(
        "ux_study_headers", "study_headers", ["study_instance_uid", "digest"], unique=True
    )
    op.create_table(
        "corrections",
        sa.Column("name", TEXT, primary_key=True),
        sa.Column("study_instance_uid", TEXT, nullable=False, index=True),
        sa.Column("content", sa.JSON, nullable=False),
    )
    op.create_table(
        "marks",
        sa.Column("name", TEXT, primary_key=True),
        sa.Column("since", sa.BigInteger, nullable=False),
    )
    now = time.time_ns() // 1000
    for mark in ("complete", "migrated"):
        op.execute(f"INSERT INTO marks SELECT '{mark}', {now} WHERE EXISTS (SELECT 1 FROM files)")

    for table, column, kind in (
        ("studies", "described_until", sa.BigInteger()),
        ("files", "kept_whole", TEXT),
        ("instances", "header_id", ID),
        ("instances", "mislabelled", TEXT),
        ("instances", "differences", TEXT),
        ("instances", "bound", sa.Integer()),
        ("outbox", "scheduled_at", sa.BigInteger()),
    ):
        op.add_column(table, sa.Column(column, kind))
    op.drop_index("ix_instances_series_id", "instances")
    op.create_index("ix_instances_series", "instances", ["series_id", "file_id", "size"])
    for name, condition in (("unread", "header_id IS NULL"), ("mislabelled", "mislabelled > ''")):
        where = sa.text(condition)
        op.create_index(
            f"ix_instances_{name}",
            "instances",
            ["series_id"],
            sqlite_where=where,
            postgresql_where=where,
        )
