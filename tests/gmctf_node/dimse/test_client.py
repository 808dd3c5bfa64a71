"""The requesting side, against servers that are not the node."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from pynetdicom import AE, evt

from gmctf_node.dimse.client import SENDING_PACKS, Address, Proposal, connect
from gmctf_node.dimse.errors import LinkError, RejectedError, StatusError
from tests.support.dicom_peers import (
    ABORT,
    ACCEPT,
    COMMAND,
    DATA,
    ECHO,
    EXPLICIT,
    FIND,
    GET,
    IMPLICIT,
    LAST,
    MOVE,
    MR,
    REJECT,
    RELEASED,
    command_set,
    fragment,
    keys,
    listening,
    part,
    pdu,
    receiver,
    request,
)
from tests.support.environment import program
from tests.support.instances import cine_mr, encode
from tests.support.orthanc import running_orthanc
from tests.support.ports import free_port


def test_echo_store_find_and_get_with_orthanc(tmp_path):
    program("Orthanc")
    sent = {
        image.SOPInstanceUID: encode(image) for image in cine_mr(1, 3, 512, PatientName="Ødegård")
    }
    size = sum(map(len, sent.values()))
    services = [Proposal(each) for each in (ECHO, FIND, GET, MR)]
    proposals = [*services, Proposal(MR, provider=True), *SENDING_PACKS]
    received, steps = {}, []

    def keep(incoming):
        received[incoming.sop_instance_uid] = b"".join(incoming.chunks)

    with (
        running_orthanc(tmp_path, UnknownSopClassAccepted=True) as orthanc,
        connect(Address("ORTHANC", "127.0.0.1", orthanc.dicom_port), proposals) as client,
    ):
        client.echo()
        assert not client.takes_packs
        for instance, data in sent.items():
            assert client.store(MR, instance, EXPLICIT, [data[:1001], data[1001:]]) == 0
        (study,) = client.find("STUDY", {"PatientName": "Ødeg*", "StudyInstanceUID": ""})
        wanted = {"StudyInstanceUID": study["StudyInstanceUID"]}
        final = client.get("STUDY", wanted, keep, progress=steps.append)
    assert (study["PatientName"], final.status, final.completed) == ("Ødegård", 0, 3)
    assert received == sent
    assert [step.completed for step in steps[:2]] == [1, 2]
    assert size < client.channel.connection.bytes_sent < size + 5000
    assert size < client.channel.connection.bytes_received < size + 5000


def test_a_refusal_is_an_error_that_leaves_the_association_usable():
    (image,) = cine_mr(1, 1)
    answers = iter([0xA700, 0xB007])
    with (
        receiver(answer=lambda _: next(answers)) as inbox,
        connect(Address("ANY", "127.0.0.1", inbox.port), [Proposal(MR, [EXPLICIT])]) as client,
    ):
        with pytest.raises(StatusError, match="not accept MR Image Storage in Implicit VR"):
            client.store(MR, image.SOPInstanceUID, IMPLICIT, [])
        with pytest.raises(StatusError, match=r"status A700 \(refused: out of resources\)"):
            client.store(MR, image.SOPInstanceUID, EXPLICIT, [encode(image)])
        assert client.store(MR, image.SOPInstanceUID, EXPLICIT, [encode(image)]) == 0xB007


def test_a_get_may_refuse_an_instance_unread(node):
    images = cine_mr(1, 2, 512)
    node.add(images)

    def keep(incoming):
        if incoming.sop_instance_uid == images[0].SOPInstanceUID:
            raise StatusError(0xA700, "no room")

    proposals = [Proposal(GET), Proposal(MR, provider=True)]
    with connect(Address("GMCTF", "127.0.0.1", node.port), proposals) as client:
        final = client.get("STUDY", {"StudyInstanceUID": images[0].StudyInstanceUID}, keep)
    assert (final.completed, final.failed_uids) == (1, [images[0].SOPInstanceUID])


def test_a_failure_to_associate_names_the_peer_and_the_cause(node):
    def call(port):
        connect(
            Address("PACS", "127.0.0.1", port),
            [Proposal(ECHO)],
            timeout=0.2 if port != node.port else 30,
        )

    with pytest.raises(LinkError, match=r"cannot reach PACS@127.0.0.1:\d+: Connection refused"):
        call(free_port())
    with pytest.raises(RejectedError, match=r"PACS@.* called title not recognized"):
        call(node.port)
    with (
        socket.create_server(("127.0.0.1", 0)) as mute,
        pytest.raises(LinkError, match="timed out"),
    ):
        call(mute.getsockname()[1])


@contextmanager
def answering(*pdus):
    """A server that answers the association request with these, and then only listens."""

    def serve():
        with listener.accept()[0] as tcp:
            tcp.recv(2**16)
            tcp.sendall(b"".join(pdus))
            while tcp.recv(2**16):
                pass

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as thread:
        thread.submit(serve)
        yield Address("PACS", "127.0.0.1", listener.getsockname()[1])


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (pdu(REJECT, b"\0\2\3\2"), "rejected: local limit exceeded"),
        (pdu(REJECT, b"\0\1\1\x09"), "rejected: no reason given"),
        (pdu(REJECT, b"\0"), "A-ASSOCIATE-RJ is malformed"),
        (pdu(ABORT, b"\0\0\1\3"), "the peer aborted"),
        (pdu(RELEASED), "unexpected A-RELEASE-RP"),
        (pdu(ACCEPT), "cut short"),
        (b"HTTP/1.1 400", "does not speak DICOM"),
    ],
)
def test_any_answer_but_an_acceptance_is_named(answer, cause):
    with answering(answer) as address, pytest.raises(LinkError, match=f"^PACS@.*{cause}"):
        connect(address, [Proposal(ECHO)])


def accepted(number, *syntaxes):
    return part(0x21, bytes([number, 0, 0, 0]), *(part(0x40, each) for each in syntaxes))


@pytest.mark.parametrize(("field", "message_id"), [(0x8001, 2), (0x8030, 1)])
def test_the_success_of_another_request_does_not_count(field, message_id):
    response = command_set(field, data_set=False, MessageIDBeingRespondedTo=message_id, Status=0)
    acceptance = pdu(ACCEPT, request(accepted(1, EXPLICIT))[6:])
    with (
        answering(acceptance, pdu(DATA, fragment(response, COMMAND | LAST))) as address,
        pytest.raises(LinkError, match="did not answer the C-STORE"),
        connect(address, [Proposal(MR)], timeout=5) as client,
    ):
        client.store(MR, "1.2", EXPLICIT, [b""])


def test_a_context_counts_only_if_it_was_accepted_as_proposed():
    answers = accepted(1, IMPLICIT), accepted(3, "1.2.3"), accepted(5), accepted(7, "\xe9")
    acceptance = pdu(ACCEPT, request(*answers, accepted(11, EXPLICIT))[6:])
    proposals = [Proposal(each) for each in (ECHO, FIND, GET, MOVE, MR)]
    with answering(acceptance, pdu(RELEASED)) as address, connect(address, proposals) as client:
        assert list(client.contexts) == [(ECHO, IMPLICIT)]


def test_a_peer_that_accepts_no_context_refuses_each_request():
    with (
        receiver() as inbox,
        connect(Address("ANY", "127.0.0.1", inbox.port), [Proposal(ECHO)]) as client,
        pytest.raises(StatusError, match="does not accept Verification"),
    ):
        client.echo()


@pytest.mark.parametrize("status", [0xA700, 0xB001, 0xFE00])
def test_a_query_that_is_cut_short_is_an_error_that_keeps_its_matches(status):
    entity = AE()
    entity.add_supported_context(FIND)
    responses = [(0xFF00, keys(PatientID="7")), (status, None)]
    with (
        listening(entity, [(evt.EVT_C_FIND, lambda _: iter(responses))]) as port,
        connect(Address("ANY", "127.0.0.1", port), [Proposal(FIND)]) as client,
        pytest.raises(StatusError) as cut,
    ):
        client.find("STUDY", {})
    assert (cut.value.status, [each["PatientID"] for each in cut.value.matches]) == (status, ["7"])
