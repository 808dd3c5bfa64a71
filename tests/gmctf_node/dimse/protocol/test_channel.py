import socket
from contextlib import contextmanager

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmctf_node.dimse.errors import LinkError, ProtocolError
from gmctf_node.dimse.protocol.channel import Channel, Context
from gmctf_node.dimse.protocol.command import store_request
from gmctf_node.dimse.protocol.connection import Connection
from gmctf_node.dimse.protocol.negotiation import Negotiation, Roles
from tests.support.dicom_peers import (
    COMMAND,
    DATA,
    EXPLICIT,
    LAST,
    MR,
    Raw,
    command_set,
    fragment,
    pdu,
)

CONTEXTS = [Context(1, MR, EXPLICIT, Roles()), Context(3, MR, EXPLICIT, Roles())]
STORE = command_set(1, MessageID=5)


@contextmanager
def connected(peer_max_pdu=0, timeout=30):
    with socket.create_server(("127.0.0.1", 0)) as listener, Raw(listener.getsockname()[1]) as raw:
        tcp, _ = listener.accept()
        with tcp:
            yield (
                Channel(
                    Connection(tcp, timeout), CONTEXTS, 2**17, Negotiation("A", "B", peer_max_pdu)
                ),
                raw,
            )


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.binary(max_size=90), max_size=8), st.integers(8, 120))
def test_any_chunks_go_out_whole_in_even_fragments_within_the_peers_limit(chunks, limit):
    with connected(limit) as (association, raw):
        association.request(CONTEXTS[0], store_request(MR, "1.2"), chunks)
        command, data = raw.message()
        assert (command.AffectedSOPInstanceUID, data) == ("1.2", b"".join(chunks))
        assert max(raw.pdu_lengths) <= limit
        assert not any(length % 2 for length in raw.pdu_lengths[:-1])
        assert association.connection.bytes_sent == sum(6 + n for n in raw.pdu_lengths)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.binary(max_size=20), min_size=1, max_size=6), st.integers(0, 30), st.integers(1, 5)
)
def test_fragments_may_be_cut_and_grouped_in_any_way(pieces, cut, per_pdu):
    fragments = [fragment(STORE[:cut], COMMAND), fragment(STORE[cut:], COMMAND | LAST)]
    fragments += [*(fragment(piece, 0) for piece in pieces[:-1]), fragment(pieces[-1], LAST)]
    starts = range(0, len(fragments), per_pdu)
    message = b"".join(pdu(DATA, b"".join(fragments[n : n + per_pdu])) for n in starts)
    with connected() as (association, raw):
        raw.send(3 * message)
        for is_read in (True, False, True):
            assert association.receive().command.message_id == 5
            if is_read:
                assert b"".join(association.data_set()) == b"".join(pieces)
        assert association.connection.bytes_received == 3 * len(message)


BEGUN = pdu(DATA, fragment(STORE, COMMAND | LAST))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"GET / HTTP/1.1", "does not speak DICOM"),
        (b"\4\0\xff\xff\xff\xff", "over the agreed limit"),
        (pdu(DATA, b"\0\0"), "ends within the header"),
        (pdu(DATA, fragment(STORE, COMMAND)[:-2]), "does not fit"),
        (pdu(DATA, fragment(STORE, COMMAND | LAST, 5)), "context 5 was not accepted"),
        (pdu(DATA, fragment(b"data", LAST)), "out of order"),
        (BEGUN + BEGUN, "out of order"),
        (BEGUN + pdu(DATA, fragment(b"data", LAST, 3)), "out of order"),
        (2 * pdu(DATA, fragment(bytes(33_000), COMMAND)), "command set is over the limit"),
        (pdu(1), "unexpected ASSOCIATE_RQ"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_breach_of_the_protocol_is_named(data, cause):
    with connected() as (association, raw), pytest.raises(ProtocolError, match=cause):
        raw.send(data)
        association.receive()
        association.skip_data_set()


def test_a_source_that_fails_never_completes_its_data_set():
    def chunks():
        yield bytes(100)
        raw.socket.shutdown(socket.SHUT_WR)
        raise KeyError

    with connected() as (association, raw):
        with pytest.raises(KeyError):
            association.request(CONTEXTS[0], store_request(MR, "1.2"), chunks())
        with pytest.raises(ConnectionAbortedError, match="type 7"):
            raw.message()


def test_a_peer_that_does_not_read_holds_the_sender_back():
    megabytes = iter([bytes(2**20)] * 1000)
    with connected(timeout=0.2) as (association, _), pytest.raises(LinkError, match="no data"):
        association.request(CONTEXTS[0], store_request(MR, "1.2"), megabytes)
    assert len(list(megabytes)) > 900
