"""Enter durable files into the index: new instances, repeats, repairs and conflicts."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace

from sqlalchemy import Connection

from gmctf_node.archive.checking.instance_check import InstanceChecker
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import DamagedError, UnavailableError
from gmctf_node.archive.index import catalog, lookup, outbox
from gmctf_node.archive.ingest.comparison import ONLY_THE_ENCODING, UNREADABLE, compare
from gmctf_node.archive.model import FileKind, Outcome, StoredInstance
from gmctf_node.archive.storage import instance_file
from gmctf_node.archive.storage.directory import SPOOL, writing
from gmctf_node.archive.storage.faults import reading
from gmctf_node.archive.storage.stored_file import Contents, Member
from transfer_syntax import InstanceRecord

logger = logging.getLogger(__name__)

_DAMAGED = "what cannot be told, as the earlier one is damaged"


class Admission:
    """Decides what a file is to the archive, and lists it in one transaction.

    `sender` picks the forwarding rules: "" if it is unknown. Only what arrived from
    `forward_since` on is forwarded; with None, nothing is.
    With `deep`, a held copy is decoded before it counts as intact.
    """

    def __init__(
        self,
        context: ArchiveContext,
        sender: str,
        *,
        forward_since: int | None = 0,
        deep: bool = False,
    ) -> None:
        self._forward_since = forward_since
        self._context, self._sender, self._deep = context, sender, deep

    def checker(self) -> InstanceChecker:
        return InstanceChecker(self._context, deep=self._deep)

    def is_indexed(self, path: str, contents: Contents) -> bool:
        """Waits for a commit that is still under way, although its process has died."""
        with self._context.database.write(*_locks(contents)) as connection:
            return catalog.is_indexed(connection, path)

    def admit_instance(self, path: str, contents: Contents, *, is_new: bool = False) -> Outcome:
        """After DUPLICATE the file is not needed: an intact copy has just been read.

        `is_new` says that it has just arrived, and was not found on disk.
        """
        (member,) = contents.members
        record = member.record
        versions: list[StoredInstance] = []
        differences: dict[str, str] = {}  # by the digest of each version
        while True:
            locks = _locks(contents) | {each.study_instance_uid for each in versions}
            with self._context.database.write(*locks) as connection:
                known = catalog.known_digests(connection, record.sop_instance_uid)
                if not known:
                    self._add(connection, member, add_file(connection, path, contents), 0)
                    return Outcome.STORED
                held = _same_bytes(connection, record, known)
                versions = lookup.versions(connection, record.sop_instance_uid)
                if held is None and all(each.digest in differences for each in versions):
                    findings = [differences[each.digest] for each in versions]
                    if is_new:
                        member = self._ranked(connection, path, member, versions, findings)
                    file_id = add_file(connection, path, contents)
                    self._add(connection, member, file_id, 0, True, min(findings, key=len))
                    return Outcome.CONFLICT
            if held is None:
                if self._is_repeat(path, contents, versions, differences, is_new):
                    return Outcome.DUPLICATE
            elif outcome := self._settle_copy(held, path, contents):
                return outcome

    def admit_pack(self, path: str, contents: Contents) -> bool:
        """Take a received pack as it is, provided that the archive holds none of its UIDs."""
        if _repeats_a_uid(contents):
            return False
        with self._context.database.write(*_locks(contents)) as connection:
            if any(catalog.known_digests(connection, _uid(each)) for each in contents.members):
                return False
            file_id = add_file(connection, path, contents)
            for index, member in enumerate(contents.members):
                self._add(connection, member, file_id, index)
            catalog.add_previews(connection, contents.previews, file_id)
        return True

    def adopt_pack(self, path: str, contents: Contents) -> bool:
        """Take a pack that was found on disk, provided that no other file holds any of it.

        An index that lost its last commits still names the files that the pack replaced.
        """
        if _repeats_a_uid(contents):
            return False
        with self._context.database.write(*_locks(contents)) as connection:
            found = list(_copies(connection, contents))
            if any(held and not self._was_replaced(held, member) for member, held, _ in found):
                return False
            file_id = add_file(connection, path, contents)
            for index, (member, held, is_known) in enumerate(found):
                if held:
                    catalog.relocate(connection, held, member.record, file_id, index)
                else:
                    self._add(connection, member, file_id, index, is_known)
            catalog.add_previews(connection, contents.previews, file_id)
            catalog.release(connection, {held.file_id for _, held, _ in found if held})
        return True

    def adopt_remains(self, path: str, contents: Contents) -> bool:
        """List what only this damaged pack holds. False if that is nothing."""
        file_id = None
        with self._context.database.write(*_locks(contents)) as connection:
            for index, (member, held, is_known) in enumerate(_copies(connection, contents)):
                if held is None:
                    file_id = file_id or add_file(connection, path, contents)
                    self._add(connection, member, file_id, index, is_known)
        return file_id is not None

    def _settle_copy(self, held: StoredInstance, path: str, contents: Contents) -> Outcome | None:
        """For a file with the same bytes as `held`. None if that moved or went meanwhile."""
        (member,) = contents.members
        if contents.damage or not self._was_replaced(held, member):
            if (damage := self.checker().damage_of(held)) is None:
                return Outcome.DUPLICATE
            if contents.damage:
                raise DamagedError(f"{contents.damage}; of its other copy, {damage}")
        # The time of first arrival decides between versions of one UID, so it stays.
        record = self._restamped(path, member, held.received_at).record
        with self._context.database.write(*_locks(contents)) as connection:
            if lookup.by_content(connection, held.sop_instance_uid, held.digest) != held:
                return None
            catalog.relocate(connection, held, record, add_file(connection, path, contents))
            catalog.release(connection, [held.file_id])
        logger.warning(
            "instance %s replaces its lost or damaged copy in %s", _uid(member), held.path
        )
        return Outcome.REPAIRED

    def _is_repeat(
        self,
        path: str,
        contents: Contents,
        versions: list[StoredInstance],
        differences: dict[str, str],
        is_new: bool,
    ) -> bool:
        """Whether an intact version has the same values. Notes how the others differ."""
        record = contents.members[0].record
        for held in (each for each in versions if each.digest not in differences):
            found = UNREADABLE if contents.damage else self._compare(held, path, record)
            differences[held.digest] = found
            # A rebuild keeps every version that it finds, since each may have got Success.
            is_later = record.received_at > held.received_at and self._context.is_index_complete()
            if found == ONLY_THE_ENCODING and (is_new or is_later):
                return True
        return False

    def _compare(self, held: StoredInstance, name: str, record: InstanceRecord) -> str:
        path = self._context.directory / name

        def read() -> Iterator[bytes]:
            try:
                with reading(path):
                    yield from instance_file.read(path, record.digest)
            except DamagedError as error:  # not to be taken for the held copy's
                raise UnavailableError(f"the new file does not read back: {error}") from None

        try:
            found = compare(self._context, held, read, record.transfer_syntax_uid)
        except DamagedError:
            return _DAMAGED
        # What was compared may have come from the cache, or have ended before its checksum.
        is_in_doubt = found in (ONLY_THE_ENCODING, UNREADABLE)
        return _DAMAGED if is_in_doubt and self.checker().damage_of(held) else found

    def _ranked(
        self,
        connection: Connection,
        path: str,
        member: Member,
        versions: list[StoredInstance],
        findings: list[str],
    ) -> Member:
        """Versions are ranked by arrival, and clocks can be wrong.

        One that is sent for a damaged instance, and agrees with all that the index knows of it,
        takes its place in that order, as a repair would.
        """
        arrivals = [each.received_at for each in versions]
        if (
            findings == [_DAMAGED]
            and not self._context.serves_latest
            and catalog.is_described_by(connection, versions[0], member.description)
        ):
            return self._restamped(path, member, min(arrivals) - 1)
        if member.record.received_at <= max(arrivals):
            return self._restamped(path, member, max(arrivals) + 1)
        return member

    def _add(
        self,
        connection: Connection,
        member: Member,
        file_id: int,
        index: int,
        is_conflict: bool = False,
        differences: str | None = None,
    ) -> None:
        record, description, uid = member.record, member.description, _uid(member)
        instance_id = catalog.add_instance(
            connection, record, description, file_id, index, differences
        )
        for peer in self._destinations(member):
            outbox.enqueue(connection, outbox.FORWARD, peer, instance_id=instance_id)
        if description.mislabelled:
            self._context.log_mislabelled(uid, description.mislabelled)
        if is_conflict:
            how = f"; they differ in {differences}" if differences else ""
            logger.warning("other content is held under the UID %s; both are kept%s", uid, how)
            if catalog.choose_served(connection, uid, self._context.serves_latest) == instance_id:
                catalog.redescribe(connection, description)

    def _destinations(self, member: Member) -> set[str]:
        if self._forward_since is None or member.record.received_at < self._forward_since:
            return set()
        modality = member.description.values["Modality"]
        return {
            rule.to
            for rule in self._context.settings.forward
            if rule.to != self._sender
            and (not rule.senders or self._sender in rule.senders)
            and (not rule.modalities or modality in rule.modalities)
        }

    def _was_replaced(self, held: StoredInstance, member: Member) -> bool:
        """Packing keeps the time of arrival, and removes the old file."""
        is_same_arrival = held.received_at == member.record.received_at
        with writing():
            return is_same_arrival and not (self._context.directory / held.path).exists()

    def _restamped(self, path: str, member: Member, received_at: int) -> Member:
        record = replace(member.record, received_at=received_at)
        if record != member.record:
            with writing():
                instance_file.restamp(self._context.directory / path, record)
        return replace(member, record=record)


def add_file(connection: Connection, path: str, contents: Contents) -> int:
    single = FileKind.SPOOL if path.startswith(SPOOL) else FileKind.WHOLE
    kind = FileKind.PACK if contents.profile else single
    details = {"profile": contents.profile, "damage": contents.damage}
    return catalog.add_file(connection, path, kind, contents.size, contents.received_at, **details)


def _copies(
    connection: Connection, contents: Contents
) -> Iterator[tuple[Member, StoredInstance | None, bool]]:
    """Each member, the instance with its bytes, and whether anything is held under its UID."""
    for member in contents.members:
        known = catalog.known_digests(connection, _uid(member))
        yield member, _same_bytes(connection, member.record, known), bool(known)


def _same_bytes(
    connection: Connection, record: InstanceRecord, known: Mapping[str, int]
) -> StoredInstance | None:
    same = known.keys() & {record.digest, record.received_digest}
    return lookup.by_content(connection, record.sop_instance_uid, same.pop()) if same else None


def _repeats_a_uid(contents: Contents) -> bool:
    return len(set(map(_uid, contents.members))) < len(contents.members)


def _uid(member: Member) -> str:
    return member.record.sop_instance_uid


def _locks(contents: Contents) -> set[str]:
    return {name for m in contents.members for name in (m.description.study_uid, _uid(m))}
