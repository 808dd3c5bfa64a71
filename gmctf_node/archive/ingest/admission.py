"""Enter durable files into the index: new instances, duplicates, repairs and conflicts."""

import logging
from collections.abc import Mapping
from dataclasses import replace

from sqlalchemy import Connection

from gmctf_node.archive.checking.integrity import Inspection
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import DamagedError
from gmctf_node.archive.index import catalog, lookup, outbox
from gmctf_node.archive.model import FileKind, Outcome, StoredInstance
from gmctf_node.archive.storage import instance_file
from gmctf_node.archive.storage.directory import SPOOL, writing
from gmctf_node.archive.storage.stored_file import Contents, Member
from transfer_syntax import InstanceRecord

logger = logging.getLogger(__name__)


class Admission:
    """`sender` picks the forwarding rules: "" if it is unknown, None to forward nothing.

    With `deep`, a held copy is decoded before it counts as intact.
    """

    def __init__(self, context: ArchiveContext, sender: str | None, *, deep: bool = False) -> None:
        self._context, self._sender, self._deep = context, sender, deep

    def inspection(self) -> Inspection:
        return Inspection(self._context, deep=self._deep)

    def is_indexed(self, path: str, contents: Contents) -> bool:
        """Waits for a commit that is still under way, although its process has died."""
        with self._context.database.write(*_names(contents)) as connection:
            return catalog.is_indexed(connection, path)

    def admit_instance(self, path: str, contents: Contents, *, is_new: bool = False) -> Outcome:
        """After DUPLICATE the file is not needed: an intact copy has just been read."""
        (member,) = contents.members
        record = member.record
        while True:
            with self._context.database.write(*_names(contents)) as connection:
                known = catalog.known_digests(connection, record.sop_instance_uid)
                if not (same := _among(record, known)):
                    if is_new and known and record.received_at <= max(known.values()):
                        # Versions are ranked by arrival, and clocks can be wrong.
                        member = self._restamped(path, member, max(known.values()) + 1)
                    file_id = add_file(connection, path, contents)
                    return self._add(connection, member, file_id, 0, is_conflict=bool(known))
                held = lookup.by_content(connection, record.sop_instance_uid, same.pop())
            assert held is not None
            if (damage := held.damage or self.inspection().damage_of(held)) is None:
                return Outcome.DUPLICATE
            if contents.damage:
                raise DamagedError(f"{contents.damage}; of its other copy, {damage}")
            if self._repair(held, path, contents):
                return Outcome.REPAIRED

    def admit_pack(self, path: str, contents: Contents, *, allow_conflicts: bool = False) -> bool:
        """Take a pack as it is, provided that the archive holds none of its instances."""
        records = [member.record for member in contents.members]
        if len({record.sop_instance_uid for record in records}) < len(records):
            return False
        with self._context.database.write(*_names(contents)) as connection:
            known = [catalog.known_digests(connection, r.sop_instance_uid) for r in records]
            if any(map(_among, records, known) if allow_conflicts else known):
                return False
            file_id = add_file(connection, path, contents)
            for index, member in enumerate(contents.members):
                self._add(connection, member, file_id, index, is_conflict=bool(known[index]))
            catalog.add_previews(connection, contents.previews, file_id)
        return True

    def admit_remains(self, path: str, contents: Contents) -> bool:
        """List what only this damaged pack holds. False if that is nothing."""
        file_id = None
        with self._context.database.write(*_names(contents)) as connection:
            for index, member in enumerate(contents.members):
                known = catalog.known_digests(connection, member.record.sop_instance_uid)
                if not _among(member.record, known):
                    file_id = file_id or add_file(connection, path, contents)
                    self._add(connection, member, file_id, index, is_conflict=bool(known))
        return file_id is not None

    def _add(
        self, connection: Connection, member: Member, file_id: int, index: int, is_conflict: bool
    ) -> Outcome:
        record, description = member.record, member.description
        instance_id = catalog.add_instance(connection, record, description, file_id, index)
        for peer in self._destinations(description.values["Modality"]):
            outbox.enqueue(connection, outbox.FORWARD, peer, instance_id=instance_id)
        if not is_conflict:
            return Outcome.STORED
        logger.warning("other content is held under the UID %s; both are kept", _uid(member))
        latest = self._context.serves_latest
        if catalog.choose_served(connection, record.sop_instance_uid, latest) == instance_id:
            catalog.redescribe(connection, description)
        return Outcome.CONFLICT

    def _destinations(self, modality: str) -> set[str]:
        if self._sender is None:
            return set()
        return {
            rule.to
            for rule in self._context.settings.forward
            if rule.to != self._sender
            and (not rule.senders or self._sender in rule.senders)
            and (not rule.modalities or modality in rule.modalities)
        }

    def _repair(self, held: StoredInstance, path: str, contents: Contents) -> bool:
        """False if the damaged copy moved or went meanwhile."""
        (member,) = contents.members
        # The time of first arrival decides between versions of one UID, so it stays.
        record = self._restamped(path, member, held.received_at).record
        with self._context.database.write(*_names(contents)) as connection:
            if lookup.by_content(connection, held.sop_instance_uid, held.digest) != held:
                return False
            catalog.relocate(connection, held, record, add_file(connection, path, contents))
            catalog.release(connection, [held.file_id])
        logger.warning("instance %s replaces its damaged copy in %s", _uid(member), held.path)
        return True

    def _restamped(self, path: str, member: Member, received_at: int) -> Member:
        record = replace(member.record, received_at=received_at)
        with writing():
            instance_file.restamp(self._context.directory / path, record)
        return replace(member, record=record)


def add_file(connection: Connection, path: str, contents: Contents) -> int:
    single = FileKind.SPOOL if path.startswith(SPOOL) else FileKind.WHOLE
    kind = FileKind.PACK if contents.profile else single
    details = {"profile": contents.profile, "damage": contents.damage}
    return catalog.add_file(connection, path, kind, contents.size, contents.received_at, **details)


def _among(record: InstanceRecord, known: Mapping[str, int]) -> set[str]:
    return known.keys() & {record.digest, record.received_digest}


def _uid(member: Member) -> str:
    return member.record.sop_instance_uid


def _names(contents: Contents) -> set[str]:
    return {name for m in contents.members for name in (m.description.study_uid, _uid(m))}
