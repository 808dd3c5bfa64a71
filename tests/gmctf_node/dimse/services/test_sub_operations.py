"""The retrieve loop under strain: slow decodes, cancellation, lost peers, huge objects, packs."""

from collections import Counter
from dataclasses import replace
from itertools import chain
from threading import Event
from unittest.mock import Mock

import pytest
from pydicom import uid
from pynetdicom import _config, register_uid
from pynetdicom.service_class import StorageServiceClass

from codec import stream_version
from gmctf_node.archive.errors import ConversionError, DamagedError
from gmctf_node.archive.model import Caller
from gmctf_node.archive.reading import staging
from gmctf_node.archive.reading.pack_transfer import PackTransfer
from gmctf_node.archive.reading.reader import InstanceReader
from gmctf_node.archive.session import Session
from gmctf_node.dimse.client import Address, Proposal, connect
from gmctf_node.dimse.errors import LinkError
from gmctf_node.dimse.services import responses
from gmctf_node.dimse.services.receivers import propose
from gmctf_node.dimse.services.sub_operations import SubOperations
from gmctf_node.remote.forward.recipient import Recipient
from tests.support.dicom_node import peer
from tests.support.dicom_peers import (
    EXPLICIT,
    GET,
    IMPLICIT,
    MOVE,
    MR,
    Raw,
    context,
    decode,
    keys,
    receiver,
    role,
    viewer,
)
from tests.support.environment import wait_for
from tests.support.instances import cine_mr
from transfer_syntax import Pack
from transfer_syntax.uids import PACK_SOP_CLASS_UID, PACK_TRANSFER_SYNTAXES

PENDING, CANCELLED = 0xFF00, 0xFE00
PACKS = {MR: [EXPLICIT], PACK_SOP_CLASS_UID: [PACK_TRANSFER_SYNTAXES[stream_version("archive")]]}
register_uid(PACK_SOP_CLASS_UID, "PackStorage", StorageServiceClass)


@pytest.fixture
def study(node):
    images = cine_mr(2, 4)
    sent = node.add(images)
    return {"StudyInstanceUID": images[0].StudyInstanceUID}, sent


def before_each_read(monkeypatch, action):
    read = InstanceReader.read

    def patched(retrieval, instance, syntax):
        action(instance, syntax)
        yield from read(retrieval, instance, syntax)

    monkeypatch.setattr(InstanceReader, "read", patched)


def requesting(raw, model, wanted):
    raw.associate(context(1, model, IMPLICIT), context(3, MR, EXPLICIT), user=[role(MR)])
    raw.ask(model, keys(**wanted), MoveDestination="PACS")


def finish(raw):
    """Take what a C-GET sends, and return the final response with its identifier."""
    while True:
        command, data = raw.message()
        if command.CommandField == 1:
            raw.acknowledge(command, 3)
        elif command.Status != PENDING:
            return command, decode(data)


def counts(final):
    kinds = ("Completed", "Failed", "Remaining")
    return final.Status, *(final.get(f"NumberOf{kind}Suboperations") for kind in kinds)


def move(node, port, wanted, title="PACS"):
    node.list_peers(peer(title, port))
    with connect(Address("GMCTF", "127.0.0.1", node.port), [Proposal(MOVE)]) as client:
        return client.move("STUDY", wanted, title)


@pytest.mark.parametrize("model", [GET, MOVE], ids=["get", "move"])
def test_pending_responses_bridge_a_slow_decode(start_node, monkeypatch, model):
    node = start_node(dicom={"idle_seconds": 1})
    images = cine_mr(1, 2)
    node.add(images)
    decoded = Event()
    before_each_read(monkeypatch, lambda *_: decoded.wait(30))
    monkeypatch.setattr(responses, "KEEP_ALIVE_SECONDS", 0.1)
    with receiver() as inbox, Raw(node.port) as raw:
        node.list_peers(peer("PACS", inbox.port))
        requesting(raw, model, {"StudyInstanceUID": images[0].StudyInstanceUID})
        for _ in range(11):  # which outlasts the node's own idle time
            assert counts(raw.message()[0]) == (PENDING, 0, 0, 2)
        decoded.set()
        assert counts(finish(raw)[0]) == (0, 2, 0, None)
        raw.ask(model, keys(StudyInstanceUID="1.2"), MoveDestination="PACS")
        assert raw.message()[0].Status == 0


