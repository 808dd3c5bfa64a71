"""Which presentation contexts the node accepts, and in which transfer syntax."""

import logging
from collections.abc import Sequence

from pydicom import uid
from pynetdicom import ALL_TRANSFER_SYNTAXES, build_context, evt
from pynetdicom.association import Association
from pynetdicom.presentation import PresentationContext

from gmctf_node.archive.ingest.sop_classes import is_storage
from gmctf_node.archive.model import View
from gmctf_node.archive.reading.syntaxes import ENCODABLE, is_storable
from gmctf_node.dimse.protocol.command import Operation
from gmctf_node.dimse.protocol.requestor import LITTLE_ENDIAN, NO_SUCH_SYNTAX
from gmctf_node.dimse.sop_classes import SERVICES
from gmctf_node.layered import SEGMENTS_SOP_CLASS_UID
from transfer_syntax.transcoding.syntaxes import name_of
from transfer_syntax.uids import PACK_SOP_CLASS_UID, PACK_TRANSFER_SYNTAXES

UNCOMPRESSED = (*LITTLE_ENDIAN, uid.ExplicitVRBigEndian, uid.DeflatedExplicitVRLittleEndian)
LOSSLESS = (
    uid.JPEGLSLossless,
    uid.JPEG2000Lossless,
    uid.JPEGLosslessSV1,
    uid.JPEGLossless,
    uid.RLELossless,
    uid.HTJ2KLossless,
    uid.HTJ2KLosslessRPCL,
    uid.JPEG2000MCLossless,
    "1.2.840.10008.1.2.4.110",  # JPEG XL Lossless
    "1.2.840.10008.1.2.1.98",  # Encapsulated Uncompressed
    "1.2.840.10008.1.2.8.1",  # Deflated Image Frame Compression
)
_RETIRED_JPEG = [f"1.2.840.10008.1.2.4.{number}" for number in range(52, 67)]
# The standard's syntaxes that the node knows. It stores private and newer ones as well.
STORABLE = frozenset(filter(is_storable, (*ALL_TRANSFER_SYNTAXES, *LOSSLESS, *_RETIRED_JPEG)))
_MOST_LOGGED_CONTEXTS = 5

log = logging.getLogger(__name__)


def support(association: Association, view: View) -> None:
    """Tell ACSE what to accept of the request that has just come.

    It ranks syntaxes once for each class, so each proposal is first cut down to the one chosen.
    """
    roles = association.requestor.role_selection
    supported: dict[str, PresentationContext] = {}
    for proposal in association.requestor.requested_contexts:
        sop_class, offered = proposal.abstract_syntax, proposal.transfer_syntax
        if not sop_class or not (sop_class in SERVICES or is_storage(sop_class)):
            continue
        if sop_class not in supported:
            context = supported[sop_class] = build_context(sop_class, [])
            context.scu_role, context.scp_role = True, sop_class not in SERVICES
        taken = supported[sop_class].transfer_syntax
        is_sent = sop_class in roles and bool(roles[sop_class].scp_role)
        ranked = _ranked(sop_class, offered, is_sent, view)
        if is_sent or sop_class == PACK_SOP_CLASS_UID:
            ranked.sort(key=taken.__contains__)  # a second context is worth more in a second syntax
        if chosen := next((syntax for syntax in ranked if syntax in offered), None):
            offered[:] = [syntax for syntax in offered if syntax == chosen][:1]
            taken += offered
    association.acceptor.supported_contexts = list(supported.values())
    association.bind(evt.EVT_SOP_EXTENDED, _grant_relational)


def log_refusals(association: Association, peer: str) -> None:
    refused = [
        f"{name_of(context.abstract_syntax or 'no class')} in "
        f"{name_of(context.transfer_syntax[0])}: {context.status.lower()}"
        for context in association.rejected_contexts
        if context.transfer_syntax != [NO_SUCH_SYNTAX]  # meant to be refused
    ]
    proposed = len(association.accepted_contexts) + len(association.rejected_contexts)
    if refused:
        log.log(
            logging.WARNING if len(refused) == proposed else logging.INFO,
            "%s: refused %d of %d presentation contexts: %s",
            *(peer, len(refused), proposed, "; ".join(refused[:_MOST_LOGGED_CONTEXTS])),
        )


def _ranked(sop_class: str, offered: Sequence[str], is_sent: bool, view: View) -> list[str]:
    """`is_sent`: the node is to send instances of this class, in a C-GET."""
    if sop_class == PACK_SOP_CLASS_UID or (sop_class == SEGMENTS_SOP_CLASS_UID and is_sent):
        return [syntax for syntax in offered if syntax in PACK_TRANSFER_SYNTAXES.values()]
    if sop_class in SERVICES:
        return list(UNCOMPRESSED[:3])
    return _for_sending(sop_class, offered, view) if is_sent else _for_receiving(offered)


def _for_receiving(offered: Sequence[str]) -> list[str]:
    """Lossy comes late, so that the node is never the reason why a sender throws detail away."""
    others = sorted(filter(is_storable, offered), key=lambda syntax: syntax not in STORABLE)
    return [*UNCOMPRESSED, *LOSSLESS, *others]


def _for_sending(sop_class: str, offered: Sequence[str], view: View) -> list[str]:
    """For C-GET, where the syntax is fixed before the node knows what will be asked for.

    The client's wish counts for classes whose instances the node can expect to deliver so.
    """
    name = name_of(sop_class)
    if view is View.QUICK and uid.JPEGLSNearLossless in offered:
        wishes: list[str] = [uid.JPEGLSNearLossless]  # any other is made from this one
    elif name.startswith("Video"):
        wishes = [syntax for syntax in offered if syntax in STORABLE]
    elif "Image Storage" in name:
        wishes = [syntax for syntax in offered if syntax in (*ENCODABLE, *UNCOMPRESSED)]
        wishes = [syntax for syntax in wishes[:1] if syntax in ENCODABLE]
    else:
        wishes = []
    return [*wishes, *LITTLE_ENDIAN, *ENCODABLE, *_for_receiving(offered)]


def _grant_relational(event: evt.Event) -> dict[str, bytes]:
    """Of the query and retrieve options (PS3.4 C.5), the first is granted."""
    return {
        sop_class: bytes([asked[0] == 1]).ljust(min(len(asked), 8), b"\0")
        for sop_class, asked in event.app_info.items()  # type: ignore[attr-defined]
        if asked
        and SERVICES.get(sop_class) in (Operation.C_FIND, Operation.C_GET, Operation.C_MOVE)
    }
