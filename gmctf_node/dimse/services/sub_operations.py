"""The one loop that sends instances for C-GET, C-MOVE and forwarding."""

import logging
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

from gmctf_node.archive.errors import ArchiveError, ConversionError
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.reading.reader import InstanceReader
from gmctf_node.archive.reading.syntaxes import deliverable
from gmctf_node.dimse.errors import LinkError, log_bug
from gmctf_node.dimse.protocol.channel import Context
from gmctf_node.dimse.protocol.command import Command, store_request
from gmctf_node.dimse.protocol.status import describe_status, is_warning
from gmctf_node.dimse.services.receivers import DestinationLostError, Receiver
from gmctf_node.settings.model import Dicom
from transfer_syntax import PACK_SOP_CLASS_UID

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
    """Sends `instances` to one receiver after another, until none is `waiting`."""

    def __init__(
        self,
        reader: InstanceReader,
        instances: Iterable[StoredInstance],
        tally: Tally,
        settings: Dicom,
    ) -> None:
        self.waiting = OrderedDict.fromkeys(instances)
        self._reader, self._tally, self._settings = reader, tally, settings
        self._second_tries: set[StoredInstance] = set()
        self._singly: set[str] = set()  # the paths of packs that cannot go whole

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
        """The next that can be sent, read to its end: DIMSE cannot take back half an instance."""
        while self.waiting and receiver.covers(instance := next(iter(self.waiting))):
            try:
                return self._pack(receiver, instance) or self._single(receiver, instance)
            except LinkError:  # the requester's, found while looking for a cancellation
                raise
            except Exception as error:
                self._take_off([instance])
                self._tally.failed([instance], _cause(error))
            if self._tally.is_cancelled():
                break
        return None

    def _pack(self, receiver: Receiver, instance: StoredInstance) -> SubOperation | None:
        if not receiver.takes_packs or instance.path in self._singly:
            return None
        try:
            pack = self._reader.whole_pack(instance)
            context = pack and receiver.contexts.get((PACK_SOP_CLASS_UID, pack.transfer_syntax_uid))
            if pack and context and all(member in self.waiting for member in pack.instances):
                chunks = pack.read_checked(self._tally.is_cancelled)
                request = store_request(PACK_SOP_CLASS_UID, pack.uid)
                return SubOperation(pack.instances, context, request, chunks)
            self._singly.add(instance.path)
        except LinkError:
            raise
        except Exception as error:
            self._send_singly(instance, _cause(error))
        return None

    def _single(self, receiver: Receiver, instance: StoredInstance) -> SubOperation:
        failure = None
        for syntax in deliverable(instance.transfer_syntax_uid):
            if context := receiver.contexts.get((instance.sop_class_uid, syntax)):
                try:
                    chunks = self._reader.read_checked(instance, syntax, self._tally.is_cancelled)
                except ConversionError as error:
                    failure = failure or error
                else:
                    request = store_request(instance.sop_class_uid, instance.sop_instance_uid)
                    return SubOperation([instance], context, request, chunks)
        raise failure or ConversionError(receiver.why_not(instance))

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
            self._send_singly(operation.instances[0], cause)
            self._put_back(operation.instances)
        else:
            self._tally.failed(operation.instances, cause)

    def _try_again(self, operation: SubOperation, cause: str) -> None:
        """Once, since a destination may merely have tired of waiting for a slow decode."""
        if operation.is_pack:
            self._send_singly(operation.instances[0], cause)
        elif operation.instances[0] in self._second_tries or self._tally.is_cancelled():
            self._tally.failed(operation.instances, cause)
            return
        else:
            self._second_tries.update(operation.instances)
        self._put_back(operation.instances)

    def _send_singly(self, member: StoredInstance, cause: str) -> None:
        log.warning("sending the instances of a pack one by one: %s", cause)
        self._singly.add(member.path)

    def _take_off(self, instances: Sequence[StoredInstance]) -> None:
        for instance in instances:
            del self.waiting[instance]

    def _put_back(self, instances: Sequence[StoredInstance]) -> None:
        for instance in reversed(instances):
            self.waiting[instance] = None
            self.waiting.move_to_end(instance, last=False)


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, ArchiveError) else log_bug("reading", error)
