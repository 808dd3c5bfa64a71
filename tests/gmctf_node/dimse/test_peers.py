"""Who is served, and with which rights. All traffic stays on loopback, whatever is bound."""

import pytest

from gmctf_node.dimse.peers import Peers, plain_address
from gmctf_node.settings import Right, Settings
from tests.support.dicom_node import peer
from tests.support.dicom_peers import (
    ABORT,
    ECHO,
    EXPLICIT,
    FIND,
    GET,
    IMPLICIT,
    MOVE,
    MR,
    Raw,
    context,
    keys,
    receiver,
    viewer,
)
from tests.support.instances import cine_mr, encode

NOT_AUTHORIZED = 0x0124
UNKNOWN_CALLER = (1, 1, 3)


def permitted(node, called):
    """What the peer RAW gets done under a title."""
    (image,) = cine_mr(1, 1)
    models = {"find": FIND, "get": GET, "move": MOVE}
    with Raw(node.port) as raw:
        contexts = [context(3 + 2 * n, model, IMPLICIT) for n, model in enumerate(models.values())]
        raw.associate(context(1, MR, EXPLICIT), *contexts, called=called)
        statuses = {"store": raw.store(MR, image.SOPInstanceUID, encode(image)).Status}
        for n, (name, model) in enumerate(models.items()):
            raw.ask(model, keys(StudyInstanceUID="1.2.3"), 3 + 2 * n, MoveDestination="RAW")
            statuses[name] = raw.message()[0].Status
    assert set(statuses.values()) <= {0, NOT_AUTHORIZED}
    assert len(node.stored(image.SOPInstanceUID)) == (statuses["store"] == 0)
    return " ".join(name for name, status in statuses.items() if status == 0)


@pytest.mark.parametrize(
    ("rights", "main", "preview"),
    [
        (["store", "find", "retrieve"], "store find get move", "find get move"),
        (["store"], "store", ""),
        (["find"], "find", "find"),
        (["retrieve"], "get move", "get move"),
        (["previews"], "", "find get move"),
        ([], "", ""),
    ],
)
def test_a_listed_peer_has_its_rights_and_no_more(start_node, rights, main, preview):
    node = start_node(peers=[peer("RAW", 1, rights=rights)])
    assert (permitted(node, "GMCTF"), permitted(node, "GMCTF_PREVIEW")) == (main, preview)
    assert permitted(node, "GMCTF_QUICK") == preview


def test_beyond_loopback_both_title_and_address_must_be_listed(start_node, caplog):
    listed = [peer("CT", host="127.0.0.2"), peer("MR", host="localhost")]
    node = start_node(dicom={"host": "0.0.0.0"}, peers=listed)
    for title, source in [("CT", "127.0.0.1"), ("MR", "127.0.0.2"), ("ANY", "127.0.0.1")]:
        with Raw(node.port, source) as raw:
            assert raw.rejection(calling=title) == UNKNOWN_CALLER
    for title, source in [("CT", "127.0.0.2"), ("MR", "127.0.0.1")]:
        with Raw(node.port, source) as raw:
            raw.associate(context(1, ECHO, IMPLICIT), calling=title)
            assert raw.echo() == 0
    assert "CT at 127.0.0.1: rejected: no peer is listed" in caplog.text


def test_a_dual_stack_listener_matches_peers_listed_by_ipv4():
    assert plain_address("::ffff:127.0.0.2") == "127.0.0.2"
    assert plain_address("0:0::1%lo") == "::1"


@pytest.mark.parametrize(
    ("subnet", "inside", "outside"),
    [
        ("192.0.2.0/25", ["192.0.2.127", "::ffff:192.0.2.1"], ["192.0.2.128", "::c000:201"]),
        ("::ffff:192.0.2.0/121", ["192.0.2.127", "::ffff:192.0.2.1"], ["192.0.2.128", "::1"]),
        ("2001:db8::/32", ["2001:db8:1::7"], ["2001:db9::", "192.0.2.1"]),
        ("fe80::/64", ["fe80::1%eth0"], ["fe80:1::1"]),
        ("0.0.0.0/0", ["192.0.2.1"], ["::1"]),
        ("::/0", ["::1"], ["192.0.2.1", "::ffff:192.0.2.1"]),
    ],
)
def test_a_subnet_holds_its_addresses_however_they_are_spelt(subnet, inside, outside):
    peers = Peers(Settings(peers=[peer("CT", host=subnet)]))
    assert [
        each for each in inside + outside if peers.rights_of("CT", plain_address(each))
    ] == inside
    assert peers.rights_of("MR", plain_address(inside[0])) is None


def test_a_caller_in_a_subnet_has_the_rights_of_every_entry_that_fits(start_node):
    listed = [peer("CT", host="127.0.1.0/24", rights=["find"]), peer("CT", host="127.0.1.9")]
    node = start_node(dicom={"host": "0.0.0.0"}, peers=listed)
    with Raw(node.port, "127.0.2.1") as outsider, Raw(node.port, "127.0.1.200") as insider:
        assert outsider.rejection(calling="CT") == UNKNOWN_CALLER
        insider.associate(context(1, MR, EXPLICIT), calling="CT")
        assert insider.store(MR, "1.2", b"").Status == NOT_AUTHORIZED
    assert Right.STORE in node.server.rights_of("CT", "127.0.1.9")


def test_a_reload_reaches_open_associations(start_node):
    node = start_node(dicom={"host": "0.0.0.0"}, peers=[peer("RAW")])
    with Raw(node.port) as raw:
        raw.associate(context(1, FIND, IMPLICIT))
        node.list_peers(peer("RAW", rights=["store"]))
        raw.ask(FIND, keys())
        assert raw.message()[0].Status == NOT_AUTHORIZED
        node.list_peers()
        raw.ask(FIND, keys())
        assert raw.read_pdu()[0] == ABORT


def test_originals_are_not_moved_to_a_peer_that_may_see_previews_only(node):
    (image,) = cine_mr(1, 1)
    node.add([image])
    with receiver() as inbox, viewer(node.port) as association:
        node.list_peers(peer("WARD", inbox.port, rights=["previews"]))
        wanted = keys(StudyInstanceUID=image.StudyInstanceUID)
        ((final, _),) = association.send_c_move(wanted, "WARD", MOVE)
    assert (final.Status, inbox.connections) == (NOT_AUTHORIZED, 0)


def test_the_audit_log_says_who_stored_queried_and_retrieved_which_study(node):
    (image,) = cine_mr(1, 1)
    with Raw(node.port, "127.0.0.2") as raw:
        raw.associate(context(1, MR, EXPLICIT), calling="SCANNER")
        raw.store(MR, image.SOPInstanceUID, encode(image))
        raw.store(MR, image.SOPInstanceUID, encode(image))
    with receiver() as inbox, viewer(node.port) as association:
        node.list_peers(peer("WARD", inbox.port))
        list(association.send_c_find(keys(PatientName="Test^Patient", PatientID="TEST1"), FIND))
        list(association.send_c_move(keys(StudyInstanceUID=image.StudyInstanceUID), "WARD", MOVE))
    entries = node.audit()
    assert [(e["action"], e["who"], e["address"], e.get("destination")) for e in entries] == [
        ("store", "SCANNER", "127.0.0.2", None),
        ("find", "VIEWER", "127.0.0.1", None),
        ("retrieve", "VIEWER", "127.0.0.1", "WARD"),
    ]
    assert all(entry["studies"] == [image.StudyInstanceUID] for entry in entries)
