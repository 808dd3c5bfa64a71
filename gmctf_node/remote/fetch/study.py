"""Fetch one layer of a study, in as many rounds as a broken link or a failed check takes."""

from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from gmctf_node.dimse.errors import LinkError, StatusError
from gmctf_node.dimse.protocol.status import Status
from gmctf_node.errors import NodeError
from gmctf_node.layered.answer import Reason, Segment, Single
from gmctf_node.layered.request import Layer, Request, fingerprint
from gmctf_node.progress import Progress, unwatched
from gmctf_node.remote.fetch import layered
from gmctf_node.remote.fetch.folder import StudyFolder, file_name
from gmctf_node.remote.fetch.layered import LayeredGet, Listing
from gmctf_node.remote.fetch.unpacker import Unpacker
from gmctf_node.remote.server import Server

_ROUNDS = 3  # a damaged local pack, then a pack that is unusable as sent, then its instances
RESULTS = {Layer.QUICK: "quick looks", Layer.PREVIEW: "previews", Layer.LOSSLESS: "originals"}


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
    server: Server, study_uid: str, out: Path, layer: Layer, progress: Progress = unwatched
) -> Report:
    """What goes wrong once the server has been reached is in the report; all else is raised."""
    if not _is_one_uid(study_uid):
        raise NodeError(f"expected one Study Instance UID and got {study_uid!r}")
    with StudyFolder(out, study_uid, layer) as folder:
        report = Report(folder.results)
        try:
            with Unpacker(folder) as unpacker:
                _Fetch(server, folder, unpacker, report, progress).run()
        except NodeError as error:
            if not server.associations:
                raise
            report.failures.append(str(error))
        report.files, report.files_written = len(folder.held), len(folder.written)
        report.bytes_received, report.reconnections = server.bytes_received, server.reconnections
    return report


class _Fetch:
    def __init__(
        self,
        server: Server,
        folder: StudyFolder,
        unpacker: Unpacker,
        report: Report,
        progress: Progress,
    ) -> None:
        self._server, self._folder, self._unpacker = server, folder, unpacker
        self._report, self._progress = report, progress
        self._is_lossless = folder.layer is Layer.LOSSLESS
        self._declined: dict[str, str] = {}  # why, by pack UID
        self._current: set[str] = set()  # the names of the results that this round accounts for
        self._failures: Counter[str] = Counter()

    def run(self) -> None:
        for number in range(_ROUNDS):
            self._server.despite_breaks(partial(self._round, number > 0), self._possessions)
            if not self._failures:
                self._tidy_up()
                return
        self._report.failures += [f"{n} instances: {why}" for why, n in self._failures.items()]

    def _possessions(self) -> tuple[int, int]:
        return len(self._folder.written), sum(self._folder.held_packs().values())

    def _round(self, is_repeat: bool) -> None:
        self._current, self._failures = set(), Counter()
        listing = self._get_packs() or self._list_by_query()
        if not listing.total:
            what = "instance of" if self._is_lossless else f"{RESULTS[self._folder.layer]} of"
            raise NodeError(f"{self._server.address} has no {what} study {self._folder.study_uid}")
        self._current |= listing.enclosed
        self._failures += listing.failures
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
        held = set(map(fingerprint, folder.held.values()))
        request = Request(folder.layer, folder.held_packs(), set(self._declined), held)
        arrived: dict[str, Segment] = {}

        def on_pack(last: Segment) -> None:
            arrived[last.pack_uid] = last
            self._unpacker.submit(last.pack_uid, last.instances)

        try:
            with self._server.client(layered.PROPOSALS) as client:
                if not (version := layered.spoken_version(client)):
                    return None
                if version == 1 and folder.layer is Layer.QUICK:
                    older = f"{self._server.address} is an older gmctf-node"
                    raise NodeError(f"{older} and has no quick looks; fetch with --preview")
                listing = LayeredGet(folder, on_pack, self._on_progress).ask(client, request)
        except StatusError as error:
            raise self._with_advice(error) from None
        except LinkError:
            self._collect(request, arrived)
            raise
        self._collect(request, arrived)
        return listing

    def _on_progress(self, done: int, total: int) -> None:
        if self._folder.layer is not Layer.QUICK:
            self._unpacker.prepare()
        self._progress(done, total)

    def _collect(self, request: Request, arrived: dict[str, Segment]) -> None:
        for uid, (names, problem) in self._unpacker.finish().items():
            self._current.update(names)
            if problem:
                self._failures[problem] += arrived[uid].instances
                if not request.held_packs.get(uid):  # else the local part may be to blame
                    self._declined[uid] = problem

    def _list_by_query(self) -> Listing:
        if not self._is_lossless:
            raise self._none_to_be_had(f"{self._server.address} is not a gmctf-node and")
        from gmctf_node.remote.fetch.ordinary import find_instances

        return Listing(*find_instances(self._server, self._folder.study_uid))

    def _get_singles(self, singles: list[Single], total: int, lossy: bool) -> None:
        from gmctf_node.remote.fetch.ordinary import OrdinaryGet

        def on_instance() -> None:
            self._progress(len(self._folder.held), total)

        get = OrdinaryGet(self._server, self._folder, on_instance, lossy=lossy)
        self._failures += get.fetch(singles)
        self._current.update(file_name(single.sop_instance_uid) for single in singles)

    def _require_all(self, listing: Listing) -> None:
        if not self._is_lossless and not self._current:
            cause = "is not packed yet" if self._report.not_packed_yet else "has no time sequence"
            raise self._none_to_be_had(f"the study {cause} and so")
        missing = listing.total - len(self._folder.held)
        if self._is_lossless and missing > 0:
            self._failures["the server counted them and did not send them"] += missing

    def _tidy_up(self) -> None:
        """Packing anew gives a sequence other previews, and makes its old pack useless."""
        if self._is_lossless:
            self._folder.remove_packs(self._folder.held_packs())
        else:
            self._folder.keep_only(self._current)

    def _none_to_be_had(self, cause: str) -> NodeError:
        layer = self._folder.layer
        return NodeError(f"{cause} has no {RESULTS[layer]}; fetch without --{layer}")

    def _with_advice(self, error: StatusError) -> NodeError:
        if error.status != Status.NOT_AUTHORIZED or self._is_lossless:
            return error
        return NodeError(f"{error}; with the right to previews alone, call the preview AE title")


def _is_one_uid(text: str) -> bool:
    """Lenient, since archives hold studies whose UIDs break the standard's rules."""
    is_text = 0 < len(text) <= 64 and text.isascii() and text.isprintable()
    return is_text and text == text.strip() and not set(text) & set("\\*?")
