"""Receive one object: its bytes go to disk untouched, and `commit` returns once they are safe."""

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Self

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import MismatchError, TooLargeError
from gmctf_node.archive.index import lookup
from gmctf_node.archive.index.patients import Patient, keys_of
from gmctf_node.archive.ingest.admission import Admission
from gmctf_node.archive.ingest.sop_classes import is_storage
from gmctf_node.archive.model import MICROSECONDS, Outcome, Receipt, now
from gmctf_node.archive.reading.pack_file import read_members
from gmctf_node.archive.reading.syntaxes import require_storable
from gmctf_node.archive.storage import instance_file, stored_file
from gmctf_node.archive.storage.directory import PACKS, SPOOL, withdrawn_on_refusal, writing
from gmctf_node.archive.storage.faults import reading
from gmctf_node.archive.storage.stored_file import Contents, Member
from transfer_syntax import (
    PACK_SOP_CLASS_UID,
    InstanceRecord,
    Pack,
    file_header,
)
from transfer_syntax.uids import PACK_TRANSFER_SYNTAXES

_SPACE_CHECK_BYTES = 16 * 2**20
_CLOCK_TOLERANCE_SECONDS = 86400


def open_intake(context: ArchiveContext, admission: Admission, record: InstanceRecord) -> "Intake":
    """For an object of which only the three UIDs in `record` are known yet."""
    uids = record.sop_class_uid, record.sop_instance_uid, record.transfer_syntax_uid
    if not all(0 < len(uid) <= 64 and uid.isascii() and uid.isprintable() for uid in uids):
        raise MismatchError("a UID that names the object is empty, too long or not text")
    is_pack = record.sop_class_uid == PACK_SOP_CLASS_UID
    if is_pack != (record.transfer_syntax_uid in PACK_TRANSFER_SYNTAXES.values()):
        raise MismatchError("the pack's SOP class and transfer syntax only go together")
    if is_pack:
        return PackIntake(context, admission, record, PACKS, file_header(*uids))
    if not is_storage(record.sop_class_uid):
        raise MismatchError("its SOP Class UID is not that of a storage class")
    require_storable(record.transfer_syntax_uid)
    return _instance_intake(context, admission, record)


def _instance_intake(
    context: ArchiveContext, admission: Admission, record: InstanceRecord
) -> "Intake":
    return InstanceIntake(context, admission, record, SPOOL, instance_file.header_of(record))


class Intake(ABC):
    """Takes one object's bytes. Leaving the context without `commit` discards what was written."""

    def __init__(
        self,
        context: ArchiveContext,
        admission: Admission,
        record: InstanceRecord,
        folder: str,
        header: bytes,
    ) -> None:
        context.require_space()
        self._context, self._admission, self._record = context, admission, record
        self._digest = hashlib.sha256()
        self._offset = len(header)
        self.size = 0
        self.receipts: list[Receipt] = []
        self._draft = context.directory.draft(folder)
        try:
            with writing():
                self._draft.write(header)
        except BaseException:
            self._draft.close()
            raise

    def write(self, chunk: bytes | bytearray | memoryview) -> None:
        before, self.size = self.size, self.size + len(chunk)
        if self.size > self._context.max_object_size:
            limit = self._context.settings.limits.object_mib
            raise TooLargeError(f"the object is larger than {limit} MiB (limits.object_mib)")
        if before // _SPACE_CHECK_BYTES != self.size // _SPACE_CHECK_BYTES:
            self._context.require_space()
        self._digest.update(chunk)
        with writing():
            self._draft.write(chunk)

    @abstractmethod
    def commit(self) -> list[Receipt]:
        """One receipt per instance. On return, files and index rows are durable."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._draft.close()


class InstanceIntake(Intake):
    def commit(self) -> list[Receipt]:
        digest = self._digest.hexdigest()
        record = replace(self._record, digest=digest, size=self.size)
        if is_new := not record.received_at:
            record = replace(record, received_at=now(), received_digest=digest)
        with writing():
            os.pwrite(self._draft.descriptor, instance_file.header_of(record), 0)
            self._draft.start_writeback()
            data = instance_file.span(self._draft.descriptor, self._offset)
            description = stored_file.describe_original(data, record, self._context.scan_limits)
            path = self._draft.publish(digest)
        member = Member(record, description)
        with withdrawn_on_refusal(self._draft):
            held = Contents([member], [], None, self._offset + self.size)
            outcome = self._admission.admit_instance(path, held, is_new=is_new)
        if outcome is Outcome.DUPLICATE:
            self._draft.withdraw()
        self.receipts.append(_receipt(member, outcome))
        return self.receipts


class PackIntake(Intake):
    def commit(self) -> list[Receipt]:
        context = self._context
        held = context.decoders.run(
            stored_file.of_received_pack,
            self._draft.path,
            self._record.sop_instance_uid,
            context.scan_limits,
            context.max_object_size,
        )
        if _is_plausible(held) and self._admit_as_it_is(held):
            self.receipts.extend(_receipt(member, Outcome.STORED) for member in held.members)
        else:
            # The sender's claims about arrival could hide or outrank what is held here.
            members = [replace(m, record=replace(m.record, received_at=0)) for m in held.members]
            for receipt in store_members(context, self._admission, self._draft.path, members):
                self.receipts.append(receipt)
        return self.receipts

    def _admit_as_it_is(self, held: Contents) -> bool:
        with self._context.database.read() as connection:
            first = held.members[0].record
            if lookup.by_content(connection, first.sop_instance_uid, first.digest):
                return False  # never publish what is most likely a repeat
        with writing():
            path = self._draft.publish(self._digest.hexdigest())
        with withdrawn_on_refusal(self._draft):
            is_admitted = self._admission.admit_pack(path, held)
        if not is_admitted:
            self._draft.withdraw()
        return is_admitted


def store_members(
    context: ArchiveContext, admission: Admission, path: Path, members: list[Member]
) -> Iterator[Receipt]:
    """Store a pack's instances one by one, as if each had been sent on its own."""
    checker = admission.checker()
    with reading(path), Pack.open(path) as pack:
        read = read_members(context.groups, path, pack)
        for index, member in enumerate(members):
            record = member.record
            with context.database.read() as connection:
                held = lookup.by_content(connection, record.sop_instance_uid, record.digest)
            if held and not checker.damage_of(held):
                yield _receipt(member, Outcome.DUPLICATE)
                continue
            with _instance_intake(context, admission, record) as intake:
                for chunk in read(index):
                    intake.write(chunk)
                yield from intake.commit()


def _is_plausible(held: Contents) -> bool:
    """One patient's, and arrived in the past as the bytes it holds. `check` allows one study."""
    patients = keys_of(Patient.of(member.description.values) for member in held.members)
    latest = now() + _CLOCK_TOLERANCE_SECONDS * MICROSECONDS
    return len(set(patients.values())) == 1 and all(
        0 < m.record.received_at <= latest and m.record.received_digest == m.record.digest
        for m in held.members
    )


def _receipt(member: Member, outcome: Outcome) -> Receipt:
    record, description = member.record, member.description
    return Receipt(
        outcome,
        description.study_uid,
        description.series_uid,
        record.sop_class_uid,
        record.sop_instance_uid,
    )
