import socket
import threading
from contextlib import ExitStack, suppress

import pytest

from gmctf_node.dimse import server
from gmctf_node.errors import NodeError
from tests.support.dicom_peers import (
    ABORT,
    COMMAND,
    DATA,
    ECHO,
    EXPLICIT,
    IMPLICIT,
    LAST,
    MR,
    RELEASE,
    RELEASED,
    Raw,
    command_set,
    context,
    fragment,
    pdu,
    request,
)
from tests.support.environment import wait_for
from tests.support.instances import cine_mr, encode

VERIFY = context(1, ECHO, IMPLICIT)
NAMELESS_ECHO = command_set(0x30, data_set=False, AffectedSOPClassUID=ECHO)


def is_served(node):
    with Raw(node.port) as raw:
        raw.associate(VERIFY)
        status = raw.echo()
        raw.send(pdu(RELEASE))
        return status == 0 and raw.read_pdu()[0] == RELEASED


def is_refused(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) != 0


def test_all_titles_answer_an_echo(node, dcmtk):
    for title in ("GMCTF", "GMCTF_PREVIEW", "GMCTF_QUICK"):
        assert "Echo Response (Success)" in dcmtk.echo("-v", "--call", title).stdout


def test_a_busy_port_is_named(node, start_node):
    with pytest.raises(NodeError, match=f"127.0.0.1 port {node.port}: Address already in use$"):
        start_node("second", dicom={"port": node.port})


@pytest.mark.parametrize(
    ("options", "rejection", "cause"),
    [
        ({"called": "OTHER"}, (1, 1, 7), "it called 'OTHER', not 'GMCTF'"),
        ({"version": 2}, (1, 2, 2), "protocol version"),
        ({"application": ".9"}, (1, 1, 2), "application context"),
    ],
)
def test_a_wrong_request_is_rejected_with_its_reason(node, caplog, options, rejection, cause):
    with Raw(node.port) as raw:
        assert raw.rejection(**options) == rejection
    wait_for(lambda: cause in caplog.text, "the log line")


def test_a_bug_while_the_caller_is_judged_admits_nobody(node, monkeypatch, caplog):
    class PlantedError(Exception):
        pass

    def failing(*_):
        raise PlantedError

    monkeypatch.setattr(node.server, "rights_of", failing)
    with Raw(node.port) as raw:
        raw.send(request(VERIFY))
        assert raw.read_pdu()[0] == ABORT
    assert "unexpected PlantedError" in caplog.text


def test_past_the_association_limit_callers_are_told_to_come_back(start_node):
    node = start_node(limits={"associations": 2})
    with Raw(node.port) as first, Raw(node.port) as second, Raw(node.port) as third:
        first.associate(VERIFY)
        second.associate(VERIFY)
        assert third.rejection() == (2, 3, 2)
        first.send(pdu(RELEASE))
        assert first.read_pdu()[0] == RELEASED
        assert is_served(node)
    wait_for(lambda: node.server.associations == 0, "the dead peer's slot")


def test_bare_connections_take_no_slot_and_push_each_other_out(start_node, monkeypatch):
    monkeypatch.setattr(server, "MAX_NEGOTIATING", 10)
    node = start_node(limits={"associations": 1})
    with ExitStack() as stack:
        silent = [stack.enter_context(Raw(node.port)) for _ in range(30)]
        assert is_served(node)
        assert silent[0].read_pdu()[0] is None


def test_a_peer_that_falls_silent_loses_its_slot_and_leaves_nothing(start_node, caplog):
    node = start_node(dicom={"timeout_seconds": 0.3, "idle_seconds": 0.3})
    with Raw(node.port) as bare, Raw(node.port) as idle, Raw(node.port) as halfway:
        idle.associate(VERIFY)
        halfway.associate(context(1, MR, EXPLICIT))
        halfway.begin_store(MR, "1.2.3")
        halfway.send(pdu(DATA, b"\0\0\0\x60\1\2" + bytes(94))[:50])
        assert bare.read_pdu()[0] is None  # closed without a word, PS3.8 action AA-2
        assert [raw.read_pdu()[0] for raw in (idle, halfway)] == [ABORT] * 2
    assert node.server.associations == 0
    assert node.spooled() == []
    assert "timed out after 0.3 s" in caplog.text


def test_a_request_sent_byte_by_byte_cannot_hold_a_connection(start_node):
    node = start_node(dicom={"timeout_seconds": 0.3})
    with Raw(node.port) as raw:
        raw.socket.settimeout(0.05)
        for byte in request(VERIFY):
            with suppress(TimeoutError):
                with suppress(ConnectionError):
                    raw.send(bytes([byte]))
                    assert raw.read_pdu()[0] is None
                return
    pytest.fail("the whole request was taken")


@pytest.mark.parametrize(
    ("is_associated", "data", "cause"),
    [
        (False, b"\1\0\xff\xff\xff\xff", "over the limit of 524288"),
        (False, pdu(1, bytes(20)), "cut short"),
        (False, pdu(DATA, b""), "unexpected P-DATA-TF"),
        (False, b"\x16\3\1\2\0\1", "speaks TLS"),
        (True, b"\4\0" + (4097).to_bytes(4), "over the agreed limit of 4096"),
        (True, pdu(RELEASED), "unexpected A-RELEASE-RP"),
        (True, pdu(DATA, fragment(NAMELESS_ECHO, COMMAND | LAST)), "no Message ID"),
    ],
)
def test_a_bad_pdu_is_aborted(start_node, caplog, is_associated, data, cause):
    node = start_node(limits={"pdu_kib": 4})
    with Raw(node.port) as raw:
        if is_associated:
            raw.associate(VERIFY)
            assert raw.acceptance.user_information.maximum_length == 4096
        raw.send(data)
        assert raw.read_pdu() == (ABORT, bytes((0, 0, 2 * is_associated, 0)))  # AA-8 or AA-1
    assert cause in caplog.text
    assert is_served(node)


def test_an_answer_to_nothing_is_aborted(node, caplog):
    with Raw(node.port) as raw:
        raw.associate(VERIFY)
        raw.command(0x8001, data_set=False, MessageIDBeingRespondedTo=1, Status=0)
        assert raw.read_pdu()[0] == ABORT
    assert "a request that was not made" in caplog.text


def test_stopping_finishes_the_store_in_flight_and_aborts_the_rest(node):
    (image,) = cine_mr(1, 1)
    data = encode(image)
    with Raw(node.port) as idle, Raw(node.port) as sender:
        idle.associate(VERIFY)
        sender.associate(context(1, MR, EXPLICIT))
        sender.begin_store(MR, image.SOPInstanceUID)
        sender.data(data[:100], last=False)
        wait_for(node.spooled, "the store to begin")
        stopping = threading.Thread(target=node.server.stop, args=(60,))
        stopping.start()
        assert idle.read_pdu()[0] == ABORT
        assert is_refused(node.port)
        sender.data(data[100:])
        assert sender.message()[0].Status == 0
        sender.begin_store(MR, "1.2.3")
        assert sender.read_pdu()[0] == ABORT
    stopping.join()
    assert len(node.stored(image.SOPInstanceUID)) == 1


def test_stopping_does_not_wait_past_its_timeout_for_a_stalled_store(node):
    with Raw(node.port) as sender:
        sender.associate(context(1, MR, EXPLICIT))
        sender.begin_store(MR, "1.2.3")
        wait_for(node.spooled, "the store to begin")
        node.server.stop(0.05)
        assert sender.read_pdu()[0] is None
    wait_for(lambda: not node.spooled(), "the draft to go")
