"""Instances in the ordinary way: all of them from a PACS, and from a node what is in no pack."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby

from pydicom import uid

from gmctf_node.dimse.client import Client, Incoming, Retrieved
from gmctf_node.dimse.errors import StatusError
from gmctf_node.dimse.protocol.requestor import Proposal
from gmctf_node.dimse.protocol.status import Status, describe_status
from gmctf_node.dimse.sop_classes import STUDY_ROOT_GET
from gmctf_node.layered.answer import Single
from gmctf_node.layered.request import Layer
from gmctf_node.remote.fetch.folder import StudyFolder, is_plain_uid
from gmctf_node.remote.fetch.results import UnusableError, is_held, write_instance
from gmctf_node.remote.listing import list_study
from gmctf_node.remote.requests import associations, storage_proposals, uid_lists
from gmctf_node.remote.server import Server

_PREVIEW_SYNTAXES = (uid.JPEGLSLossless, uid.ExplicitVRLittleEndian)


def find_instances(server: Server, study_uid: str) -> tuple[int, list[Single]]:
    """How many instances the server says that the study has at least, and those that it lists."""
    listing = list_study(server, study_uid)
    total = sum(series.instances for series in listing.series) + listing.is_cut
    return total, [
        Single(series.uid, sop_class_uid, sop_instance_uid)
        for series in listing.series
        for sop_instance_uid, sop_class_uid in series.classes.items()
    ]


class OrdinaryGet:
    """Retrieves listed instances into the folder; with `lossy`, in such syntaxes too."""

    def __init__(
        self, server: Server, folder: StudyFolder, on_instance: Callable[[], None], *, lossy: bool
    ) -> None:
        self._server, self._folder, self._on_instance = server, folder, on_instance
        self._lossy = lossy
        self._asked: dict[str, Single] = {}
        self._problems: dict[str, str] = {}

    def fetch(self, instances: Iterable[Single]) -> Counter[str]:
        """Retrieve those that are not held. Returns how many failed, by cause."""
        missing = [each for each in instances if not is_held(self._folder, each)]
        for proposals, batch in self._batches(missing):
            with self._server.client([Proposal(STUDY_ROOT_GET), *proposals]) as client:
                for series_uid, neighbours in groupby(batch, lambda each: each.series_uid):
                    series = {each.sop_instance_uid: each for each in neighbours}
                    for uids in uid_lists(list(series)):
                        self._get(client, series_uid, [series[each] for each in uids])
        failed = (each for each in missing if not is_held(self._folder, each))
        twice = "the server lists two contents under one UID"
        return Counter(self._problems.get(each.sop_instance_uid, twice) for each in failed)

    def _batches(self, instances: list[Single]) -> Iterator[tuple[list[Proposal], list[Single]]]:
        by_kind = defaultdict(list)
        for instance in instances:
            by_kind[instance.sop_class_uid, instance.transfer_syntax_uid].append(instance)
        for proposals, kinds in associations({kind: self._proposals(*kind) for kind in by_kind}):
            yield proposals, [instance for kind in kinds for instance in by_kind[kind]]

    def _proposals(self, sop_class_uid: str, stored_syntax: str) -> list[Proposal]:
        syntaxes: Sequence[str] = [stored_syntax] if is_plain_uid(stored_syntax) else []
        if self._folder.layer is Layer.PREVIEW:
            syntaxes = _PREVIEW_SYNTAXES
        return storage_proposals(sop_class_uid, syntaxes, lossy=self._lossy)

    def _get(self, client: Client, series_uid: str, instances: list[Single]) -> None:
        self._asked = {instance.sop_instance_uid: instance for instance in instances}
        keys = {
            "StudyInstanceUID": self._folder.study_uid,
            "SeriesInstanceUID": series_uid,
            "SOPInstanceUID": "\\".join(self._asked),
        }
        retrieved = client.get("IMAGE", keys, self._keep)
        for missing in self._asked:
            self._problems.setdefault(missing, _why_not_sent(retrieved))

    def _keep(self, incoming: Incoming) -> None:
        asked = self._asked.pop(incoming.sop_instance_uid, None)
        if asked is None:
            raise StatusError(Status.DOES_NOT_MATCH_CLASS, "this instance was not asked for")
        syntax = incoming.transfer_syntax_uid
        instance = asked._replace(sop_class_uid=incoming.sop_class_uid, transfer_syntax_uid=syntax)
        try:
            write_instance(self._folder, instance, incoming.chunks)
        except UnusableError as error:
            self._problems[asked.sop_instance_uid] = str(error)
            raise StatusError(Status.CANNOT_UNDERSTAND, "the instance fails a check") from None
        self._on_instance()


def _why_not_sent(retrieved: Retrieved) -> str:
    return f"the server did not send them: {describe_status(retrieved.status, retrieved.comment)}"
