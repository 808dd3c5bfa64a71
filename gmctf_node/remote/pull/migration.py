"""Pull the chosen studies one after another, and compare the result with the source."""

from dataclasses import dataclass, field
from functools import partial

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.errors import QueryError
from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.archive.model import Caller
from gmctf_node.dimse.client import Proposal
from gmctf_node.dimse.errors import LinkError, StatusError
from gmctf_node.dimse.sop_classes import STUDY_ROOT_FIND
from gmctf_node.errors import NodeError
from gmctf_node.progress import Progress, unwatched
from gmctf_node.remote.listing import Match, list_study
from gmctf_node.remote.pull.discovery import discover
from gmctf_node.remote.pull.study import StudyPull
from gmctf_node.remote.pull.transfer import Transfer
from gmctf_node.remote.server import Server
from transfer_syntax.dataset.attributes import parse_integer


@dataclass(frozen=True)
class ShortStudy:
    """A study of which this archive holds fewer instances than the source."""

    study_instance_uid: str
    held: int
    expected: int
    cause: str


@dataclass
class PullReport:
    """What a pull found and did. `failures` concern no single study."""

    studies: int = 0
    instances_pulled: int = 0
    instances_held_already: int = 0
    short: list[ShortStudy] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


def pull(
    archive: Archive,
    server: Server,
    choice: StudyChoice,
    *,
    move: bool = False,
    progress: Progress = unwatched,
) -> PullReport:
    """What goes wrong once the studies are found is in the report; all else is raised."""
    archive.recover()  # what a crash left behind must not come second to the same UID
    found = discover(server, choice)
    migration = _Migration(archive, server, choice, move, progress)
    report = migration.run(found.studies)
    for keys in found.cut_queries:
        asked = ", ".join(f"{keyword}={value}" for keyword, value in keys.items()) or "all studies"
        report.failures.append(f"the source cuts its answer short for {asked}; raise its limit")
    for uid in sorted(set(choice.study_uids) - found.studies.keys()):
        report.failures.append(f"the source has no matching study {uid}")
    return report


class _Migration:
    def __init__(
        self, archive: Archive, server: Server, choice: StudyChoice, move: bool, progress: Progress
    ) -> None:
        # Under the source's title, so that no forwarding rule sends its studies back to it.
        caller = Caller(server.address.ae_title, server.address.host, "pull")
        self._session = archive.session(caller)
        self._server, self._choice, self._progress = server, choice, progress
        self._destination = archive.settings.dicom.ae_title if move else None
        self._report = PullReport()
        self._done = self._total = 0

    def run(self, studies: dict[str, Match]) -> PullReport:
        self._total = sum(map(_stated_count, studies.values()))
        newest_first = sorted(studies.values(), key=lambda m: m.get("StudyDate", ""), reverse=True)
        for number, match in enumerate(newest_first, 1):
            try:
                self._pull(match["StudyInstanceUID"], _stated_count(match))
            except QueryError as error:  # its UID names no single study
                uid, stated = match["StudyInstanceUID"], _stated_count(match)
                self._report.short.append(ShortStudy(uid, 0, stated, str(error)))
            except NodeError as error:
                untried = len(studies) - number
                self._report.studies += untried
                self._report.failures.append(f"{error}; {untried} more studies were not tried")
                break
        return self._report

    def _pull(self, uid: str, stated: int) -> None:
        report, server = self._report, self._server
        report.studies += 1
        try:
            listing = server.despite_breaks(partial(list_study, server, uid), tuple)
        except StatusError as error:
            held = len(self._session.select({"StudyInstanceUID": uid}))
            report.short.append(ShortStudy(uid, held, stated, str(error)))
            return
        modalities = {series.modality for series in listing.series}
        if self._choice.modality and not (
            listing.is_cut or {self._choice.modality, ""} & modalities
        ):
            report.studies -= 1  # the source passed over that key
            return
        study = StudyPull(server, self._session, uid, listing, stated)
        done, held_before = self._done, study.held()
        self._total += study.expected - stated
        self._advance(held_before)
        transfer = Transfer(server, self._session, self._destination, partial(self._advance, 1))
        try:
            study.run(transfer)
        except LinkError as error:
            transfer.causes.add(str(error))
            with server.client([Proposal(STUDY_ROOT_FIND)]):  # raises if the source is gone
                pass
        finally:
            held = study.held()
            report.instances_held_already += held_before
            report.instances_pulled += held - held_before
            if held < study.expected:
                cause = "; ".join(sorted(transfer.causes)) or self._why_silently_short()
                report.short.append(ShortStudy(uid, held, study.expected, cause))
            self._advance(done + study.expected - self._done)

    def _advance(self, instances: int) -> None:
        self._done += instances
        self._progress(min(self._done, self._total), self._total)

    def _why_silently_short(self) -> str:
        if self._destination:
            return (
                f"they did not arrive here; does the source know this node as {self._destination}?"
            )
        return "the source counts instances that it does not send"


def _stated_count(match: Match) -> int:
    return max(0, parse_integer(match.get("NumberOfStudyRelatedInstances", "")))
