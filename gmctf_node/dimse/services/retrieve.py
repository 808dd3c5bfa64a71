"""C-GET and C-MOVE (PS3.4 C.4.2 and C.4.3): what is asked for, and where it may go."""

from collections.abc import Iterator
from contextlib import contextmanager

from gmctf_node.archive.index.attributes import UNIQUE_KEYS
from gmctf_node.dimse.errors import StatusError
from gmctf_node.dimse.protocol.identifier import Identifier
from gmctf_node.dimse.protocol.status import Status
from gmctf_node.dimse.services import segments
from gmctf_node.dimse.services.call import Call
from gmctf_node.dimse.services.receivers import Destination, DestinationLostError, Requester
from gmctf_node.dimse.services.responses import RetrieveResponses
from gmctf_node.dimse.services.sub_operations import SubOperations
from gmctf_node.dimse.sop_classes import PATIENT_ROOT
from gmctf_node.settings import Peer, Right

MAX_FRUITLESS_ASSOCIATIONS = 5


def get(call: Call) -> None:
    identifier = call.identifier()
    if segments.is_asked_for(call, identifier):
        segments.send(call, identifier, _unique_keys(call, identifier))
        return
    with _retrieving(call, identifier) as (work, responses):
        work.send_to(Requester(call, responses))


def move(call: Call) -> None:
    identifier = call.identifier()
    peer = _destination(call)
    with _retrieving(call, identifier, peer.ae_title) as (work, responses):
        fruitless = 0
        while work.waiting and not responses.is_cancelled():
            destination = None
            try:
                destination = Destination(call, responses, peer, work.waiting)
                with destination.client:
                    work.send_to(destination)
            except DestinationLostError as error:
                fruitless = 0 if destination and destination.has_answered else fruitless + 1
                if destination is None or fruitless == MAX_FRUITLESS_ASSOCIATIONS:
                    work.fail_the_rest(str(error))


@contextmanager
def _retrieving(
    call: Call, identifier: Identifier, destination: str = ""
) -> Iterator[tuple[SubOperations, RetrieveResponses]]:
    session = call.association.session
    instances = session.select(_unique_keys(call, identifier))
    responses = RetrieveResponses(call, len(instances))
    with session.retrieve(instances, destination) as reader, responses.keeping_alive():
        settings = call.association.settings
        yield SubOperations(reader, instances, responses, settings), responses
    responses.finish()


def _unique_keys(call: Call, identifier: Identifier) -> dict[str, str]:
    """The key of the level, and those above it that are present. None may be left open."""
    level = call.level(identifier)
    given = {UNIQUE_KEYS[level]: "", **identifier.texts()}
    wanted = [keyword for upper, keyword in UNIQUE_KEYS.items() if upper <= level]
    keys = {keyword: given[keyword] for keyword in wanted if keyword in given}
    if call.context.sop_class_uid not in PATIENT_ROOT and not keys.get("PatientID"):
        # Study Root has no such key, but viewers copy it from the C-FIND response.
        keys.pop("PatientID", None)
    for keyword, value in keys.items():
        if not value:
            raise StatusError(Status.DOES_NOT_MATCH_CLASS, f"{keyword} is missing or empty")
    if "PatientID" in keys and (issuer := given.get("IssuerOfPatientID")):
        keys["IssuerOfPatientID"] = issuer
    return keys


def _destination(call: Call) -> Peer:
    title = call.request.move_destination
    peer = call.association.peers.destination(title)
    if peer is None:
        raise StatusError(Status.UNKNOWN_DESTINATION, f"{title!r} is not a listed peer with a port")
    previews_only = Right.PREVIEWS in peer.rights and Right.RETRIEVE not in peer.rights
    if previews_only and not call.association.previews:
        raise StatusError(Status.NOT_AUTHORIZED, f"{title} may be sent previews only")
    return peer
