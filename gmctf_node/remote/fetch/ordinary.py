"""Instances in the ordinary way: all of them from a PACS, and from a node what is in no pack."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby

from pydicom import uid

from gmctf_node.dimse.client import Client, Incoming, Retrieved
from gmctf_node.dimse.contexts import LOSSLESS, STORABLE, UNCOMPRESSED
from gmctf_node.dimse.errors import StatusError
from gmctf_node.dimse.protocol.negotiation import MAX_CONTEXTS
from gmctf_node.dimse.protocol.requestor import LITTLE_ENDIAN, Proposal
from gmctf_node.dimse.protocol.status import Status, describe_status
from gmctf_node.dimse.sop_classes import STUDY_ROOT_FIND, STUDY_ROOT_GET, is_storage
from gmctf_node.layered.answer import Single
from gmctf_node.layered.request import Layer
from gmctf_node.remote.fetch.folder import StudyFolder, is_plain_uid
from gmctf_node.remote.fetch.results import UnusableError, is_held, write_instance
from gmctf_node.remote.server import Server

_UIDS_PER_REQUEST = 500  # a UI value holds 64 KiB
_PREVIEW_SYNTAXES = (uid.JPEGLSLossless, uid.ExplicitVRLittleEndian)
_LOSSY = tuple(sorted(STORABLE.difference(LOSSLESS, UNCOMPRESSED)))
# For a PACS that does not tell its instances' classes.
_USUAL_CLASSES = (
    uid.MRImageStorage,
    uid.CTImageStorage,
    uid.EnhancedMRImageStorage,
    uid.EnhancedCTImageStorage,
    uid.SecondaryCaptureImageStorage,
    uid.XRayAngiographicImageStorage,
    uid.UltrasoundImageStorage,
    uid.UltrasoundMultiFrameImageStorage,
    uid.GrayscaleSoftcopyPresentationStateStorage,
    uid.KeyObjectSelectionDocumentStorage,
    uid.BasicTextSRStorage,
    uid.EnhancedSRStorage,
    uid.ComprehensiveSRStorage,
    uid.XRayRadiationDoseSRStorage,
    uid.EncapsulatedPDFStorage,
    uid.RawDataStorage,
)


def find_instances(server: Server, study_uid: str) -> list[Single]:
    """Level by level, which is all that a PACS must support."""
    instances = []
    with server.client([Proposal(STUDY_ROOT_FIND)]) as client:
        study = {"StudyInstanceUID": study_uid}
        for series in client.find("SERIES", {**study, "SeriesInstanceUID": ""}):
            series_uid = series.get("SeriesInstanceUID", "")
            keys = {"SeriesInstanceUID": series_uid, "SOPInstanceUID": "", "SOPClassUID": ""}
            instances += [
                Single(series_uid, image.get("SOPClassUID", ""), image.get("SOPInstanceUID", ""))
                for image in client.find("IMAGE", {**study, **keys})
            ]
    return instances


class OrdinaryGet:
    """`lossy` also offers lossy syntaxes, for what a PACS holds in no other form."""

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
                    series = list(neighbours)
                    for start in range(0, len(series), _UIDS_PER_REQUEST):
                        self._get(client, series_uid, series[start : start + _UIDS_PER_REQUEST])
        failed = (each for each in missing if not is_held(self._folder, each))
        twice = "the server lists two contents under one UID"
        return Counter(self._problems.get(each.sop_instance_uid, twice) for each in failed)

    def _batches(self, instances: list[Single]) -> Iterator[tuple[list[Proposal], list[Single]]]:
        """As many kinds of instance as one association has contexts for."""
        by_kind = defaultdict(list)
        for instance in instances:
            by_kind[instance.sop_class_uid, instance.transfer_syntax_uid].append(instance)
        proposals: list[Proposal] = []
        batch: list[Single] = []
        for kind, alike in by_kind.items():
            needed = self._proposals(*kind)
            if len(proposals) + len(needed) >= MAX_CONTEXTS:
                yield proposals, batch
                proposals, batch = [], []
            proposals += needed
            batch += alike
        if batch:
            yield proposals, batch

    def _proposals(self, sop_class_uid: str, stored_syntax: str) -> list[Proposal]:
        """A context for each syntax lets the server send the bytes that it holds."""
        classes: Sequence[str] = [sop_class_uid]
        if not (is_plain_uid(sop_class_uid) and is_storage(sop_class_uid)):
            classes, syntaxes = _USUAL_CLASSES, [*LITTLE_ENDIAN, *LOSSLESS[:5]]
        elif self._folder.layer is Layer.PREVIEW:
            syntaxes = list(_PREVIEW_SYNTAXES)
        elif stored_syntax in STORABLE:
            syntaxes = [stored_syntax]
        else:
            syntaxes = [*UNCOMPRESSED, *LOSSLESS, *(_LOSSY if self._lossy else ())]
        return [Proposal(each, [syntax], provider=True) for each in classes for syntax in syntaxes]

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
