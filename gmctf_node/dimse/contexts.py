"""Which presentation contexts the node accepts, and in which transfer syntax."""

from collections import defaultdict
from collections.abc import Sequence

from pydicom import uid
from pynetdicom import ALL_TRANSFER_SYNTAXES

from gmctf_node.dimse.protocol.command import Operation
from gmctf_node.dimse.protocol.negotiation import ContextItem, Negotiation, Result, Roles
from gmctf_node.dimse.protocol.requestor import LITTLE_ENDIAN
from gmctf_node.dimse.sop_classes import SERVICES, is_storage, name_of
from gmctf_node.layered import SEGMENTS_SOP_CLASS_UID
from transfer_syntax import PACK_SOP_CLASS_UID, PACK_TRANSFER_SYNTAX_UID

UNCOMPRESSED = (*LITTLE_ENDIAN, uid.ExplicitVRBigEndian, uid.DeflatedExplicitVRLittleEndian)
ENCODABLE = (uid.JPEGLSLossless, uid.JPEG2000Lossless)
LOSSLESS = (
    *ENCODABLE,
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
# In these the pixels are not in the data set, so there would be nothing to keep.
_BY_REFERENCE = ("JPIP", "SMPTE")
STORABLE = frozenset(
    syntax
    for syntax in (*ALL_TRANSFER_SYNTAXES, *LOSSLESS, *_RETIRED_JPEG)
    if not name_of(syntax).startswith(_BY_REFERENCE)
)


def is_storable(syntax: str) -> bool:
    return syntax in STORABLE


def answer(request: Negotiation, max_pdu_length: int) -> Negotiation:
    """The acceptance of `request`. Each context stands or falls alone."""
    acceptance = Negotiation(request.called_title, request.calling_title, max_pdu_length)
    taken: defaultdict[str, set[str]] = defaultdict(set)
    for proposal in request.contexts:
        sop_class = proposal.sop_class_uid
        roles = request.roles.get(sop_class, Roles())
        if sop_class in SERVICES:
            roles = Roles(roles.user, provider=False)
        result, syntax = _choose(proposal, roles, taken[sop_class])
        acceptance.contexts.append(ContextItem(proposal.id, sop_class, (syntax,), result))
        if result is Result.ACCEPTED:
            taken[sop_class].add(syntax)
            if sop_class in request.roles:
                acceptance.roles[sop_class] = roles
            if asked := request.extended.get(sop_class):
                _answer_extended(sop_class, asked, acceptance)
    return acceptance


def _choose(proposal: ContextItem, roles: Roles, taken: set[str]) -> tuple[Result, str]:
    sop_class, offered = proposal.sop_class_uid, proposal.transfer_syntaxes
    unused = uid.ImplicitVRLittleEndian  # a refused context must still name a syntax
    if not (sop_class and offered and proposal.id % 2 and any(roles)):
        return Result.NO_REASON, unused
    if sop_class == PACK_SOP_CLASS_UID or (sop_class == SEGMENTS_SOP_CLASS_UID and roles.provider):
        ranked = [PACK_TRANSFER_SYNTAX_UID]
    elif sop_class in SERVICES:
        ranked = list(UNCOMPRESSED[:3])
    elif not is_storage(sop_class):
        return Result.CLASS_NOT_SUPPORTED, unused
    elif roles.provider:
        # A second context for one class is worth more in a second syntax.
        ranked = sorted(_for_sending(sop_class, offered), key=taken.__contains__)
    else:
        ranked = _for_receiving(offered)
    for syntax in ranked:
        if syntax in offered:
            return Result.ACCEPTED, syntax
    return Result.SYNTAXES_NOT_SUPPORTED, unused


def _for_receiving(offered: Sequence[str]) -> list[str]:
    """Lossy comes last, so that the node is never the reason why a sender throws detail away."""
    return [*UNCOMPRESSED, *LOSSLESS, *(syntax for syntax in offered if syntax in STORABLE)]


def _for_sending(sop_class: str, offered: Sequence[str]) -> list[str]:
    """For C-GET, where the syntax is fixed before the node knows what will be asked for.

    The client's wish counts for classes whose instances the node can expect to deliver so.
    """
    name = name_of(sop_class)
    if name.startswith("Video"):
        wishes = [syntax for syntax in offered if syntax in STORABLE]
    elif "Image Storage" in name:
        wishes = [syntax for syntax in offered if syntax in (*ENCODABLE, *UNCOMPRESSED)]
        wishes = [syntax for syntax in wishes[:1] if syntax in ENCODABLE]
    else:
        wishes = []
    return [*wishes, *LITTLE_ENDIAN, *ENCODABLE, *_for_receiving(offered)]


def _answer_extended(sop_class: str, asked: bytes, acceptance: Negotiation) -> None:
    """Of the query and retrieve options (PS3.4 C.5), the first is granted: relational."""
    if SERVICES.get(sop_class) in (Operation.C_FIND, Operation.C_GET, Operation.C_MOVE):
        acceptance.extended[sop_class] = bytes([asked[0] == 1]).ljust(min(len(asked), 8), b"\0")
