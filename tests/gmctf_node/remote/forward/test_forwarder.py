import signal
import socket

import pytest
from pydicom import uid

from gmctf_node.archive.index import outbox
from gmctf_node.archive.model import Caller
from gmctf_node.remote.forward import claim, recipient, route
from tests.gmctf_node.remote.fetching import STUDY, cine, stored_packs
from tests.support.archives import read_all, store
from tests.support.dcmtk import Dcmtk, data_set_bytes, storescp
from tests.support.dicom_node import peer
from tests.support.dicom_peers import IMPLICIT, receiver
from tests.support.environment import program, wait_for
from tests.support.instances import report, write_files
from tests.support.node import NodeProcess, write_config
from tests.support.ports import free_port
from tests.support.relay import Relay


@pytest.fixture
def link(node):
    with Relay(node.port) as link:
        yield link


def test_a_node_is_sent_packs_once_they_exist(sender_to, node, link, monkeypatch):
    monkeypatch.setattr(route, "BATCH_SIZE", 4)
    sender = sender_to(peer("GMCTF", link.port))
    sent = sender.node.add([*cine(), report()])
    sender.until(lambda: link.down, "the peer to say what it takes")
    sender.node.pack()
    sender.until_queued(0)
    *_, audited = (entry for entry in sender.node.audit() if entry["studies"] == [STUDY])
    assert (audited["protocol"], audited["destination"]) == ("forwarding", "GMCTF")
    assert (node.archive.status().packs, len(node.spooled())) == (2, 1)
    assert set(stored_packs(node)) < set(stored_packs(sender.node))
    assert link.up < sum(map(len, sent.values())) / 2
    assert read_all(node.archive) == sent


def test_the_wait_for_packing_is_bounded(sender_to, node, monkeypatch):
    sender = sender_to(peer("GMCTF", node.port))
    monkeypatch.setattr(route, "PACK_WAIT_SECONDS", 0.2 - node.settings.recompress.quiet_seconds)
    sent = sender.node.add(cine(1))
    sender.until_queued(0)
    assert read_all(node.archive) == sent


def test_another_pacs_is_sent_ordinary_instances_at_once(sender_to, tmp_path):
    program("dcmdump")
    with storescp(tmp_path / "pacs", "--promiscuous", "--accept-all") as port:
        sender = sender_to(peer("PACS", port))
        sent = sender.node.add(cine(1))
        sender.node.pack()
        sent |= sender.node.add(cine(1))
        sender.until_queued(0)
    assert sorted(map(data_set_bytes, (tmp_path / "pacs").iterdir())) == sorted(sent.values())


def test_instances_are_transcoded_and_a_refused_one_holds_up_no_other(sender_to):
    images = cine(1)
    refused = {images[0].SOPInstanceUID}

    def answer(event):
        return 0xA700 if event.request.AffectedSOPInstanceUID in refused else 0

    with receiver(syntaxes=[IMPLICIT], answer=answer) as inbox:
        sender = sender_to(peer("PACS", inbox.port))
        sender.node.add([report()])
        sender.node.add(images, uid.JPEGLSLossless)
        sender.until_queued(2)
        sender.until_problem("forward to PACS: the receiver refused with status A700")
        sender.until_problem("does not take Basic Text SR Storage")
        refused.clear()
        sender.until_queued(1)
    for image in images:
        assert inbox.dataset(image.SOPInstanceUID).PixelData == image.PixelData


def test_an_instance_that_makes_the_peer_hang_up_holds_up_no_other(sender_to):
    first, *others = cine(1)

    def answer(event):
        if event.request.AffectedSOPInstanceUID == first.SOPInstanceUID:
            event.assoc.dul.socket.socket.shutdown(socket.SHUT_RDWR)
        return 0

    with receiver(answer=answer) as inbox:
        sender = sender_to(peer("PACS", inbox.port))
        sender.node.add([first, *others])
        sender.until_queued(1)
        sender.until_problem("closed the connection")
    assert set(inbox.data) >= {each.SOPInstanceUID for each in others}


