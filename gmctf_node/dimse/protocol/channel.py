"""DIMSE messages as a stream of P-DATA fragments (PS3.8 annex E).

Data sets pass through as bytes and are never held whole. Both ends use this class.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gmctf_node.dimse.adapter.association import BlockingAssociation
from gmctf_node.dimse.adapter.provider import COMMAND, LAST
from gmctf_node.dimse.errors import LinkError, ProtocolError
from gmctf_node.dimse.protocol import padding
from gmctf_node.dimse.protocol.command import RESPONSE, Command, Operation

MAX_COMMAND_BYTES = 64 * 1024
_MAX_FRAGMENT_BYTES = 128 * 1024  # small enough for the peer to work while the rest is sent
_FRAGMENT_HEADER_BYTES = 6  # length, context ID and flags


class Roles(NamedTuple):
    """What the requestor of the association is, for one SOP class."""

    user: bool = True
    provider: bool = False


class Context(NamedTuple):
    """An accepted presentation context."""

    id: int
    sop_class_uid: str
    transfer_syntax_uid: str
    roles: Roles


class Channel:
    """Sends and receives the messages of one association. One thread at a time may use it."""

    def __init__(self, association: BlockingAssociation) -> None:
        self.connection = association.connection
        self.contexts = {context.id: context for context in _usable_contexts(association)}
        self._association = association
        room = (association.peer.maximum_length or 2**32) - _FRAGMENT_HEADER_BYTES
        self._fragment_size = max(2, min(room, _MAX_FRAGMENT_BYTES) & ~1)  # even: PS3.8 E.2
        self._needs_even = padding.needs_even_length(association.peer.implementation_class_uid)
        self._message_id = 0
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
        encoded = command.encode(with_data_set=data_set is not None)
        try:
            self._send_fragments(context, COMMAND, [encoded])
            if data_set is not None:
                if self._needs_even:
                    data_set = padding.to_even_length(data_set, context.transfer_syntax_uid)
                self._send_fragments(context, 0, data_set)
            self.connection.flush()
        except BaseException:
            self.abort()
            raise

    def receive(self, timeout: float | None = None) -> tuple[Context, Command]:
        """The next command. What is unread of the previous data set is skipped."""
        timeout = timeout or self.connection.timeout
        if not self.has_input(timeout):
            raise LinkError(f"timed out after {timeout:g} s waiting for the peer")
        encoded = b""
        context = None
        for _ in range(MAX_COMMAND_BYTES):
            context, piece, is_last = self._next_fragment(COMMAND, context)
            if len(encoded := encoded + piece) > MAX_COMMAND_BYTES:
                break
            if is_last:
                command = Command.decode(encoded)
                self._data_set_context = context if command.has_data_set else None
                return context, command
        raise ProtocolError(f"a command set is over the limit of {MAX_COMMAND_BYTES} bytes")

    def response_to(self, request: Command, timeout: float | None = None) -> Command:
        """The next message, which must answer `request`."""
        _, command = self.receive(timeout)
        check_response(request, command)
        return command

    def data_set(self) -> Iterator[bytes]:
        """The unread rest of the current message's data set, as it arrives."""
        while self._data_set_context is not None:
            _, piece, is_last = self._next_fragment(0, self._data_set_context)
            if is_last:
                self._data_set_context = None
            if piece:
                yield piece

    def skip_data_set(self) -> None:
        while self._data_set_context is not None:
            next(self.data_set(), None)

    def has_input(self, seconds: float = 0) -> bool:
        """Whether the peer begins another message, or ends the association, within `seconds`."""
        self.skip_data_set()
        return self._association.has_input(seconds)

    def release(self) -> None:
        self._association.release()

    def abort(self) -> None:
        self._association.close()

    def _send_fragments(self, context: Context, flags: int, chunks: Iterable[bytes]) -> None:
        pieces: list[bytes | memoryview] = [bytes([flags])]
        room, unsent = self._fragment_size, 0
        for chunk in chunks:
            rest = memoryview(chunk)
            while len(rest) > room:
                self._association.send_fragment(context.id, b"".join([*pieces, rest[:room]]))
                del pieces[1:]
                rest, room = rest[room:], self._fragment_size
                if (unsent := unsent + room) >= _MAX_FRAGMENT_BYTES:
                    self.connection.flush()
                    unsent = 0
            pieces.append(rest)
            room -= len(rest)
        pieces[0] = bytes([flags | LAST])
        self._association.send_fragment(context.id, b"".join(pieces))

    def _next_fragment(self, kind: int, expected: Context | None) -> tuple[Context, bytes, bool]:
        """Its context, its content, and whether it is the last of its command or data set."""
        context_id, fragment = self._association.next_fragment()
        context = self.contexts.get(context_id)
        if context is None:
            raise ProtocolError(f"presentation context {context_id} was not accepted")
        if not fragment:
            raise ProtocolError("a fragment has no control header")
        if fragment[0] & COMMAND != kind or expected not in (None, context):
            raise ProtocolError("the fragments of a message are out of order")
        return context, fragment[1:], bool(fragment[0] & LAST)


def check_response(request: Command, answer: Command) -> None:
    if (answer.operation, answer.responds_to) != (request.operation | RESPONSE, request.message_id):
        raise ProtocolError(f"the peer did not answer the {Operation(request.operation).label}")


def _usable_contexts(association: BlockingAssociation) -> Iterator[Context]:
    """ACSE believes an acceptor that answers with no syntax, or with one that was not proposed."""
    proposed = {c.context_id: c.transfer_syntax for c in association.requestor.requested_contexts}
    granted = association.acceptor.role_selection
    for context in association.accepted_contexts:
        number, sop_class = context.context_id, context.abstract_syntax
        assert number and sop_class
        role = granted.get(sop_class)
        roles = Roles(bool(role.scu_role), bool(role.scp_role)) if role else Roles()
        for syntax in context.transfer_syntax:
            if syntax in proposed[number] and any(roles):
                yield Context(number, str(sop_class), str(syntax), roles)
