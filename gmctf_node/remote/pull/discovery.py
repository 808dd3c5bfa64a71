"""Find the chosen studies in another archive, even if it cuts its answers short."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.dimse.client import Client, Proposal
from gmctf_node.dimse.sop_classes import STUDY_ROOT_FIND
from gmctf_node.remote.listing import Answer, Match, ask
from gmctf_node.remote.pull.narrowing import NARROWINGS, Narrowing
from gmctf_node.remote.server import Server

_RETURNED = (
    "StudyInstanceUID",
    "PatientName",
    "IssuerOfPatientID",
    "ModalitiesInStudy",
    "NumberOfStudyRelatedInstances",
    *(narrowing.keyword for narrowing in NARROWINGS),
)


@dataclass
class Discovery:
    """The studies that were found, by UID. There may be more behind each of `cut_queries`."""

    studies: dict[str, Match] = field(default_factory=dict)
    cut_queries: list[Match] = field(default_factory=list)


def discover(server: Server, choice: StudyChoice) -> Discovery:
    answers: dict[str, Answer] = {}  # kept over a broken link

    def search() -> Discovery:
        with server.client([Proposal(STUDY_ROOT_FIND)]) as client:
            return _Search(client, answers).run(choice)

    return server.despite_breaks(search, lambda: (len(answers),))


class _Search:
    """Not every archive says that it has cut an answer. So the longest answer is always suspect,
    and its length is taken for the archive's limit once a narrower query has brought more."""

    def __init__(self, client: Client, answers: dict[str, Answer]) -> None:
        self._client, self._answers = client, answers
        self._longest = 2
        self._has_limit = self._cuts_after_matches = False
        self._cut_queries: list[Match] = []

    def run(self, choice: StudyChoice) -> Discovery:
        found: dict[str, Match] = {}
        for _ in range(2):  # again, from the kept answers, with what was learnt of the limit
            self._cut_queries = []
            for keys in _queries(choice):
                found |= self._all_matches(keys, NARROWINGS, ())
        chosen = {uid: match for uid, match in found.items() if uid and _fits(match, choice)}
        return Discovery(chosen, self._cut_queries)

    def _all_matches(
        self, keys: Match, narrowings: Sequence[Narrowing], unusable: Sequence[Narrowing]
    ) -> dict[str, Match]:
        """Other queries find the studies that have a value for any of `unusable`."""
        found, is_cut = self._ask(keys)
        if not is_cut and len(found) < self._longest:
            return found
        self._longest = max(self._longest, len(found))
        self._has_limit |= is_cut
        answered = len(found)
        for number, narrowing in enumerate(narrowings):
            asked = keys.get(narrowing.keyword, "")
            parts = narrowing.parts(asked, [m.get(narrowing.keyword, "") for m in found.values()])
            if not parts or any(self._ask(keys | {narrowing.keyword: narrowing.unlikely})):
                continue
            for part in self._distinct(keys, narrowing.keyword, parts):
                found |= self._all_matches(part, narrowings[number:], unusable)
            self._has_limit |= len(found) > answered
            unusable = (*unusable, narrowing)
            # Studies without a date are common enough to look for; others only once one is seen.
            may_be_more = narrowing is NARROWINGS[0] or _has_one_without(found, unusable)
            if asked or not (self._has_limit and may_be_more):
                return found
        if self._has_limit and (not unusable or _has_one_without(found, unusable)):
            self._cut_queries.append(keys)
        return found

    def _distinct(self, keys: Match, keyword: str, values: Sequence[str]) -> Iterator[Match]:
        """Where case is ignored, two spellings of each letter would double the search each time."""
        seen = set()
        for value in values:
            part = keys | {keyword: value}
            answer = value.casefold(), frozenset(self._ask(part)[0])
            if answer not in seen:
                seen.add(answer)
                yield part

    def _ask(self, keys: Match) -> tuple[dict[str, Match], bool]:
        if (name := repr(keys)) not in self._answers:
            self._answers[name] = ask(self._client, "STUDY", dict.fromkeys(_RETURNED, "") | keys)
        matches, is_cut = self._answers[name]
        self._cuts_after_matches |= is_cut and bool(matches)
        # Orthanc reads % and _ loosely, cuts its candidates, and then finds that none matches.
        is_cut &= bool(matches) or not self._cuts_after_matches
        return {match.get("StudyInstanceUID", ""): match for match in matches}, is_cut


def _has_one_without(found: dict[str, Match], narrowings: Sequence[Narrowing]) -> bool:
    return any(
        not any(each.is_usable(match.get(each.keyword, "")) for each in narrowings)
        for match in found.values()
    )


def _queries(choice: StudyChoice) -> Iterator[Match]:
    common = {
        "StudyDate": choice.date_range,
        "PatientID": choice.patient_id,
        "AccessionNumber": choice.accession,
        "ModalitiesInStudy": choice.modality,
    }
    name = choice.patient_name or ""
    spellings = dict.fromkeys((name, name.upper(), name.title()))  # archives may heed the case
    for uid in choice.study_uids or [""]:
        for spelling in spellings:
            keys = common | {"StudyInstanceUID": uid, "PatientName": spelling and f"{spelling}*"}
            yield {keyword: value for keyword, value in keys.items() if value}


def _fits(match: Match, choice: StudyChoice) -> bool:
    """Archives pass over keys that they do not know, and take a * in an ID for a wildcard."""
    literal = (choice.patient_id, "PatientID"), (choice.accession, "AccessionNumber")
    return (
        (not choice.study_uids or match["StudyInstanceUID"] in choice.study_uids)
        and all(wanted in (None, match.get(keyword, "")) for wanted, keyword in literal)
        and (choice.issuer is None or match.get("IssuerOfPatientID", "") in ("", choice.issuer))
        and (
            not choice.patient_name or _is_named(match.get("PatientName", ""), choice.patient_name)
        )
        and choice.admits_date(match.get("StudyDate", ""))
    )


def _is_named(name: str, leading: str) -> bool:
    pattern = re.escape(leading.rstrip("^").casefold()).replace(r"\*", ".*").replace(r"\?", ".")
    return re.search(rf"(^|=){pattern}($|[=^])", name.casefold()) is not None
