"""The one loop that sends instances for C-GET, C-MOVE and forwarding."""

import logging
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol

from gmctf_node.archive.errors import ArchiveError, ConversionError
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.reading.retrieval import Retrieval
from gmctf_node.archive.reading.syntaxes import deliverable
from gmctf_node.dimse.protocol.channel import Context
from gmctf_node.dimse.protocol.command import Command, store_request
from gmctf_node.dimse.protocol.status import describe_status, is_warning
from gmctf_node.dimse.services.receivers import PACK_CONTEXT, DestinationLostError, Receiver
from gmctf_node.settings.model import Dicom
from transfer_syntax import PACK_SOP_CLASS_UID

MAX_BUFFERED_BYTES = 32 * 2**20

log = logging.getLogger(__name__)


class Tally(Protocol):
    """Hears how each instance fared."""

    def is_cancelled(self) -> bool: ...

    def delivered(self, instances: Sequence[StoredInstance], *, warning: bool) -> None: ...

    def failed(self, instances: Sequence[StoredInstance], cause: str) -> None: ...


class SubOperation(NamedTuple):
    """One C-STORE: an instance, or a pack that stands for all of its members."""

    instances: Sequence[StoredInstance]
    context: Context
    request: Command
    chunks: Iterable[bytes]

    @property
    def is_pack(self) -> bool:
        return self.context.sop_class_uid == PACK_SOP_CLASS_UID


class SubOperations:
    def __init__(
        self,
        retrieval: Retrieval,
        instances: Iterable[StoredInstance],
        tally: Tally,
        settings: Dicom,
    ) -> None:
        self.waiting = OrderedDict.fromkeys(instances)
        self._retrieval = retrieval
        self._tally = tally
        self._settings = settings
        self._second_tries: set[StoredInstance] = set()
        self._singly: set[StoredInstance] = set()  # members of packs that did not get through

    def send_to(self, receiver: Receiver) -> None:
        """Go on until nothing that `receiver` covers is next, or the requester cancels."""
        in_flight: SubOperation | None = None
        try:
            while True:
                operation = self._prepare(receiver)  # while the receiver works on the last one
                if in_flight:
                    self._settle(receiver, in_flight)
                elif operation is None:
                    return
                in_flight = None
                if self._tally.is_cancelled():
                    return
                if operation:
                    in_flight = operation._replace(chunks=())
                    self._take_off(operation.instances)
                    receiver.send(operation.context, operation.request, operation.chunks)
                    del operation  # one buffer at a time
        except DestinationLostError as error:
            if in_flight:
                self._try_again(in_flight, str(error))
            raise

    def fail_the_rest(self, cause: str) -> None:
        if self.waiting:
            self._tally.failed(list(self.waiting), cause)
            self.waiting.clear()

    def _prepare(self, receiver: Receiver) -> SubOperation | None:
        """The next operation that can be sent. Those that cannot are counted as failed."""
        while self.waiting and receiver.covers(instance := next(iter(self.waiting))):
            try:
                return self._pack(receiver, instance) or self._single(receiver, instance)
            except ArchiveError as error:
                self._take_off([instance])
                self._tally.failed([instance], str(error))
            if self._tally.is_cancelled():
                break
        return None

    def _pack(self, receiver: Receiver, instance: StoredInstance) -> SubOperation | None:
        if not receiver.takes_packs or instance in self._singly:
            return None
        members: Sequence[StoredInstance] = [instance]
        try:
            pack = self._retrieval.whole_pack(instance)
            if pack is None or not all(member in self.waiting for member in pack.instances):
                return None
            members = pack.instances
            chunks = self._checked(pack.read)
        except ArchiveError as error:
            self._send_singly(members, str(error))
            return None
        request = store_request(PACK_SOP_CLASS_UID, pack.uid)
        return SubOperation(members, receiver.contexts[PACK_CONTEXT], request, chunks)

    def _single(self, receiver: Receiver, instance: StoredInstance) -> SubOperation:
        failure = None
        for syntax in deliverable(instance.transfer_syntax_uid):
            if context := receiver.contexts.get((instance.sop_class_uid, syntax)):
                try:
                    chunks = self._checked(partial(self._retrieval.read, instance, syntax))
                except ConversionError as error:
                    failure = failure or error
                else:
                    request = store_request(instance.sop_class_uid, instance.sop_instance_uid)
                    return SubOperation([instance], context, request, chunks)
        raise failure or ConversionError(receiver.why_not(instance))

    def _checked(self, read: Callable[[], Iterator[bytes]]) -> Iterable[bytes]:
        """Read to the end before a byte is sent: DIMSE cannot take back half an instance.

        What is too large to hold is read twice.
        """
        chunks: list[bytes] = []
        size = 0
        for chunk in read():
            size += len(chunk)
            if size <= MAX_BUFFERED_BYTES:
                chunks.append(chunk)
            elif self._tally.is_cancelled():
                return ()  # never sent: `send_to` sees the cancellation first
            else:
                chunks.clear()
        return chunks if size <= MAX_BUFFERED_BYTES else read()

    def _settle(self, receiver: Receiver, operation: SubOperation) -> None:
        # The receiver of a pack decodes all of it before it answers.
        settings = self._settings
        timeout = max(settings.timeout_seconds, settings.idle_seconds if operation.is_pack else 0)
        response = receiver.response_to(operation.request, timeout)
        if not response.has_failed:
            self._tally.delivered(operation.instances, warning=is_warning(response.status))
            return
        # The receiver's comment stays out: it could put a patient's name into the log.
        cause = f"the receiver refused with {describe_status(response.status)}"
        if operation.is_pack:
            self._send_singly(operation.instances, cause)
            self._put_back(operation.instances)
        else:
            self._tally.failed(operation.instances, cause)

    def _try_again(self, operation: SubOperation, cause: str) -> None:
        """Once, since a destination may merely have tired of waiting for a slow decode."""
        if operation.is_pack:
            self._send_singly(operation.instances, cause)
        elif operation.instances[0] in self._second_tries or self._tally.is_cancelled():
            self._tally.failed(operation.instances, cause)
            return
        else:
            self._second_tries.update(operation.instances)
        self._put_back(operation.instances)

    def _send_singly(self, members: Sequence[StoredInstance], cause: str) -> None:
        log.warning("sending the instances of a pack one by one: %s", cause)
        self._singly.update(members)

    def _take_off(self, instances: Sequence[StoredInstance]) -> None:
        for instance in instances:
            del self.waiting[instance]

    def _put_back(self, instances: Sequence[StoredInstance]) -> None:
        for instance in reversed(instances):
            self.waiting[instance] = None
            self.waiting.move_to_end(instance, last=False)
