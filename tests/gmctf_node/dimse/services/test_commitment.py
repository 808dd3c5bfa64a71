import time
from contextlib import contextmanager
from queue import Queue

import pytest
from pydicom import uid
from pynetdicom import AE, evt

from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.index import outbox
from gmctf_node.dimse.services import commitment
from gmctf_node.dimse.sop_classes import COMMITMENT, COMMITMENT_INSTANCE
from tests.support.dicom_node import peer
from tests.support.dicom_peers import (
    EXPLICIT,
    IMPLICIT,
    MR,
    RELEASE,
    RELEASED,
    Raw,
    context,
    decode,
    listening,
    pdu,
)
from tests.support.environment import wait_for
from tests.support.instances import cine_mr, encode, item
from tests.support.ports import free_port


@pytest.fixture(autouse=True)
def without_pauses(monkeypatch):
    monkeypatch.setattr(commitment, "QUIET_SECONDS", 0.05)


def asking(references, transaction="1.2.3"):
    items = [item(ReferencedSOPClassUID=c, ReferencedSOPInstanceUID=i) for c, i in references]
    return item(TransactionUID=transaction, ReferencedSOPSequence=items)


def summary(event_type, information):
    committed = [i.ReferencedSOPInstanceUID for i in information.get("ReferencedSOPSequence", [])]
    failures = information.get("FailedSOPSequence", [])
    failed = {i.ReferencedSOPInstanceUID: i.FailureReason for i in failures}
    return event_type, information.TransactionUID, committed, failed


@contextmanager
def associated(node, **options):
    with Raw(node.port) as raw:
        contexts = context(1, COMMITMENT, IMPLICIT), context(3, MR, EXPLICIT)
        raw.associate(*contexts, calling="SCANNER", **options)
        yield raw


def send_action(raw, information, action=1, instance=COMMITMENT_INSTANCE):
    uids = {"RequestedSOPClassUID": COMMITMENT, "RequestedSOPInstanceUID": instance}
    raw.command(0x0130, MessageID=1, ActionTypeID=action, **uids)
    raw.data(encode(information, IMPLICIT))


def ask_and_leave(node, information):
    with associated(node) as raw:
        send_action(raw, information)
        raw.send(pdu(RELEASE))
        assert raw.message()[0].Status == 0
        while raw.read_pdu()[0] != RELEASED:
            pass


@contextmanager
def scanner(port=0, status=0):
    """Listens for reports. Yields its port and their summaries."""
    reports = []

    def on_report(event):
        assert event.assoc.accepted_contexts[0].as_scu  # the node took the provider's role
        reports.append(summary(event.event_type, event.event_information))
        return status, None

    entity = AE("SCANNER")
    entity.add_supported_context(COMMITMENT, scu_role=False, scp_role=True)
    with listening(entity, [(evt.EVT_N_EVENT_REPORT, on_report)], port) as port:
        yield port, reports


def test_the_report_on_the_same_association_lists_every_instance_as_just_read(node):
    images = cine_mr(2, 4)
    uids = list(node.add(images))
    node.pack()
    node.list_peers(peer("SCANNER", free_port()))
    reports = Queue()

    def on_report(event):
        reports.put(summary(event.event_type, event.event_information))
        return 0, None

    entity = AE("SCANNER")
    entity.add_requested_context(COMMITMENT)
    handlers = [(evt.EVT_N_EVENT_REPORT, on_report)]
    association = entity.associate("127.0.0.1", node.port, ae_title="GMCTF", evt_handlers=handlers)

    def commit(references):
        status, _ = association.send_n_action(
            asking(references), 1, COMMITMENT, COMMITMENT_INSTANCE
        )
        assert status.Status == 0
        report = reports.get(timeout=60)
        wait_for(lambda: not node.archive.status().queued, "the outbox to empty")
        return report

    assert commit([(MR, each) for each in uids]) == (1, "1.2.3", uids, {})
    node.damage(uids[0])
    mixed = [(MR, uids[0]), (MR, uids[7]), (uid.CTImageStorage, uids[6]), (MR, "9.9")]
    failed = {uids[0]: 0x0110, uids[6]: 0x0119, "9.9": 0x0112}
    assert commit(mixed) == (2, "1.2.3", [uids[7]], failed)
    association.release()


def test_requests_may_cross_a_report(node):
    first, second = cine_mr(1, 2)
    node.add([first])
    with associated(node) as raw:
        send_action(raw, asking([(MR, first.SOPInstanceUID)], "1.1"))
        assert raw.message()[0].Status == 0
        unanswered, _ = raw.message()
        assert raw.store(MR, second.SOPInstanceUID, encode(second), 3).Status == 0
        send_action(raw, asking([(MR, second.SOPInstanceUID)], "1.2"))
        assert raw.message()[0].Status == 0
        raw.acknowledge(unanswered, 1)
        command, data = raw.message()
    assert summary(command.EventTypeID, decode(data)) == (1, "1.2", [second.SOPInstanceUID], {})


def test_a_requester_that_leaves_is_called_back(node):
    (held,) = node.add(cine_mr(1, 1))
    with scanner() as (port, reports):
        node.list_peers(peer("SCANNER", port))
        ask_and_leave(node, asking([(MR, held)]))
        wait_for(node.server.deliver_commitment_reports, "the report", timeout=20)
    assert reports == [(1, "1.2.3", [held], {})]
    assert node.archive.status().queued == 0


