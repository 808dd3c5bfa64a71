"""An established association: DIMSE messages as a stream of P-DATA fragments (PS3.8 annex E).

Data sets pass through as bytes and are never held whole. Both ends use this class.
"""

import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from gmctf_node.dimse.errors import LinkError, ProtocolError, ReleasedError
from gmctf_node.dimse.protocol import padding
from gmctf_node.dimse.protocol.command import RESPONSE, Command, Operation
from gmctf_node.dimse.protocol.connection import Connection, Pdu
from gmctf_node.dimse.protocol.negotiation import Negotiation, Result, Roles

MAX_COMMAND_BYTES = 64 * 1024
_MAX_FRAGMENT_BYTES = 128 * 1024  # small enough for the peer to work while the rest is sent
_FRAGMENT_HEADER = struct.Struct(">IBB")  # length, context ID, flags
_PDU_WITH_FRAGMENT = struct.Struct(">BxIIBB")
_COMMAND, _LAST = 1, 2


class Context(NamedTuple):
    """An accepted presentation context."""

    id: int
    sop_class_uid: str
    transfer_syntax_uid: str
    roles: Roles


class Message(NamedTuple):
    context: Context
    command: Command


def accepted_contexts(request: Negotiation, acceptance: Negotiation) -> list[Context]:
    proposals = {context.id: context for context in request.contexts}
    return [
        Context(answer.id, proposal.sop_class_uid, answer.transfer_syntaxes[0], roles)
        for answer in acceptance.contexts
        if answer.result == Result.ACCEPTED
        and (proposal := proposals.get(answer.id))
        and answer.transfer_syntaxes
        and answer.transfer_syntaxes[0] in proposal.transfer_syntaxes
        and any(roles := acceptance.roles.get(proposal.sop_class_uid, Roles()))
    ]