def test_cancel_ends_a_get_after_the_instance_in_flight(node, study):
    with Raw(node.port) as raw:
        requesting(raw, GET, study[0])
        while (command := raw.message()[0]).CommandField != 1:
            pass
        raw.cancel()
        raw.acknowledge(command, 3)
        assert counts(finish(raw)[0]) == (CANCELLED, 1, 0, 7)


@pytest.mark.parametrize("is_stuck", [False, True])
def test_cancel_ends_a_move_even_if_the_destination_is_stuck(node, study, is_stuck):
    over = Event()

    def answer(_event):
        raw.cancel()
        return 0 if not is_stuck or over.wait(30) else 0xA700

    with receiver(answer=answer) as inbox, Raw(node.port) as raw:
        node.list_peers(peer("PACS", inbox.port))
        requesting(raw, MOVE, study[0])
        status, completed, failed, remaining = counts(finish(raw)[0])
        over.set()
    assert (status, completed + failed, remaining) == (CANCELLED, 1, 7)
    assert failed or not is_stuck


def test_a_destination_that_aborts_on_one_instance_gets_the_rest(node, study):
    wanted, sent = study
    poison = list(sent)[2]

    def answer(event):
        if event.request.AffectedSOPInstanceUID == poison:
            event.assoc.abort()
            return 0xC000
        return 0

    with receiver(answer=answer) as inbox:
        final = move(node, inbox.port, wanted)
    assert (final.status, final.completed, final.failed_uids) == (0xB000, 7, [poison])
    assert inbox.data.keys() == sent.keys() - {poison}


def test_a_destination_that_always_aborts_is_given_up(node, study):
    with receiver(answer=lambda event: event.assoc.abort() or 0xC000) as inbox:
        final = move(node, inbox.port, study[0])
    assert (final.status, final.failed, inbox.connections) == (0xA702, 8, 5)


def test_a_destination_that_tires_of_a_slow_decode_is_called_again(
    node, study, start_node, monkeypatch
):
    impatient = start_node("impatient", dicom={"ae_title": "PACS", "idle_seconds": 1})
    reads = []

    def stall_once(instance, _syntax):
        reads.append(instance)
        if len(reads) == 1:
            wait_for(lambda: not impatient.server.associations, "the destination to hang up")

    before_each_read(monkeypatch, stall_once)
    assert move(node, impatient.port, study[0])[:4] == (0, "", 0, 8)
    assert impatient.archive.status().instances == 8


def test_a_requester_that_hangs_up_ends_its_move(node, study):
    with receiver(answer=lambda _: raw.socket.close() or 0) as inbox, Raw(node.port) as raw:
        node.list_peers(peer("PACS", inbox.port))
        requesting(raw, MOVE, study[0])
        wait_for(lambda: inbox.requests and not node.server.associations, "the move to end")
    assert len(inbox.requests) < 8


def test_a_failed_conversion_falls_back_on_the_next_syntax(node, study, monkeypatch):
    def without_jpeg_ls(_instance, syntax):
        if syntax == uid.JPEGLSLossless:
            raise ConversionError("not this one")

    before_each_read(monkeypatch, without_jpeg_ls)
    with receiver([MR], [uid.JPEGLSLossless, uid.JPEG2000Lossless]) as inbox:
        assert move(node, inbox.port, study[0]).status == 0
    assert set(inbox.syntaxes.values()) == {uid.JPEG2000Lossless}