def test_a_report_is_retried_across_a_restart_and_checked_again(start_node, monkeypatch, caplog):
    monkeypatch.setattr(outbox, "RETRY_SECONDS", (0.1, 0.1))
    port = free_port()
    node = start_node(peers=[peer("SCANNER", port)])
    kept, lost = node.add(cine_mr(1, 2))
    ask_and_leave(node, asking([(MR, kept), (MR, lost)]))

    def has_failed_with(cause):
        return not node.server.deliver_commitment_reports() and cause in caplog.text

    wait_for(lambda: has_failed_with("not reported yet: cannot reach"), "a first attempt")
    with scanner(port, status=0x0110):
        wait_for(lambda: has_failed_with("not reported yet: status 0110"), "a refusal")
    node.damage(lost)
    node.close()
    node = start_node(peers=[peer("SCANNER", port)])
    with scanner(port) as (_, reports):
        wait_for(node.server.deliver_commitment_reports, "the report")
    assert reports == [(2, "1.2.3", [kept], {lost: 0x0110})]


def test_a_dead_peer_is_called_once_a_round_and_holds_up_no_other(node, caplog):
    with scanner() as (port, reports):
        node.list_peers(peer("OFF", free_port()), peer("SCANNER", port))
        for title in ("OFF", "OFF", "OFF", "SCANNER"):
            payload = {"version": 1, "transaction_uid": "1.2.3", "references": [[MR, "9.9"]]}
            node.archive.outbox.add("commitment", title, payload)
        assert node.server.deliver_commitment_reports() == 1
    assert reports == [(2, "1.2.3", [], {"9.9": 0x0112})]
    assert (caplog.text.count("cannot reach OFF"), node.archive.status().queued) == (1, 3)


def test_a_requester_that_stays_but_ignores_the_report_is_called_back(start_node):
    with scanner() as (port, reports):
        node = start_node(dicom={"timeout_seconds": 1}, peers=[peer("SCANNER", port)])
        with associated(node) as raw:
            send_action(raw, asking([(MR, "9.9")]))
            wait_for(node.server.deliver_commitment_reports, "the report")
    assert reports[0] == (2, "1.2.3", [], {"9.9": 0x0112})


def test_unreported_requests_are_bounded(node, monkeypatch):
    monkeypatch.setattr(commitment, "MAX_UNREPORTED_INSTANCES", 3)
    with associated(node) as raw:
        send_action(raw, asking([(MR, "9.8"), (MR, "9.9")]))
        assert [raw.message()[0].CommandField for _ in range(2)] == [0x8130, 0x0100]
        send_action(raw, asking([(MR, "9.8"), (MR, "9.9")]))
        assert raw.message()[0].Status == 0x0213


def test_an_unlisted_requester_that_leaves_is_logged(node, caplog):
    ask_and_leave(node, asking([(MR, "1.2")]))
    wait_for(lambda: "List the peer with a port" in caplog.text, "the advice")
    assert node.archive.status().queued == 0


def test_a_request_that_cannot_be_kept_or_understood_is_refused(node, monkeypatch):
    def full(*_):
        raise UnavailableError("the disk is full")

    good = asking([(MR, "1.2")])
    node.list_peers(peer("SCANNER", free_port()))
    monkeypatch.setattr(outbox.Outbox, "add", full)
    with associated(node) as raw:
        for arguments, status in [
            ((good, 2), 0x0123),
            ((good, 1, "1.2"), 0x0112),
            ((asking([]),), 0x0115),
            ((asking([(MR, "")]),), 0x0115),
            ((asking([(MR, "1.2")], ""),), 0x0115),
            ((good,), 0x0213),
        ]:
            send_action(raw, *arguments)
            assert raw.message()[0].Status == status
    node.list_peers(peer("SCANNER", rights=["find", "retrieve"]))
    for title in ("GMCTF", "GMCTF_PREVIEW"):
        with associated(node, called=title) as raw:
            send_action(raw, good)
            assert raw.message()[0].Status == 0x0124


@pytest.mark.parametrize("step", [-2 * 3600, 5 * 365 * 86400])
def test_a_step_of_the_clock_costs_no_association_and_no_report(node, monkeypatch, step):
    (image,) = cine_mr(1, 1)
    node.add([image])
    wall, port = time.time_ns, free_port()
    node.list_peers(peer("SCANNER", port))
    ask_and_leave(node, asking([(MR, image.SOPInstanceUID)]))
    wait_for(lambda: not node.server.associations, "the requester to be gone")
    with associated(node) as raw:
        monkeypatch.setattr(time, "time_ns", lambda: wall() + step * 10**9)
        monkeypatch.setattr(time, "time", lambda: wall() / 10**9 + step)
        assert raw.store(MR, image.SOPInstanceUID, encode(image), 3).Status == 0
    with scanner(port) as (_, reports):
        wait_for(node.server.deliver_commitment_reports, "the report")
    assert reports == [(1, "1.2.3", [image.SOPInstanceUID], {})]


def test_a_report_that_is_refused_on_the_association_comes_again_on_a_new_one(node):
    with scanner() as (port, reports):
        node.list_peers(peer("SCANNER", port))
        with associated(node) as raw:
            send_action(raw, asking([(MR, "1.2")]))
            assert raw.message()[0].Status == 0
            answer = {"MessageIDBeingRespondedTo": raw.message()[0].MessageID, "Status": 0x0110}
            raw.command(0x8100, data_set=False, **answer)
            wait_for(node.server.deliver_commitment_reports, "the second report", timeout=20)
    assert reports == [(2, "1.2.3", [], {"1.2": 0x0112})]
