"""What another archive holds of a study, asked level by level, as every archive allows."""

from typing import NamedTuple

from gmctf_node.dimse.client import Client, Proposal
from gmctf_node.dimse.errors import StatusError
from gmctf_node.dimse.protocol.status import Status
from gmctf_node.dimse.sop_classes import STUDY_ROOT_FIND
from gmctf_node.remote.server import Server
from transfer_syntax.dataset.attributes import parse_integer

Match = dict[str, str]
_TOO_MANY_MATCHES = (Status.CANCELLED, Status.OUT_OF_RESOURCES)


class Answer(NamedTuple):
    """The matches of a query. `is_cut` if the server said that there are more."""

    matches: list[Match]
    is_cut: bool


class Series(NamedTuple):
    """One series in the other archive."""

    uid: str
    modality: str
    classes: dict[str, str]
    """By SOP Instance UID, the SOP class of each listed instance, or "" if that was not told."""
    instances: int
    """The least number of instances that it has, by all that the server said."""

    @property
    def is_listed_whole(self) -> bool:
        return len(self.classes) == self.instances


class StudyListing(NamedTuple):
    """The series of a study. `is_cut` if the server said that there are more."""

    series: list[Series]
    is_cut: bool


def ask(client: Client, level: str, keys: Match) -> Answer:
    """Archives end an answer at their limit with a failure, a warning or a cancellation.

    Some then give no match at all.
    """
    try:
        return Answer(client.find(level, keys), is_cut=False)
    except StatusError as error:
        if not error.matches and error.status not in _TOO_MANY_MATCHES:
            raise
        return Answer(error.matches, is_cut=True)


def list_study(server: Server, study_uid: str) -> StudyListing:
    study = {"StudyInstanceUID": study_uid}
    wanted = dict.fromkeys(("SeriesInstanceUID", "Modality", "NumberOfSeriesRelatedInstances"), "")
    with server.client([Proposal(STUDY_ROOT_FIND)]) as client:
        matches, is_cut = ask(client, "SERIES", study | wanted)
        distinct = {match.get("SeriesInstanceUID", ""): match for match in matches}
        return StudyListing([_series(client, study, each) for each in distinct.values()], is_cut)


def _series(client: Client, study: Match, match: Match) -> Series:
    uid = match.get("SeriesInstanceUID", "")
    keys = {**study, "SeriesInstanceUID": uid, "SOPInstanceUID": ""}
    try:
        images, is_cut = client.find("IMAGE", keys | {"SOPClassUID": ""}), False
    except StatusError as error:
        # Orthanc opens each file for its class, and fails the query if one is lost.
        told = {each.get("SOPInstanceUID"): each for each in error.matches}
        images, is_cut = ask(client, "IMAGE", keys)
        images = [told.get(each.get("SOPInstanceUID"), each) for each in images]
    classes = {each.get("SOPInstanceUID", ""): each.get("SOPClassUID", "") for each in images}
    stated = parse_integer(match.get("NumberOfSeriesRelatedInstances", ""))
    return Series(uid, match.get("Modality", ""), classes, max(stated, len(classes) + is_cut))