def test_what_is_too_large_to_buffer_is_checked_before_it_is_sent(node, study, monkeypatch):
    wanted, sent = study
    monkeypatch.setattr(staging, "MAX_BUFFERED_BYTES", 100)
    node.damage(damaged := next(iter(sent)))
    with viewer(node.port) as association:
        *_, (final, failed) = association.send_c_get(keys(**wanted), GET)
    assert (final.Status, failed.FailedSOPInstanceUIDList) == (0xB000, damaged)
    assert association.inbox.data == {u: data for u, data in sent.items() if u != damaged}


def test_damage_that_appears_while_sending_never_completes_the_instance(node, monkeypatch):
    (image,) = cine_mr(1, 1, 512)
    node.add([image])
    read, reads = InstanceReader.read, []

    def failing_the_second_time(retrieval, instance, syntax):
        reads.append(instance)
        yield from read(retrieval, instance, syntax)
        if len(reads) % 2 == 0:
            raise DamagedError("it changed")

    monkeypatch.setattr(InstanceReader, "read", failing_the_second_time)
    monkeypatch.setattr(staging, "MAX_BUFFERED_BYTES", 100)
    wanted, received = {"StudyInstanceUID": image.StudyInstanceUID}, []
    proposals = [Proposal(GET), Proposal(MR, provider=True)]
    client = connect(Address("GMCTF", "127.0.0.1", node.port), proposals)
    with pytest.raises(LinkError, match="aborted"), client:
        client.get("STUDY", wanted, lambda incoming: received.append(list(incoming.chunks)))
    with receiver() as inbox:
        assert move(node, inbox.port, wanted).status == 0xA702
    assert received == inbox.requests == []


def test_a_list_of_failed_uids_may_outgrow_an_explicit_length_field(node, study, monkeypatch):
    held = node.stored(next(iter(study[1])))[0]
    found = [replace(held, id=n, sop_instance_uid=f"1.{10**50 + n}") for n in range(1500)]
    monkeypatch.setattr(Session, "select", lambda *_: found)
    with connect(Address("GMCTF", "127.0.0.1", node.port), [Proposal(GET, [EXPLICIT])]) as client:
        final = client.get("STUDY", study[0], print)
    assert final.failed_uids == [instance.sop_instance_uid for instance in found]


def test_packs_travel_as_they_are_to_another_node(node, study, start_node):
    wanted, sent = study
    node.pack()
    other = start_node("other", dicom={"ae_title": "PACS"})
    assert move(node, other.port, wanted)[:4] == (0, "", 0, 8)
    assert (other.archive.status().packs, other.spooled()) == (2, [])
    with viewer(other.port, called="PACS") as association:
        list(association.send_c_get(keys(**wanted), GET))
    assert association.inbox.data == sent


def test_c_get_sends_a_pack_only_if_all_of_it_is_wanted_and_never_as_a_preview(node, study):
    wanted, sent = study
    node.pack()
    five = keys("IMAGE", SOPInstanceUID=list(sent)[:5])
    for title, asked, completed, classes in [
        ("GMCTF", keys(**wanted), 8, [PACK_SOP_CLASS_UID] * 2),
        ("GMCTF", five, 5, [MR, PACK_SOP_CLASS_UID]),
        ("GMCTF_PREVIEW", keys(**wanted), 4, [MR] * 4),
    ]:
        with viewer(node.port, PACKS, called=title) as association:
            *_, (final, _) = association.send_c_get(asked, GET)
        assert counts(final) == (0, completed, 0, None)
        assert sorted(r.AffectedSOPClassUID for r in association.inbox.requests) == classes


def test_a_refused_pack_goes_again_as_instances(node, study):
    wanted, sent = study
    node.pack()

    def answer(event):
        return 0 if event.request.AffectedSOPClassUID == MR else 0xC000

    with viewer(node.port, PACKS, answer=answer) as association:
        *_, (final, _) = association.send_c_get(keys(**wanted), GET)
    assert counts(final) == (0, 8, 0, None)
    assert association.inbox.data == sent


