"""How to ask another archive for instances, so that it sends the bytes that it holds."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

from pydicom import uid

from gmctf_node.archive.ingest.sop_classes import is_storage
from gmctf_node.dimse.client import Proposal
from gmctf_node.dimse.contexts import LOSSLESS, STORABLE, UNCOMPRESSED
from gmctf_node.dimse.protocol.requestor import LITTLE_ENDIAN, MAX_CONTEXTS
from transfer_syntax.dataset.encoding import NATIVE_SYNTAXES

Kind = TypeVar("Kind")

UIDS_PER_REQUEST = 500  # a UI value holds 64 KiB
_LAST_RESORT = sorted((STORABLE | NATIVE_SYNTAXES).difference(LOSSLESS, UNCOMPRESSED))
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


def storage_proposals(
    sop_class_uid: str, syntaxes: Sequence[str] = (), *, lossy: bool = False
) -> list[Proposal]:
    """A context for each syntax, by default each lossless one.

    `lossy` adds all others. It is for what failed without them, lest the server compress for us.
    """
    classes: Sequence[str] = [sop_class_uid]
    if not (sop_class_uid.isascii() and is_storage(sop_class_uid)):
        classes, syntaxes = _USUAL_CLASSES, [*LITTLE_ENDIAN, *LOSSLESS[:5]]
    syntaxes = syntaxes or [*UNCOMPRESSED, *LOSSLESS, *(_LAST_RESORT if lossy else ())]
    return [Proposal(each, [syntax], provider=True) for each in classes for syntax in syntaxes]


def associations(
    needs: Mapping[Kind, list[Proposal]],
) -> Iterator[tuple[list[Proposal], list[Kind]]]:
    """Each takes as many kinds of instance as it has contexts for, beside that of C-GET."""
    proposals: list[Proposal] = []
    kinds: list[Kind] = []
    for kind, needed in needs.items():
        if len(proposals) + len(needed) >= MAX_CONTEXTS:
            yield proposals, kinds
            proposals, kinds = [], []
        proposals += needed
        kinds.append(kind)
    if kinds:
        yield proposals, kinds


def uid_lists(uids: Sequence[str]) -> Iterator[list[str]]:
    for start in range(0, len(uids), UIDS_PER_REQUEST):
        yield list(uids[start : start + UIDS_PER_REQUEST])
