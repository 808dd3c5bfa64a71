"""The private SOP class over real sockets: who is sent a pack, and which packs are taken."""

import pytest
from pydicom import uid

from gmctf_node.dimse.client import SENDING_PACKS, Address, connect
from gmctf_node.dimse.errors import StatusError
from tests.gmctf_node.remote.fetching import STUDY, cine, stored_packs
from tests.support.archives import files_in, read_all
from tests.support.dcmtk import Dcmtk, data_set_bytes
from tests.support.dicom_node import peer
from tests.support.dicom_peers import EXPLICIT, GET, MR, decode, keys, viewer
from tests.support.environment import program
from tests.support.instances import item, static_stack
from tests.support.relay import Relay
from tests.transfer_syntax import forging
from tests.transfer_syntax.packing import encoded, write_packs
from transfer_syntax import read_file_header
from transfer_syntax.uids import PACK_SOP_CLASS_UID, PACK_TRANSFER_SYNTAXES


def pack_of(folder, datasets):
    (path,) = write_packs(folder, encoded(datasets))
    return path.read_bytes()


def send(node, pack, announced=None, called="GMCTF"):
    meta = read_file_header(pack)
    uids = PACK_SOP_CLASS_UID, announced or meta.sop_instance_uid, meta.transfer_syntax_uid
    with connect(Address(called, "127.0.0.1", node.port), SENDING_PACKS) as client:
        assert client.takes_packs
        try:
            return client.store(*uids, [pack[meta.offset :]])
        except StatusError as error:
            assert files_in(node.archive, "packs") + node.spooled() == []
            assert node.archive.status().instances == 0
            return error.status


def test_a_sound_pack_is_kept_as_it_came_and_audited(node, tmp_path):
    datasets = cine(1)
    pack = pack_of(tmp_path, datasets)
    assert send(node, pack) == 0
    assert [(e["action"], e["studies"]) for e in node.audit()] == [("store", [STUDY])]
    assert stored_packs(node) == [pack]
    assert read_all(node.archive) == {r.sop_instance_uid: data for r, data in encoded(datasets)}


def test_a_pack_is_decoded_before_it_is_acknowledged(node, tmp_path):
    pack = pack_of(tmp_path, cine(1))
    attributes, parts = forging.take_apart(pack)
    _, others = forging.take_apart(pack_of(tmp_path, cine(1, seed=1)))
    renamed = parts[forging.HEADERS].replace(b"ACC1", b"ACC2")
    for unsound in (
        pack[:-40] + bytes([pack[-40] ^ 1]) + pack[-39:],
        pack[: len(pack) // 4 * 2],
        pack + bytes(2),
        forging.put_together(attributes, parts[:2] + others[2:]),
        forging.put_together(attributes, parts[:3] + others[3:]),
        forging.put_together(attributes, [parts[0], renamed, *parts[2:]]),
    ):
        assert send(node, unsound) == 0xC000
    assert send(node, pack, announced="1.2") == 0xA900
    assert send(node, forging.put_together(attributes, parts)) == 0


def test_rights_hold_for_packs(node, tmp_path):
    pack = pack_of(tmp_path, cine(1))
    assert send(node, pack, called="GMCTF_PREVIEW") == 0x0124
    node.list_peers(peer("GMCTF_CLIENT", rights=["find", "retrieve"]))
    assert send(node, pack) == 0x0124


def test_limits_hold_for_what_a_pack_holds(start_node, tmp_path):
    node = start_node(limits={"object_mib": 1, "nesting": 1})
    blank = pack_of(tmp_path, static_stack(3, size=512, PixelData=bytes(2 * 512 * 512)))
    assert len(blank) < 2**16
    assert send(node, blank) == 0xA710
    nested = [item(ReferencedImageSequence=[item(ReferencedImageSequence=[item()])])]
    assert send(node, pack_of(tmp_path, cine(1, ReferencedStudySequence=nested))) == 0xA710


def test_previews_cannot_come_back_inside_a_pack(node, start_node, tmp_path):
    node.add(cine(1))
    node.pack()
    previews = [decode(data, EXPLICIT) for data in read_all(node.archive, previews=True).values()]
    assert send(start_node("other"), pack_of(tmp_path, previews)) == 0xC001


@pytest.fixture
def sent(node):
    sent = node.add(cine(1))
    node.pack()
    return sent


@pytest.mark.parametrize(
    "takes",
    [
        {MR: [EXPLICIT]},
        {MR: [*PACK_TRANSFER_SYNTAXES.values(), EXPLICIT]},
        {MR: [EXPLICIT], PACK_SOP_CLASS_UID: [EXPLICIT, uid.ImplicitVRLittleEndian]},
    ],
    ids=["neither", "the syntax alone", "the class alone"],
)
def test_no_pack_goes_to_a_client_that_did_not_propose_class_and_syntax(node, sent, takes):
    with viewer(node.port, takes) as association:
        list(association.send_c_get(keys(StudyInstanceUID=STUDY), GET))
    assert association.inbox.data == sent
    assert set(association.inbox.syntaxes.values()) == {EXPLICIT}


def test_dcmtk_never_hears_of_packs(node, sent, tmp_path):
    program("dcmdump")
    with Relay(node.port, record=True) as link:
        Dcmtk(link.port).get(tmp_path / "got", StudyInstanceUID=STUDY)
    assert sorted(map(data_set_bytes, (tmp_path / "got").iterdir())) == sorted(sent.values())
    assert PACK_SOP_CLASS_UID.encode() not in link.heard_down
    assert not any(each.encode() in link.heard_down for each in PACK_TRANSFER_SYNTAXES.values())