class Channel:
    """One thread at a time may use it."""

    def __init__(
        self, connection: Connection, contexts: list[Context], own_max_pdu: int, peer: Negotiation
    ) -> None:
        self.connection = connection
        self.contexts = {context.id: context for context in contexts}
        self._own_max_pdu = own_max_pdu
        room = (peer.max_pdu_length or 2**32) - _FRAGMENT_HEADER.size
        self._fragment_size = max(2, min(room, _MAX_FRAGMENT_BYTES) & ~1)  # even: PS3.8 E.2
        self._needs_even = padding.needs_even_length(peer.implementation_uid)
        self._message_id = 0
        self._pdu_left = 0
        self._fragment_left = 0
        self._fragment_is_last = False
        self._data_set_context: Context | None = None  # set while a data set is being received

    def request(
        self, context: Context, command: Command, data_set: Iterable[bytes] | None = None
    ) -> None:
        """Send `command` under the next message ID."""
        command.message_id = self._message_id = self._message_id % 0xFFFF + 1
        self.send(context, command, data_set)

    def send(
        self, context: Context, command: Command, data_set: Iterable[bytes] | None = None
    ) -> None:
        """If `data_set` raises, the association is aborted before the data set is complete."""
        output = bytearray()
        encoded = command.encode(with_data_set=data_set is not None)
        try:
            self._queue(output, context, _COMMAND, [encoded])
            if data_set is not None:
                if self._needs_even:
                    data_set = padding.to_even_length(data_set, context.transfer_syntax_uid)
                self._queue(output, context, 0, data_set)
            self.connection.write(output)
        except BaseException:
            self.connection.abort()
            raise

    def receive(self, timeout: float | None = None) -> Message:
        """The next command. What is unread of the previous data set is skipped."""
        timeout = timeout or self.connection.timeout
        if not self.has_input(timeout):
            raise LinkError(f"timed out after {timeout:g} s waiting for the peer")
        encoded = b""
        context = None
        for _ in range(MAX_COMMAND_BYTES):
            context = self._next_fragment(_COMMAND, context)
            if len(encoded) + self._fragment_left > MAX_COMMAND_BYTES:
                break
            encoded += self.connection.read(self._fragment_left)
            self._fragment_left = 0
            if self._fragment_is_last:
                command = Command.decode(encoded)
                self._fragment_is_last = False
                self._data_set_context = context if command.has_data_set else None
                return Message(context, command)
        raise ProtocolError(f"a command set is over the limit of {MAX_COMMAND_BYTES} bytes")

    def response_to(self, request: Command, timeout: float | None = None) -> Command:
        """The next message, which must answer `request`."""
        command = self.receive(timeout).command
        check_response(request, command)
        return command

    def data_set(self) -> Iterator[bytes]:
        """The unread rest of the current message's data set, as it arrives."""
        while self._data_set_context is not None:
            if self._fragment_left:
                chunk = self.connection.read_some(self._fragment_left)
                self._fragment_left -= len(chunk)
                yield chunk
            elif self._fragment_is_last:
                self._data_set_context = None
            else:
                self._next_fragment(0, self._data_set_context)

    def skip_data_set(self) -> None:
        for _ in self.data_set():
            pass

    def has_input(self, seconds: float = 0) -> bool:
        """Whether the peer begins another message, or ends the association, within `seconds`."""
        self.skip_data_set()
        return self.connection.wait(seconds)

    def abort(self) -> None:
        self.connection.abort()

    def release(self) -> None:
        """End in good order. All was said by now, so a peer that just hangs up does no harm."""
        with suppress(LinkError):
            self.connection.write(struct.pack(">BxI4x", Pdu.RELEASE_RQ, 4))
            self.receive()
        self.connection.close()

    def _queue(
        self, output: bytearray, context: Context, flags: int, chunks: Iterable[bytes]
    ) -> None:
        """Add `chunks` to `output` as PDUs, and write it out whenever there is plenty."""
        size = self._fragment_size
        fragment = bytearray()
        for chunk in chunks:
            rest = memoryview(chunk)
            while len(fragment) + len(rest) > size:
                taken = size - len(fragment)
                output += _PDU_WITH_FRAGMENT.pack(Pdu.DATA, size + 6, size + 2, context.id, flags)
                output += fragment
                output += rest[:taken]
                fragment.clear()
                rest = rest[taken:]
                if len(output) >= _MAX_FRAGMENT_BYTES:
                    self.connection.write(output)
                    output.clear()
            fragment += rest
        size = len(fragment)
        output += _PDU_WITH_FRAGMENT.pack(Pdu.DATA, size + 6, size + 2, context.id, flags | _LAST)
        output += fragment

    def _next_fragment(self, kind: int, expected: Context | None) -> Context:
        while not self._pdu_left:
            self._next_pdu()
        if self._pdu_left < _FRAGMENT_HEADER.size:
            raise ProtocolError("a PDU ends within the header of a fragment")
        header = self.connection.read(_FRAGMENT_HEADER.size)
        length, context_id, flags = _FRAGMENT_HEADER.unpack(header)
        if not 2 <= length <= self._pdu_left - 4:
            raise ProtocolError("a fragment does not fit its PDU")
        context = self.contexts.get(context_id)
        if context is None:
            raise ProtocolError(f"presentation context {context_id} was not accepted")
        if flags & _COMMAND != kind or expected not in (None, context):
            raise ProtocolError("the fragments of a message are out of order")
        self._pdu_left -= 4 + length
        self._fragment_left = length - 2
        self._fragment_is_last = bool(flags & _LAST)
        return context

    def _next_pdu(self) -> None:
        kind, length = self.connection.read_header()
        if kind is Pdu.DATA:
            if length > self._own_max_pdu:
                raise ProtocolError(
                    f"a PDU of {length} bytes is over the agreed limit of {self._own_max_pdu}"
                )
            self._pdu_left = length
        elif kind is Pdu.RELEASE_RQ:
            self.connection.close_with(Pdu.RELEASE_RP)
            raise ReleasedError("the peer released the association")
        elif kind is Pdu.RELEASE_RP:
            self.connection.read_some(min(length, 4))
            raise ReleasedError("the association is released")
        elif kind is Pdu.ABORT:
            self.connection.close()
            raise LinkError("the peer aborted the association")
        else:
            raise ProtocolError(f"unexpected {kind.name} within an association")


def check_response(request: Command, answer: Command) -> None:
    if (answer.operation, answer.responds_to) != (request.operation | RESPONSE, request.message_id):
        raise ProtocolError(f"the peer did not answer the {Operation(request.operation).label}")