def test_dead_and_silent_peers_hold_up_no_other_and_are_reloaded(sender_to):
    with socket.create_server(("127.0.0.1", 0)) as silent, receiver() as inbox:
        others = peer("SILENT", silent.getsockname()[1]), peer("ALIVE", inbox.port)
        sender = sender_to(peer("DEAD", free_port()), *others)
        sent = sender.node.add(cine(1))
        sender.until_queued(12)
        assert inbox.data == sent
        sender.until_problem("forward to DEAD: cannot reach")
        sender.forwarder.reload(sender.node.settings_with(peers=others, forward=[]))
        sender.until_problem("DEAD is no longer a listed peer")
        mended = [peer("DEAD", inbox.port), *others]
        sender.forwarder.reload(sender.node.settings_with(peers=mended))
        sender.until_queued(6)


def test_rules_choose_by_sender_and_modality(sender_to):
    with receiver() as inbox:
        sender = sender_to(peer("PACS", inbox.port), senders=["MR1", "PACS"], modalities=["MR"])
        chosen, *others = cine(1)
        for title, datasets in [("MR1", [chosen, report()]), ("MR2", others[:2]), ("PACS", others)]:
            store(sender.archive, datasets, caller=Caller(title, "127.0.0.1", "dicom"))
        sender.until_queued(0)
    assert list(inbox.data) == [chosen.SOPInstanceUID]


def test_a_peer_with_the_previews_right_alone_is_sent_nothing(sender_to, link):
    sender = sender_to(peer("GMCTF", link.port, rights=["previews"]))
    sender.node.add([report()])
    sender.until_problem("may be sent previews only")
    assert link.connections == 0


@pytest.fixture
def packed_sender(sender_to, link):
    sender = sender_to(peer("GMCTF", link.port))
    sender.sent = sender.node.add(cine(1, size=128))
    sender.node.pack()
    return sender


@pytest.mark.parametrize(("breaks", "packs"), [(1, 1), (2, 0)])
def test_a_pack_is_tried_again_before_its_instances_go_singly(
    packed_sender, node, link, monkeypatch, breaks, packs
):
    monkeypatch.setattr(recipient, "MOST_BREAKS_OF_A_PACK", 2)
    link.break_at(*(6000 * (n + 1) for n in range(breaks)), up=True)
    packed_sender.until_queued(0)
    assert (node.archive.status().packs, read_all(node.archive)) == (packs, packed_sender.sent)


def test_a_node_that_takes_nothing_is_not_sent_the_instances_singly(packed_sender, node):
    node.list_peers(peer("GMCTF", rights=["find"]))
    packed_sender.until_problem("status 0124")
    node.list_peers()
    packed_sender.until_queued(0)
    assert node.archive.status().packs == 1


def test_a_long_transfer_keeps_its_claim_and_stopping_gives_it_back(
    packed_sender, node, link, monkeypatch
):
    sender, renewals = packed_sender, []
    postpone = sender.archive.outbox.postpone
    monkeypatch.setattr(claim, "LEASE_SECONDS", 1.5)
    link.stall_at(6000, up=True)
    sender.until(lambda: link.up == 6000, "the pack to be under way")
    with monkeypatch.context() as patch:
        patch.setattr(sender.archive.outbox, "postpone", lambda *a: renewals.append(postpone(*a)))
        sender.until(lambda: len(renewals) == 4, "the first lease to be over")
    assert sender.archive.outbox.peers_due(outbox.FORWARD) == []
    sender.forwarder.stop(5)
    assert sender.archive.outbox.peers_due(outbox.FORWARD) == ["GMCTF"]
    assert sender.archive.status().problems == []
    sender.start()
    sender.until_queued(0)
    assert read_all(node.archive) == sender.sent


def test_the_queue_outlives_a_kill_and_sighup_reloads_the_peer(tmp_path):
    program("dcmdump")

    def configure(port):
        return write_config(
            tmp_path / "sender",
            http={"enabled": False},
            storage={"decode_workers": 1},
            recompress={"workers": 0},
            peers=[peer("PACS", port)],
            forward=[{"to": "PACS"}],
        )

    (file,) = write_files(cine(1)[:1], tmp_path)
    with NodeProcess(configure(free_port())) as sender:
        Dcmtk(sender.port).store(file)
        wait_for(lambda: "forwarding is held up" in sender.log, "the first attempt")
        sender.kill()
    with NodeProcess(sender.config) as sender, receiver() as inbox:
        configure(inbox.port)
        sender.process.send_signal(signal.SIGHUP)
        wait_for(lambda: inbox.data, "the instance")
    assert list(inbox.data) == [file.stem]
