"""The server's side of the layered retrieve, asked by pynetdicom as the specification says."""

import struct

import pytest

from gmctf_node.archive.reading.reader import InstanceReader
from gmctf_node.dimse.client import Address, Proposal, connect
from gmctf_node.layered import SEGMENTS_SOP_CLASS_UID
from tests.support.archives import files_in
from tests.support.dicom_node import peer
from tests.support.dicom_peers import (
    EXPLICIT,
    GET,
    IMPLICIT,
    MR,
    Raw,
    context,
    decode,
    keys,
    role,
    viewer,
)
from tests.support.instances import cine_mr
from transfer_syntax import Pack
from transfer_syntax.uids import PACK_2_TRANSFER_SYNTAX_UID, PACK_TRANSFER_SYNTAX_UID

TAKES = {SEGMENTS_SOP_CLASS_UID: [PACK_2_TRANSFER_SYNTAX_UID], MR: [EXPLICIT]}
VERSION_1 = {SEGMENTS_SOP_CLASS_UID: [PACK_TRANSFER_SYNTAX_UID]}
KIND, END, OFFSET, BYTES = 0x00091030, 0x00091034, 0x00091035, 0x00091036


@pytest.fixture
def pack(node):
    node.add(cine_mr(slices=1, StudyInstanceUID="1.2"))
    node.pack()
    (path,) = files_in(node.archive, "packs")
    with Pack.open(path) as pack:
        pack.content = path.read_bytes()
        return pack


def identifier_for(layer, held=b""):
    identifier = keys(StudyInstanceUID="1.2")
    block = identifier.private_block(0x0009, "GMCTF FETCH", create=True)
    block.add_new(0x10, "CS", layer)
    block.add_new(0x11, "OB", held)
    return identifier


def ask(node, layer, held=b"", takes=TAKES, **options):
    """The final response, and the entries of the answer or else the classes that came."""
    with viewer(node.port, takes, **options) as association:
        *_, (final, _) = association.send_c_get(identifier_for(layer, held), GET)
    classes = [request.AffectedSOPClassUID for request in association.inbox.requests]
    if classes != [SEGMENTS_SOP_CLASS_UID] or final.Status:
        return final, classes
    (answer,) = association.inbox.data.values()
    return final, list(decode(answer, EXPLICIT)[0x00091021])


def test_the_preview_layer_ends_before_the_enhancement_layer(node, pack):
    final, (segment,) = ask(node, "PREVIEW")
    assert (final.Status, final.NumberOfCompletedSuboperations) == (0, 1)
    assert segment.ReferencedSOPInstanceUID == pack.uid
    assert segment[BYTES].value == pack.content[: pack.preview_size]
    entry = node.audit()[-1]
    assert (entry["action"], entry["who"], entry["studies"]) == ("retrieve", "VIEWER", ["1.2"])
    assert (entry["layer"], entry["instances"]) == ("preview", 6)


@pytest.mark.parametrize("held", [0, 101, 388, 1000, 2**64 - 1])
def test_only_what_is_missing_is_sent(node, pack, held):
    _, (segment,) = ask(node, "LOSSLESS", struct.pack("<64sQ", pack.uid.encode(), held))
    offset = min(held // 2 * 2, pack.size)
    assert (segment[OFFSET].value, segment[END].value) == (offset, pack.size)
    assert (segment[BYTES].value or b"") == pack.content[offset:]


def test_a_listing_is_audited_though_no_image_leaves(node):
    node.add(cine_mr(slices=1, StudyInstanceUID="1.2"))
    _, entries = ask(node, "LOSSLESS")
    assert [entry[KIND].value for entry in entries] == ["SINGLE"] * 6
    assert node.audit()[-1]["action"] == "retrieve"


def test_without_the_private_context_the_retrieve_is_an_ordinary_one(node, pack):
    final, classes = ask(node, "PREVIEW", takes={MR: [EXPLICIT]})
    assert (final.Status, classes) == (0, [MR] * 6)


@pytest.mark.parametrize(("takes", "kind"), [(VERSION_1, "SINGLE"), (TAKES, "ENCLOSED")])
def test_the_preview_title_gives_previews_and_no_segment(node, pack, takes, kind):
    node.list_peers(peer("VIEWER", rights=["previews"]))
    _, entries = ask(node, "PREVIEW", takes=takes, called="GMCTF_PREVIEW")
    listed = [(entry[KIND].value, entry.ReferencedSOPInstanceUID) for entry in entries]
    assert len(listed) == 3
    assert not {(kind, member.sop_instance_uid) for member in pack.members} & set(listed)
    assert {each for each, _ in listed} == {kind}
    for layer, called in [("LOSSLESS", "GMCTF_PREVIEW"), ("PREVIEW", "GMCTF")]:
        final, classes = ask(node, layer, takes=takes, called=called)
        assert (final.Status, classes) == (0x0124, [])


def test_a_malformed_request_and_a_refused_answer(node, pack):
    assert ask(node, "LOSSLESS", held=bytes(2))[0].Status == 0xC000
    final, _ = ask(node, "LOSSLESS", answer=lambda _: 0xA700)
    assert (final.Status, final.NumberOfFailedSuboperations) == (0xA702, 1)


def test_a_pack_that_is_replaced_during_the_retrieve_is_sent_in_its_new_form(node, monkeypatch):
    *early, late = cine_mr(slices=1, StudyInstanceUID="1.2")
    node.add(early)
    node.pack()
    whole_pack = InstanceReader.whole_pack

    def overtaken(*arguments):
        monkeypatch.setattr(InstanceReader, "whole_pack", whole_pack)
        node.add([late])
        node.pack()
        return whole_pack(*arguments)

    monkeypatch.setattr(InstanceReader, "whole_pack", overtaken)
    _, (segment,) = ask(node, "LOSSLESS")
    assert [segment[BYTES].value] == [path.read_bytes() for path in files_in(node.archive, "packs")]


def test_a_cancel_ends_the_entries(node, pack):
    with Raw(node.port) as raw:
        contexts = (
            context(1, GET, IMPLICIT),
            context(3, SEGMENTS_SOP_CLASS_UID, *TAKES[SEGMENTS_SOP_CLASS_UID]),
        )
        raw.associate(*contexts, user=[role(SEGMENTS_SOP_CLASS_UID)])
        send, together = raw.send, []
        raw.send = together.append
        raw.ask(GET, identifier_for("LOSSLESS"))
        raw.cancel()
        raw.send = send
        raw.send(b"".join(together))
        store, answer = raw.message()
        raw.acknowledge(store, 3)
        assert raw.message()[0].Status == 0xFE00
    assert list(decode(answer, EXPLICIT)[0x00091021]) == []


def test_segments_cannot_be_stored(node):
    proposal = Proposal(SEGMENTS_SOP_CLASS_UID, [PACK_TRANSFER_SYNTAX_UID])
    with connect(Address("GMCTF", "127.0.0.1", node.port), [proposal]) as client:
        assert not client.contexts
