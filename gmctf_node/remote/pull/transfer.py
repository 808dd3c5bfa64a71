"""Have another archive send instances into this one: by C-GET, or by C-MOVE to the running node."""

from collections.abc import Callable
from typing import NamedTuple

from gmctf_node.archive.errors import ArchiveError, UnavailableError
from gmctf_node.archive.model import Outcome
from gmctf_node.archive.session import Session
from gmctf_node.dimse.client import Incoming, Proposal, Retrieved
from gmctf_node.dimse.errors import StatusError
from gmctf_node.dimse.protocol.status import Status, describe_status
from gmctf_node.dimse.sop_classes import STUDY_ROOT_GET, STUDY_ROOT_MOVE
from gmctf_node.errors import NodeError
from gmctf_node.remote.requests import associations, storage_proposals
from gmctf_node.remote.server import Server


class Wanted(NamedTuple):
    """One retrieve: a study, a series or some instances, and the SOP classes to expect."""

    level: str
    keys: dict[str, str]
    classes: frozenset[str]


class Transfer:
    """With a `destination`, instances go there by C-MOVE; else they are stored in `session`."""

    def __init__(
        self,
        server: Server,
        session: Session,
        destination: str | None,
        on_instance: Callable[[], None],
    ) -> None:
        self._server, self._session, self._destination = server, session, destination
        self._on_instance = on_instance
        self.causes: set[str] = set()
        """Why instances did not arrive."""

    def retrieve(self, wanted: Wanted, *, lossy: bool) -> None:
        if self._destination:
            self._note(self._move(wanted, self._destination))
            return
        needs = {each: storage_proposals(each, lossy=lossy) for each in sorted(wanted.classes)}
        for proposals, _ in associations(needs):
            with self._server.client([Proposal(STUDY_ROOT_GET), *proposals]) as client:
                if all(sop_class != STUDY_ROOT_GET for sop_class, _ in client.contexts):
                    raise NodeError(f"{self._server.address} does not offer C-GET; try --move")
                self._note(client.get(wanted.level, wanted.keys, self._store))

    def _move(self, wanted: Wanted, destination: str) -> Retrieved:
        completed = 0

        def on_pending(response: Retrieved) -> None:
            nonlocal completed
            for _ in range(completed, response.completed):
                self._on_instance()
            completed = response.completed

        with self._server.client([Proposal(STUDY_ROOT_MOVE)]) as client:
            result = client.move(wanted.level, wanted.keys, destination, progress=on_pending)
        if result.status == Status.UNKNOWN_DESTINATION:
            raise NodeError(
                f"{self._server.address} does not know the destination {destination}; "
                "enter this node there, with its address and port"
            )
        return result

    def _store(self, incoming: Incoming) -> None:
        uids = incoming.sop_class_uid, incoming.sop_instance_uid, incoming.transfer_syntax_uid
        try:
            with self._session.receive(*uids) as intake:
                for chunk in incoming.chunks:
                    intake.write(chunk)
                receipts = intake.commit()
        except UnavailableError:
            raise  # a full disk or a lost database would fail every other instance too
        except ArchiveError as error:
            self.causes.add(f"refused here: {error}")
            raise StatusError(Status.CANNOT_UNDERSTAND, "the instance is refused") from None
        if any(receipt.outcome is Outcome.CONFLICT for receipt in receipts):
            self.causes.add("other content is held here under the same UID; see `status`")
        self._on_instance()

    def _note(self, result: Retrieved) -> None:
        if result.status != Status.SUCCESS:
            self.causes.add(f"the source ended with {describe_status(result.status)}")
