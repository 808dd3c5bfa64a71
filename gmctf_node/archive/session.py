"""What one caller may do with the archive. Every access to a study is audited here."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO

from gmctf_node.archive.checking import file_check
from gmctf_node.archive.checking.instance_check import InstanceChecker
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.corrections.ledger import Watcher
from gmctf_node.archive.errors import (
    ArchiveError,
    MalformedError,
    PreviewRefusedError,
    TooLargeError,
)
from gmctf_node.archive.index import lookup, search
from gmctf_node.archive.index.attributes import BY_KEYWORD
from gmctf_node.archive.index.quick_looks import QuickLooks
from gmctf_node.archive.index.schema import instances, studies
from gmctf_node.archive.ingest import upgrade
from gmctf_node.archive.ingest.admission import Admission
from gmctf_node.archive.ingest.intake import Intake, open_intake
from gmctf_node.archive.model import (
    Caller,
    Custody,
    Key,
    Level,
    Match,
    Query,
    Receipt,
    StoredInstance,
    View,
)
from gmctf_node.archive.monitoring.audit import AuditLog
from gmctf_node.archive.monitoring.metrics import Metrics
from gmctf_node.archive.reading.lookahead import groups_of
from gmctf_node.archive.reading.reader import InstanceReader
from gmctf_node.archive.reading.syntaxes import require_storable
from gmctf_node.archive.storage import instance_file
from transfer_syntax import PACK_SOP_CLASS_UID, DatasetError, LimitError, read_file_header, scan
from transfer_syntax.preview.quick import QuickLook

_LONGEST_FILE_HEADER = 2**20 + 2**16


@dataclass
class Session:
    """One caller's access to one view of the archive. Only the view of originals can store."""

    _context: ArchiveContext
    _audit: AuditLog
    _metrics: Metrics
    _corrections: Watcher
    caller: Caller
    view: View
    _studies_stored: set[str] = field(default_factory=set)

    @property
    def previews(self) -> bool:
        """Whether the view is of derived images."""
        return self.view is not View.ORIGINAL

    @contextmanager
    def receive(
        self, sop_class_uid: str, sop_instance_uid: str, transfer_syntax_uid: str
    ) -> Iterator[Intake]:
        """Write the data set to the intake as it arrives, then `commit`."""
        started = time.perf_counter()
        record = instance_file.blank_record(sop_class_uid, sop_instance_uid, transfer_syntax_uid)
        admission = Admission(self._context, self.caller.name)
        try:
            if self.previews:
                raise PreviewRefusedError("previews are read-only; store to the main title")
            self._context.require_complete_index()
            with open_intake(self._context, admission, record) as intake:
                try:
                    yield intake
                finally:
                    self._account_for(intake, time.perf_counter() - started)
        except ArchiveError:
            self._metrics.received.labels("refused").inc()
            raise

    def store_file(self, file: BinaryIO) -> list[Receipt]:
        """Store a DICOM file or a pack, under the UIDs in its data set. It must be a real file."""
        if not os.fstat(file.fileno()).st_size:
            raise MalformedError("the file is empty")
        offset, *uids = self._identify(file.fileno())
        file.seek(offset)
        with self.receive(*uids) as intake:
            while chunk := file.read(instance_file.CHUNK_SIZE):
                intake.write(chunk)
            return intake.commit()

    def find(self, query: Query) -> list[Match]:
        self._require_current_index()
        with self._timed("find"):
            found = self._find_quick_looks(query) if self.view is View.QUICK else self._find(query)
        details: dict[str, object] = {"level": query.level.name, "matches": len(found)}
        if query.level is Level.PATIENT:
            details["patients"] = sorted({str(match["PatientID"]) for match in found})
        uids = (str(match["StudyInstanceUID"]) for match in found if "StudyInstanceUID" in match)
        self._record("find", uids, **details)
        return found

    def select(self, keys: Mapping[str, Key]) -> list[StoredInstance]:
        """The instances that the unique keys of a retrieve name, in the best order for reading."""
        self._require_current_index()
        return self._select_quick_looks(keys) if self.view is View.QUICK else self._select(keys)

    @contextmanager
    def retrieve(
        self, wanted: Sequence[StoredInstance], destination: str = "", **details: object
    ) -> Iterator[InstanceReader]:
        unaudited = {instance.study_instance_uid for instance in wanted}

        def audit(instance: StoredInstance) -> None:
            """Before the first byte of each study leaves."""
            if (study := instance.study_instance_uid) in unaudited:
                unaudited.remove(study)
                count = sum(each.study_instance_uid == study for each in wanted)
                self._record(
                    "retrieve", [study], instances=count, destination=destination, **details
                )

        with self._timed("retrieve"), self._reader(wanted, audit) as reader:
            yield reader

    @contextmanager
    def frames(self) -> Iterator[InstanceReader]:
        """For attributes and single frames of instances that `select` gave."""
        audited: set[str] = set()

        def audit(instance: StoredInstance) -> None:
            if (study := instance.study_instance_uid) not in audited:
                audited.add(study)
                self._record("retrieve", [study])

        with self._reader((), audit) as reader:
            yield reader

    def expect(self, wanted: Sequence[StoredInstance]) -> None:
        """Their frames are likely to be asked for soon, in any order: start to decode them."""
        self._context.groups.expect(groups_of(self._context.directory.root, wanted))

    def check(
        self, references: Iterable[tuple[str, str]], interrupted: Callable[[], bool] = lambda: False
    ) -> list[Custody] | None:
        """For each SOP class and instance UID: read, decode and check all that is held under it.

        None if it was `interrupted`.
        """
        self._context.require_complete_index()
        checker = InstanceChecker(self._context, deep=True)
        answers = []
        committed: set[str] = set()
        for sop_class_uid, sop_instance_uid in references:
            if interrupted():
                return None
            with self._context.database.read() as connection:
                held = lookup.versions(connection, sop_instance_uid.replace("\0", ""))
            versions = [each for each in held if each.sop_class_uid == sop_class_uid]
            if not versions:
                answers.append(Custody.OTHER_CLASS if held else Custody.UNKNOWN)
            elif any(checker.damage_of(version) for version in versions):
                answers.append(Custody.DAMAGED)
            else:
                answers.append(Custody.INTACT)
                committed.update(version.study_instance_uid for version in versions)
        self._record("commit", committed, instances=answers.count(Custody.INTACT))
        return answers

    @contextmanager
    def _reader(
        self, wanted: Sequence[StoredInstance], audit: Callable[[StoredInstance], None]
    ) -> Iterator[InstanceReader]:
        with InstanceReader(self._context, wanted, audit) as reader:
            yield reader
        for path in reader.sound_again:
            with suppress(ArchiveError):  # the mark stays until the next time
                file_check.recheck(self._context, path)

    def _require_current_index(self) -> None:
        self._context.require_complete_index()
        self._corrections.catch_up()

    def _find(self, query: Query) -> list[Match]:
        most = self._context.settings.limits.query_results
        with self._context.database.read() as connection:
            return search.find(connection, query, self.previews, most)

    def _select(self, keys: Mapping[str, Key]) -> list[StoredInstance]:
        visible = instances.c.served, studies.c.preview == self.previews
        with self._context.database.read() as connection:
            return lookup.stored(connection, *lookup.selected_by(keys), *visible)

    def _find_quick_looks(self, query: Query) -> list[Match]:
        quick = self._quick_looks(query.keys)
        query = replace(query, keys=quick.preview_keys)
        found = self._find(query)
        if self._read_bounds(
            {str(m["StudyInstanceUID"]) for m in found if m.get(search.BOUND, 0) is None}
        ):
            found = self._find(query)
        return quick.matches(found)

    def _select_quick_looks(self, keys: Mapping[str, Key]) -> list[StoredInstance]:
        quick = self._quick_looks(keys)
        found = self._select(quick.preview_keys)
        if self._read_bounds({each.study_instance_uid for each in found if each.bound is None}):
            found = self._select(quick.preview_keys)
        return quick.instances(found)

    def _quick_looks(self, keys: Mapping[str, Key]) -> QuickLooks:
        settings = self._context.settings.quick
        return QuickLooks(QuickLook(settings.reduction, settings.tolerance), keys)

    def _read_bounds(self, study_uids: set[str]) -> bool:
        """A quick look's UID depends on a bound that the first release did not index."""
        database, directory = self._context.database, self._context.directory
        return bool(study_uids and upgrade.read_headers(database, directory, study_uids))

    def _identify(self, descriptor: int) -> tuple[int, str, str, str]:
        """Anonymisers often leave the old UIDs in the file header, so the data set's count."""
        try:
            header = read_file_header(os.pread(descriptor, _LONGEST_FILE_HEADER, 0))
            if header.sop_class_uid != PACK_SOP_CLASS_UID:
                require_storable(header.transfer_syntax_uid)
                data = instance_file.span(descriptor, header.offset)
                scanned = scan(data, header.transfer_syntax_uid, self._context.scan_limits)
                header = replace(
                    header,
                    sop_class_uid=scanned.text(BY_KEYWORD["SOPClassUID"].tag),
                    sop_instance_uid=scanned.text(BY_KEYWORD["SOPInstanceUID"].tag),
                )
        except DatasetError as error:
            kind = TooLargeError if isinstance(error, LimitError) else MalformedError
            raise kind(str(error)) from None
        uids = header.sop_class_uid, header.sop_instance_uid, header.transfer_syntax_uid
        return header.offset, *uids

    def _account_for(self, intake: Intake, seconds: float) -> None:
        if intake.receipts:
            self._metrics.seconds.labels("store").observe(seconds)
            self._metrics.received_bytes.inc(intake.size)
        for receipt in intake.receipts:
            self._metrics.received.labels(receipt.outcome).inc()
            if receipt.study_instance_uid not in self._studies_stored:
                self._studies_stored.add(receipt.study_instance_uid)
                self._record("store", [receipt.study_instance_uid])

    def _record(self, action: str, study_uids: Iterable[str], **details: Any) -> None:
        details |= {"previews": self.previews, "view": self.view}
        self._audit.record(action, self.caller, study_uids, **details)

    @contextmanager
    def _timed(self, operation: str) -> Iterator[None]:
        with self._metrics.seconds.labels(operation).time():
            yield
