"""What the adapter assumes of pynetdicom's private parts, tried on the unchanged classes."""

import ast
import socket
from pathlib import Path

import pytest
from pynetdicom import AE, Association, _config, build_context, evt
from pynetdicom.fsm import TRANSITION_TABLE
from pynetdicom.pdu import A_ASSOCIATE_AC, A_ASSOCIATE_RQ, A_RELEASE_RQ
from pynetdicom.pdu_items import PresentationContextItemRQ, UserInformationItem
from pynetdicom.pdu_primitives import A_RELEASE
from pynetdicom.presentation import PresentationContext
from pynetdicom.transport import AddressInformation, AssociationSocket

import gmctf_node
from gmctf_node.dimse.client import Address, Proposal, connect
from tests.support.dicom_peers import ECHO, IMPLICIT, RELEASE, context, pdu, request
from tests.support.environment import wait_for

SOURCE = Path(gmctf_node.__file__).parent
ADAPTER = SOURCE / "dimse" / "adapter"
UNDER_CONTRACT = {
    *("_abstract_syntax", "_context_id", "_transfer_syntax", "_wrap_generate_items"),
    *("_decode_pdu", "_kill_thread", "_process_recv_primitive", "_recv_pdu"),
    *("_config", "_dul_ready", "_run_reactor"),
}


@pytest.fixture
def association():
    """Established as far as its state machine knows, with no thread running."""
    ours, theirs = socket.socketpair()
    with ours, theirs:
        association = Association(AE(), "acceptor")
        association.set_socket(AssociationSocket(association, ours))
        association.requestor.address_info = AddressInformation("127.0.0.1", 0)
        assert association.dul.event_queue.get_nowait() == "Evt5"
        association.dul.state_machine.transition("Sta6")
        yield association


def private_names(folder):
    """Those of pynetdicom's objects that the files use or override."""
    entity = AE()
    association = Association(entity, "acceptor")
    theirs = [entity, association, association.dul, association.dimse, association.acse]
    theirs += [association.acceptor, PresentationContext(), A_ASSOCIATE_RQ(), AssociationSocket]
    known = {name for each in theirs for name in dir(each) if name[0] == "_" and name[1] != "_"}
    for path in folder.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        uses = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        if ADAPTER in path.parents:
            yield from ((path, name) for name in known & (own | {node.attr for node in uses}))
        elif "pynetdicom" in path.read_text():
            foreign = {node.attr for node in uses if ast.unparse(node.value) != "self"}
            yield from ((path, name) for name in known & foreign)
        for node in nodes:
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("pynetdicom"):
                names = [*node.module.split("."), *(alias.name for alias in node.names)]
                yield from ((path, name) for name in names if name[0] == "_")


def test_private_names_stand_in_the_adapter_alone_and_are_all_under_contract():
    used = list(private_names(SOURCE))
    assert {path.parent for path, _ in used} == {ADAPTER}
    assert {name for _, name in used} == UNDER_CONTRACT


def test_uids_are_judged_by_the_validator_in_config(monkeypatch):
    with pytest.raises(ValueError, match="1 to 64 characters"):
        build_context("1" * 65)
    monkeypatch.setitem(_config.VALIDATORS, "UI", lambda _: (False, "is asked"))
    with pytest.raises(ValueError, match="is asked"):
        build_context(ECHO)


def test_a_context_keeps_its_values_where_the_adapter_puts_them():
    found = PresentationContext()
    found._context_id, found._abstract_syntax, found._transfer_syntax = 2, ECHO, [IMPLICIT]
    assert found.as_tuple == (2, ECHO, IMPLICIT)


@pytest.mark.parametrize(
    ("kind", "header"),
    [
        (A_ASSOCIATE_RQ, request()[:74]),
        (A_ASSOCIATE_AC, request()[:74]),
        (PresentationContextItemRQ, context(1, ECHO)[:8]),
        (UserInformationItem, b"\x50\0\0\0"),
    ],
)
def test_all_inner_items_are_decoded_by_wrap_generate_items(kind, header):
    seen = []
    hooked = type("Hooked", (kind,), {"_wrap_generate_items": lambda _, data: seen.append(data)})
    hooked().decode(header + b"items")
    assert seen == [b"items"]


def test_a_decoded_pdu_is_taken_from_recv_pdu_by_its_event(association):
    decoded, event = association.dul._decode_pdu(pdu(RELEASE))
    assert isinstance(decoded, A_RELEASE_RQ)
    association.dul._recv_pdu.put(decoded)
    association.dul.state_machine.do_action(event)
    assert association.dul._recv_pdu.empty()
    assert association.acse.is_release_requested()


def test_process_recv_primitive_queues_one_event_until_the_primitive_is_sent(association):
    provider = association.dul
    provider.send_pdu(A_RELEASE())
    assert provider._process_recv_primitive()
    provider.state_machine.do_action(provider.event_queue.get_nowait())
    assert not provider._process_recv_primitive()
    assert provider.event_queue.empty()


def test_kill_thread_tells_that_the_state_machine_is_done(association):
    assert not association.dul._kill_thread
    association.dul.state_machine.do_action("Evt17")
    assert association.dul._kill_thread


def test_the_association_waits_for_dul_ready_and_ends_in_run_reactor():
    steps = []
    association = Association(AE(), "requestor")
    association.dul.start = lambda: steps.append("start") or association._dul_ready.set()
    association._run_reactor = lambda: steps.append("serve")
    association.is_established = True
    association.run_reactor()
    assert steps == ["start", "serve"]


def test_the_state_machine_takes_a_close_or_a_bad_pdu_in_every_state_with_a_connection():
    connected = {f"Sta{number}" for number in range(2, 14)} - {"Sta4"}
    for event in ("Evt17", "Evt19"):
        assert {state for each, state in TRANSITION_TABLE if each == event} >= connected


def test_pynetdicom_carries_both_ends_of_an_association(node, monkeypatch):
    seen = {"acceptor": [], "requestor": []}
    create = Association.__init__

    def watched(association, entity, mode):
        create(association, entity, mode)
        association.bind(evt.EVT_FSM_TRANSITION, lambda event: seen[mode].append(event.action))
        for each in (evt.EVT_ESTABLISHED, evt.EVT_RELEASED):
            association.bind(each, lambda event: seen[mode].append(event.event.name))

    monkeypatch.setattr(Association, "__init__", watched)
    with connect(Address("GMCTF", "127.0.0.1", node.port), [Proposal(ECHO)]) as client:
        client.echo()
    wait_for(lambda: "AR-5" in seen["acceptor"], "the node to close")
    assert {mode: " ".join(steps) for mode, steps in seen.items()} == {
        "requestor": "AE-1 AE-2 AE-3 EVT_ESTABLISHED DT-1 DT-2 AR-1 AR-3 EVT_RELEASED",
        "acceptor": "AE-5 AE-6 AE-7 EVT_ESTABLISHED DT-2 DT-1 AR-2 AR-4 EVT_RELEASED AR-5",
    }
