import socket
from contextlib import contextmanager

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmctf_node.archive.model import View
from gmctf_node.dimse import contexts
from gmctf_node.dimse.adapter.association import BlockingAssociation
from gmctf_node.dimse.connection import Connection
from gmctf_node.dimse.errors import LinkError, ProtocolError
from gmctf_node.dimse.protocol.channel import Channel
from gmctf_node.dimse.protocol.command import store_request
from tests.support.dicom_peers import (
    COMMAND,
    DATA,
    EXPLICIT,
    LAST,
    MR,
    RELEASED,
    Raw,
    command_set,
    context,
    fragment,
    pdu,
    request,
)

STORE = command_set(1, MessageID=5)


@contextmanager
def connected(peer_max_pdu=0, timeout=30):
    with socket.create_server(("127.0.0.1", 0)) as listener, Raw(listener.getsockname()[1]) as raw:
        tcp, (address, _) = listener.accept()
        with tcp:
            connection = Connection(tcp, address, timeout)
            association = BlockingAssociation(connection, "acceptor", "GMCTF", 2**17)
            offer = context(1, MR, EXPLICIT), context(3, MR, EXPLICIT)
            raw.send(request(*offer, max_pdu=peer_max_pdu))
            association.accept(lambda each: contexts.support(each, View.ORIGINAL))
            raw.read_pdu()
            raw.pdu_lengths.clear()
            connection.bytes_received = connection.bytes_sent = 0
            yield Channel(association), raw


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.binary(max_size=90), max_size=8), st.integers(8, 120))
def test_any_chunks_go_out_whole_in_even_fragments_within_the_peers_limit(chunks, limit):
    with connected(limit) as (channel, raw):
        channel.request(channel.contexts[1], store_request(MR, "1.2"), chunks)
        command, data = raw.message()
        assert (command.AffectedSOPInstanceUID, data) == ("1.2", b"".join(chunks))
        assert max(raw.pdu_lengths) <= limit
        assert not any(length % 2 for length in raw.pdu_lengths[:-1])
        assert channel.connection.bytes_sent == sum(6 + n for n in raw.pdu_lengths)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.binary(max_size=20), min_size=1, max_size=6), st.integers(0, 30), st.integers(1, 5)
)
def test_fragments_may_be_cut_and_grouped_in_any_way(pieces, cut, per_pdu):
    fragments = [fragment(STORE[:cut], COMMAND), fragment(STORE[cut:], COMMAND | LAST)]
    fragments += [*(fragment(piece, 0) for piece in pieces[:-1]), fragment(pieces[-1], LAST)]
    starts = range(0, len(fragments), per_pdu)
    message = b"".join(pdu(DATA, b"".join(fragments[n : n + per_pdu])) for n in starts)
    with connected() as (channel, raw):
        raw.send(3 * message)
        for is_read in (True, False, True):
            assert channel.receive()[1].message_id == 5
            if is_read:
                assert b"".join(channel.data_set()) == b"".join(pieces)
        assert channel.connection.bytes_received == 3 * len(message)


BEGUN = pdu(DATA, fragment(STORE, COMMAND | LAST))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"GET / HTTP/1.1", "does not speak DICOM"),
        (b"\4\0\xff\xff\xff\xff", "over the agreed limit"),
        (pdu(DATA, b"\0\0"), "P-DATA-TF is malformed"),
        (pdu(DATA, fragment(STORE, COMMAND)[:-2]), "P-DATA-TF is malformed"),
        (pdu(DATA, b"\0\0\0\1\1"), "no control header"),
        (pdu(DATA, fragment(STORE, COMMAND | LAST, 5)), "context 5 was not accepted"),
        (pdu(DATA, fragment(b"data", LAST)), "out of order"),
        (BEGUN + BEGUN, "out of order"),
        (BEGUN + pdu(DATA, fragment(b"data", LAST, 3)), "out of order"),
        (2 * pdu(DATA, fragment(bytes(33_000), COMMAND)), "command set is over the limit"),
        (request(), "unexpected A-ASSOCIATE-RQ"),
        (pdu(RELEASED), "unexpected A-RELEASE-RP"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_breach_of_the_protocol_is_named(data, cause):
    with connected() as (channel, raw), pytest.raises(ProtocolError, match=cause):
        raw.send(data)
        channel.receive()
        channel.skip_data_set()


def test_a_source_that_fails_never_completes_its_data_set():
    def chunks():
        yield bytes(100)
        raw.socket.shutdown(socket.SHUT_WR)
        raise KeyError

    with connected() as (channel, raw):
        with pytest.raises(KeyError):
            channel.request(channel.contexts[1], store_request(MR, "1.2"), chunks())
        with pytest.raises(ConnectionAbortedError, match="type 7"):
            raw.message()


def test_a_peer_that_does_not_read_holds_the_sender_back():
    megabytes = iter([bytes(2**20)] * 1000)
    with connected(timeout=0.2) as (channel, _), pytest.raises(LinkError, match="no data"):
        channel.request(channel.contexts[1], store_request(MR, "1.2"), megabytes)
    assert len(list(megabytes)) > 900


def test_what_came_before_a_break_is_handed_on_although_its_pdu_is_incomplete():
    with connected() as (channel, raw):
        raw.send(BEGUN + pdu(DATA, fragment(b"0123456789", LAST))[:-3])
        raw.socket.shutdown(socket.SHUT_WR)
        channel.receive()
        chunks = channel.data_set()
        assert next(chunks) == b"0123456"
        with pytest.raises(LinkError, match="closed"):
            next(chunks)
