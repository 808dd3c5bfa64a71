"""The peer that is forwarded to, for the length of one association."""

from collections import Counter
from collections.abc import Iterable

from gmctf_node.archive.errors import ArchiveError
from gmctf_node.dimse.client import Client
from gmctf_node.dimse.errors import LinkError, StatusError
from gmctf_node.dimse.protocol.channel import Context
from gmctf_node.dimse.protocol.command import Command
from gmctf_node.dimse.protocol.status import Status, describe_status
from gmctf_node.dimse.services.receivers import DestinationLostError, Receiver
from transfer_syntax import PACK_SOP_CLASS_UID

# A link that breaks is no reason to send four times the bytes, unless the pack never gets through.
MOST_BREAKS_OF_A_PACK = 5
# From a node these hold for every instance. Other archives give A700 for any reason at all.
_NODE_TAKES_NOTHING = (Status.OUT_OF_RESOURCES, Status.NOT_AUTHORIZED)


class Recipient(Receiver):
    """Takes forwarded instances. `breaks` counts, by UID, how often a link was lost over a pack."""

    def __init__(self, client: Client, kinds: set[tuple[str, str]], breaks: Counter[str]) -> None:
        self._channel, self._breaks = client.channel, breaks
        self.contexts, self.takes_packs, self.kinds = client.contexts, client.takes_packs, kinds

    def send(self, context: Context, request: Command, chunks: Iterable[bytes]) -> None:
        try:
            self._channel.request(context, request, chunks)
        except (LinkError, ArchiveError) as error:
            raise self._lost(request, error) from None

    def response_to(self, request: Command, timeout: float) -> Command:
        try:
            response = self._channel.response_to(request, timeout)
        except LinkError as error:
            raise self._lost(request, error) from None
        self._breaks.pop(request.sop_instance_uid, None)
        if self.takes_packs and response.status in _NODE_TAKES_NOTHING:
            cause = describe_status(response.status)
            raise StatusError(response.status, f"the receiver refused with {cause}")
        return response

    def _lost(self, request: Command, error: Exception) -> Exception:
        if request.sop_class_uid == PACK_SOP_CLASS_UID:
            self._breaks[request.sop_instance_uid] += 1
            if self._breaks[request.sop_instance_uid] >= MOST_BREAKS_OF_A_PACK:
                del self._breaks[request.sop_instance_uid]
                return DestinationLostError(str(error))  # its instances then go one by one
        return LinkError(str(error))
