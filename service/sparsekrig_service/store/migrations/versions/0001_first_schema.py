"""Datasets, fields, jobs, and the files that they use."""

from alembic import op
from sqlalchemy import JSON, BigInteger, Column, Double, Integer, String, Text

revision = "0001"
down_revision = None


def _create_owned(name: str, *columns: Column) -> None:
    op.create_table(
        name,
        Column("id", String(64), primary_key=True),
        Column("owner", String(64), primary_key=True),
        Column("created", Double, nullable=False),
        Column("format_version", Integer, nullable=False),
        *columns,
    )
    op.create_index(f"{name}_by_age", name, ["owner", "created"])


def upgrade() -> None:
    _create_owned("datasets", Column("description", JSON, nullable=False))
    _create_owned(
        "fields",
        Column("description", JSON, nullable=False),
        Column("memory_bytes", BigInteger, nullable=False),
        Column("seconds", Double, nullable=False),
    )
    _create_owned(
        "jobs",
        Column("operation", String(64), nullable=False),
        Column("field", String(64)),
        Column("result_format", String(16), nullable=False),
        Column("request_id", String(128)),
        Column("idempotency_key", String(255)),
        Column("fingerprint", String(64), nullable=False),
        Column("memory_bytes", BigInteger, nullable=False),
        Column("seconds", Double, nullable=False),
        Column("field_memory_bytes", BigInteger, nullable=False),
        Column("field_seconds", Double, nullable=False),
        Column("status", String(16), nullable=False),
        Column("attempts", Integer, nullable=False),
        Column("lease", String(64)),
        Column("lease_ends", Double),
        Column("stage", Text),
        Column("progress", Double, nullable=False),
        Column("started", Double),
        Column("finished", Double),
        Column("problem", JSON),
    )
    op.create_index("jobs_by_status", "jobs", ["status", "created"])
    op.create_index("jobs_by_key", "jobs", ["owner", "idempotency_key"], unique=True)
    op.create_table(
        "files",
        Column("name", String(64), primary_key=True),
        Column("size", BigInteger, nullable=False),
        Column("note", JSON, nullable=False),
        Column("reserved_until", Double, nullable=False),
        Column("format_version", Integer, nullable=False),
    )
    op.create_table(
        "uses",
        Column("holder", String(160), primary_key=True),
        Column("role", String(160), primary_key=True),
        Column("file", String(64), nullable=False),
        Column("format_version", Integer, nullable=False),
    )
    op.create_index("uses_by_file", "uses", ["file"])
