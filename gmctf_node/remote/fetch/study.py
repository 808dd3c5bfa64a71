"""Fetch one layer of a study, in as many rounds as a broken link or a failed check takes."""

import logging
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from gmctf_node.dimse.errors import LinkError, ProtocolError, StatusError
from gmctf_node.dimse.protocol.status import Status
from gmctf_node.errors import NodeError
from gmctf_node.layered.answer import Reason, Segment, Single
from gmctf_node.layered.request import Layer, Request, fingerprint
from gmctf_node.remote.fetch import layered
from gmctf_node.remote.fetch.folder import StudyFolder, file_name
from gmctf_node.remote.fetch.layered import LayeredGet, Listing
from gmctf_node.remote.fetch.source import Source
from gmctf_node.remote.fetch.unpacker import Unpacker

logger = logging.getLogger(__name__)

RECONNECT_SECONDS = (0, 1, 2, 4, 8, 15)  # before each attempt, counted from the last progress
_ROUNDS = 3  # a damaged local pack, then a pack that is unusable as sent, then its instances

Progress = Callable[[float], None]  # the share that is done, from 0 to 1


@dataclass
class Report:
    folder: Path
    files: int = 0
    """Of this study and layer, checked and in the folder now."""
    files_written: int = 0
    bytes_received: int = 0
    reconnections: int = 0
    without_preview: int = 0
    not_packed_yet: int = 0
    failures: list[str] = field(default_factory=list)


def fetch(
    source: Source, study_uid: str, out: Path, layer: Layer, progress: Progress = lambda _: None
) -> Report:
    """What goes wrong once the server has been reached is in the report; all else is raised."""
    if not _is_one_uid(study_uid):
        raise NodeError(f"expected one Study Instance UID and got {study_uid!r}")
    with StudyFolder(out, study_uid, layer) as folder:
        report = Report(folder.results)
        try:
            with Unpacker(folder) as unpacker:
                _Fetch(source, folder, unpacker, report, progress).run()
        except NodeError as error:
            if not source.associations:
                raise
            report.failures.append(str(error))
        report.files, report.files_written = len(folder.held), len(folder.written)
        report.bytes_received = source.bytes_received
    return report