def test_a_receiver_that_accepts_anything_is_not_sent_packs(node, study, monkeypatch):
    wanted, sent = study
    node.pack()
    monkeypatch.setattr(_config, "UNRESTRICTED_STORAGE_SERVICE", True)
    with receiver() as inbox:
        assert move(node, inbox.port, wanted).status == 0
    assert inbox.data == sent


@pytest.mark.parametrize(("stored", "version"), [(EXPLICIT, 1), (uid.JPEGLSLossless, 2)])
@pytest.mark.parametrize("known", [[1], [2], [1, 2]], ids=str)
def test_a_pack_goes_only_in_the_syntax_of_its_version(start_node, stored, version, known):
    node = start_node(recompress={"profile": "paper"})
    images = cine_mr(1, 4)
    node.add(images, stored)
    node.pack()
    with Pack.open(node.settings.data_dir / node.stored(images[0].SOPInstanceUID)[0].path) as pack:
        assert pack.version == version
    wanted, got = {"StudyInstanceUID": images[0].StudyInstanceUID}, []
    syntaxes = [PACK_TRANSFER_SYNTAXES[each] for each in known]
    takes = [Proposal(PACK_SOP_CLASS_UID, syntaxes, True) for _ in known] + [
        Proposal(MR, provider=True)
    ]
    with connect(Address("GMCTF", "127.0.0.1", node.port), [Proposal(GET), *takes]) as client:
        final = client.get("STUDY", wanted, lambda each: got.append(each.transfer_syntax_uid))
    with receiver([MR, PACK_SOP_CLASS_UID], [EXPLICIT, *syntaxes]) as inbox:
        assert move(node, inbox.port, wanted)[:4] == final[:4] == (0, "", 0, 4)
    expected = [PACK_TRANSFER_SYNTAXES[version]] if version in known else [EXPLICIT] * 4
    assert got == list(inbox.syntaxes.values()) == expected


class PlantedError(Exception):
    pass


@pytest.mark.parametrize("takes", [{MR: [EXPLICIT]}, PACKS], ids=["instances", "packs"])
def test_any_exception_from_one_pack_fails_only_its_own_sub_operations(
    node, study, monkeypatch, takes, caplog
):
    wanted, sent = study
    node.pack()
    poisoned = node.stored(next(iter(sent)))[0].path

    name = "Test^Patient"

    def fail_for(instance, _syntax=None):
        if instance.path == poisoned:
            raise PlantedError(name)

    read = PackTransfer.read
    before_each_read(monkeypatch, fail_for)
    monkeypatch.setattr(
        PackTransfer, "read", lambda pack: fail_for(pack.instances[0]) or read(pack)
    )
    with viewer(node.port, takes) as association, receiver(takes, chain(*takes.values())) as inbox:
        *_, (final, failed) = association.send_c_get(keys(**wanted), GET)
        moved = move(node, inbox.port, wanted)
    assert counts(final)[:3] == (moved.status, moved.completed, moved.failed) == (0xB000, 4, 4)
    assert list(failed.FailedSOPInstanceUIDList) == moved.failed_uids == list(sent)[:4]
    assert "unexpected PlantedError" in caplog.text


def test_a_pack_does_not_go_whole_once_a_member_has_gone_alone(node, study, start_node):
    """As when a destination takes packs only at the second association."""
    node.pack()
    other, outcomes = start_node("other"), Mock(is_cancelled=lambda: False)
    session = node.archive.session(Caller("test", "", "command"))
    instances = session.select(study[0])
    proposals, kinds = propose(instances)
    address = Address("GMCTF", "127.0.0.1", other.port)
    with session.retrieve(instances) as reader, connect(address, proposals) as client:
        work = SubOperations(reader, instances[1:], outcomes, node.settings.dicom)
        work.send_to(Recipient(client, kinds, Counter()))
    assert [len(call.args[0]) for call in outcomes.delivered.mock_calls] == [1, 1, 1, 4]
