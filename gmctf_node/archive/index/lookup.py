"""Find out where instances lie."""

from collections.abc import Mapping

from sqlalchemy import Connection, Executable, bindparam, func, or_, select

from gmctf_node.archive.errors import QueryError
from gmctf_node.archive.index.attributes import ATTRIBUTES, BY_KEYWORD
from gmctf_node.archive.index.matching import Condition, matches, values_in
from gmctf_node.archive.index.schema import (
    IS_ORIGINAL,
    TABLE_OF_LEVEL,
    files,
    headers,
    hierarchy,
    instances,
    series,
    studies,
)
from gmctf_node.archive.index.study_headers import changes_from_text
from gmctf_node.archive.model import Key, StoredInstance

_STORED = select(
    instances.c.id,
    studies.c.study_instance_uid,
    series.c.series_instance_uid,
    instances.c.sop_class_uid,
    instances.c.sop_instance_uid,
    instances.c.transfer_syntax_uid,
    func.coalesce(instances.c.digest, ""),
    instances.c.size,
    instances.c.received_at,
    instances.c.served,
    instances.c.file_id,
    files.c.kind,
    files.c.path,
    instances.c.member,
    files.c.damage,
    studies.c.patient_key,
    instances.c.mislabelled,
    instances.c.bound,
    headers.c.changes,
).select_from(hierarchy.join(files).outerjoin(headers, headers.c.id == instances.c.header_id))

_SAME_CONTENT = _STORED.where(
    instances.c.sop_instance_uid == bindparam("uid"),
    or_(
        func.coalesce(instances.c.digest, "") == bindparam("digest"),
        instances.c.received_digest == bindparam("digest"),
    ),
)


def stored(connection: Connection, *conditions: Condition) -> list[StoredInstance]:
    """File by file, so that each is decoded once. Includes previews and what is kept aside."""
    statement = _STORED.where(*conditions).order_by(instances.c.file_id, instances.c.member)
    return _instances(connection, statement)


def by_content(connection: Connection, sop_instance_uid: str, digest: str) -> StoredInstance | None:
    """The instance that has or arrived with these bytes; with no digest, the preview."""
    found = _instances(connection, _SAME_CONTENT, {"uid": sop_instance_uid, "digest": digest})
    return found[0] if found else None


def versions(connection: Connection, sop_instance_uid: str) -> list[StoredInstance]:
    """All originals that are held under the UID, served or kept aside."""
    return stored(connection, instances.c.sop_instance_uid == sop_instance_uid, IS_ORIGINAL)


def selected_by(keys: Mapping[str, Key]) -> list[Condition]:
    """Conditions for the unique keys of a retrieve (PS3.4 C.4.2.2.1): never a wildcard."""
    conditions = []
    for level, (unique_key, *_) in ATTRIBUTES.items():
        key = keys.get(unique_key.keyword)
        if key is None:
            continue
        values = values_in(unique_key, key)
        if not values or any("*" in v or "?" in v or not v.strip(' "') for v in values):
            raise QueryError(f"{unique_key.keyword} is empty or holds a wildcard")
        conditions.append(matches(TABLE_OF_LEVEL[level], unique_key, key))
    if not conditions:
        raise QueryError("no patient, study, series or instance is named")
    if issuer := keys.get("IssuerOfPatientID"):
        conditions.append(matches(studies, BY_KEYWORD["IssuerOfPatientID"], issuer))
    return conditions


def _instances(
    connection: Connection, statement: Executable, parameters: dict[str, str] | None = None
) -> list[StoredInstance]:
    found = []
    for *fields, changes in connection.execute(statement, parameters):
        fields.append(changes and changes_from_text(changes))
        found.append(StoredInstance(*fields))
    return found