class _Fetch:
    def __init__(
        self,
        source: Source,
        folder: StudyFolder,
        unpacker: Unpacker,
        report: Report,
        progress: Progress,
    ) -> None:
        self._source, self._folder, self._unpacker = source, folder, unpacker
        self._report, self._progress = report, progress
        self._declined: dict[str, str] = {}  # why, by pack UID
        self._current: set[str] = set()  # the names of the results that this round accounts for
        self._failures: Counter[str] = Counter()

    def run(self) -> None:
        for number in range(_ROUNDS):
            self._round_despite_breaks(is_repeat=number > 0)
            if not self._failures:
                self._tidy_up()
                return
        self._report.failures += [f"{n} instances: {why}" for why, n in self._failures.items()]

    def _round_despite_breaks(self, is_repeat: bool) -> None:
        pauses, most = iter(RECONNECT_SECONDS), self._possessions()
        while True:
            try:
                return self._round(is_repeat)
            except LinkError as error:
                if isinstance(error, ProtocolError) or not self._source.associations:
                    raise
                if self._possessions() > most:
                    pauses, most = iter(RECONNECT_SECONDS), self._possessions()
                if (pause := next(pauses, None)) is None:
                    raise LinkError(f"{error}; run the command again to resume") from None
                logger.warning("%s; connecting again in %g s", error, pause)
                time.sleep(pause)
                self._report.reconnections += 1

    def _possessions(self) -> tuple[int, int]:
        return len(self._folder.written), sum(self._folder.held_packs().values())

    def _round(self, is_repeat: bool) -> None:
        self._current, self._failures = set(), Counter()
        listing = self._get_packs() or self._list_by_query()
        if not listing.total:
            what = "previews of" if self._folder.layer is Layer.PREVIEW else "instance of"
            raise NodeError(f"{self._source.address} has no {what} study {self._folder.study_uid}")
        self._report.without_preview = listing.omitted[Reason.NO_PREVIEW]
        self._report.not_packed_yet = listing.omitted[Reason.NOT_PACKED]
        if unavailable := listing.omitted[Reason.UNAVAILABLE]:
            causes = sorted(set(self._declined.values()))
            self._failures["; ".join(causes) or "the server cannot send their pack"] += unavailable
        if listing.singles:
            self._get_singles(listing.singles, listing.total, lossy=is_repeat)
        if not self._failures:
            self._require_all(listing)

    def _get_packs(self) -> Listing | None:
        """None from a server that does not speak the layered retrieve."""
        folder = self._folder
        originals = folder.held.values() if folder.layer is Layer.LOSSLESS else ()
        request = Request(
            folder.layer, folder.held_packs(), set(self._declined), set(map(fingerprint, originals))
        )
        arrived: dict[str, Segment] = {}

        def on_pack(last: Segment) -> None:
            arrived[last.pack_uid] = last
            self._unpacker.submit(last.pack_uid, last.instances)

        try:
            with self._source.association(layered.PROPOSALS) as association:
                if not layered.is_spoken_on(association):
                    return None
                get = LayeredGet(association, folder, request)
                listing = get.receive(on_pack, self._on_segment_progress)
        except StatusError as error:
            raise self._with_advice(error) from None
        except LinkError:
            self._collect(request, arrived)
            raise
        self._collect(request, arrived)
        return listing

    def _on_segment_progress(self, done: float, total: int) -> None:
        self._unpacker.prepare()
        self._show(done, total)

    def _show(self, done: float, total: int) -> None:
        self._progress(min(1, done / max(total, 1)))

    def _collect(self, request: Request, arrived: dict[str, Segment]) -> None:
        for uid, (names, problem) in self._unpacker.finish().items():
            self._current.update(names)
            if problem:
                self._failures[problem] += arrived[uid].instances
                if not request.held_packs.get(uid):  # else the local part may be to blame
                    self._declined[uid] = problem

    def _list_by_query(self) -> Listing:
        if self._folder.layer is Layer.PREVIEW:
            raise NodeError(
                f"{self._source.address} is not a gmctf-node and has no previews; "
                "fetch without --preview"
            )
        from gmctf_node.remote.fetch.ordinary import find_instances

        instances = find_instances(self._source, self._folder.study_uid)
        return Listing(len(set(instances)), instances)

    def _get_singles(self, singles: list[Single], total: int, lossy: bool) -> None:
        self._unpacker.wait_until_loaded()
        from gmctf_node.remote.fetch.ordinary import OrdinaryGet

        def on_instance() -> None:
            self._show(len(self._folder.held), total)

        get = OrdinaryGet(self._source, self._folder, on_instance, lossy=lossy)
        self._failures += get.fetch(singles)
        self._current.update(file_name(single.sop_instance_uid) for single in singles)

    def _require_all(self, listing: Listing) -> None:
        if self._folder.layer is Layer.PREVIEW and not self._current:
            cause = "is not packed yet" if self._report.not_packed_yet else "has no time sequence"
            raise NodeError(f"the study {cause} and so has no previews; fetch without --preview")
        missing = listing.total - len(self._folder.held)
        if self._folder.layer is Layer.LOSSLESS and missing > 0:
            self._failures["the server counted them and did not send them"] += missing

    def _tidy_up(self) -> None:
        """Packing anew gives a sequence other previews, and makes its old pack useless."""
        if self._folder.layer is Layer.PREVIEW:
            self._folder.keep_only(self._current)
        else:
            self._folder.remove_packs(self._folder.held_packs())

    def _with_advice(self, error: StatusError) -> NodeError:
        if error.status != Status.NOT_AUTHORIZED or self._folder.layer is Layer.LOSSLESS:
            return error
        return NodeError(f"{error}; with the right to previews alone, call the preview AE title")


def _is_one_uid(text: str) -> bool:
    """Lenient, since archives hold studies whose UIDs break the standard's rules."""
    is_text = 0 < len(text) <= 64 and text.isascii() and text.isprintable()
    return is_text and text == text.strip() and not set(text) & set("\\*?")
