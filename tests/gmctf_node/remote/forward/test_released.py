"""A node of the first release knows only version 1 of the pack, and must never fail."""

import pytest

from gmctf_node.dimse.client import Address, Proposal, connect
from tests.gmctf_node.remote.fetching import STUDY, cine
from tests.support.archives import read_all
from tests.support.dicom_node import peer
from tests.support.dicom_peers import EXPLICIT, GET, MOVE, MR
from tests.support.environment import wait_for
from tests.support.instances import encode
from tests.support.node import NodeProcess, run, write_config
from tests.support.released import released_environment


@pytest.fixture
def released(tmp_path, node):
    """Forwards what SCANNER sends it to `node`."""
    config = write_config(
        tmp_path / "released",
        dicom={"ae_title": "OLD"},
        http={"enabled": False},
        storage={"decode_workers": 1},
        recompress={"workers": 0},
        peers=[peer("GMCTF", node.port)],
        forward=[{"to": "GMCTF", "senders": ["SCANNER"]}],
    )
    with NodeProcess(config, env=released_environment()) as process:
        yield process


def client_of(port, title, *proposals, **options):
    return connect(Address(title, "127.0.0.1", port), proposals, timeout=300, **options)


def held_by(released, study):
    received = {}

    def keep(incoming):
        received[incoming.sop_instance_uid] = b"".join(incoming.chunks)

    with client_of(released.port, "OLD", Proposal(GET), Proposal(MR, provider=True)) as client:
        client.get("STUDY", {"StudyInstanceUID": study}, keep)
    return received


def test_studies_go_both_ways_by_forwarding_and_by_c_move(released, node, sender_to):
    # To the released node: at once and as instances, whether they are packed or not.
    sender = sender_to(peer("OLD", released.port))
    for study in ("1.2.4", "1.2.5"):
        sent = sender.node.add(cine(1, StudyInstanceUID=study))
        if study == "1.2.5":
            sender.node.pack()
        sender.until_queued(0)
        assert held_by(released, study) == sent
    moved = node.add(cine(1, StudyInstanceUID="1.2.6"))
    node.pack()
    node.list_peers(peer("OLD", released.port))
    with client_of(node.port, "GMCTF", Proposal(MOVE)) as client:
        assert client.move("STUDY", {"StudyInstanceUID": "1.2.6"}, "OLD")[:4] == (0, "", 0, 6)
    assert held_by(released, "1.2.6") == moved
    assert "refused C-STORE" not in released.log

    # From it: as the packs that it wrote.
    sent = {image.SOPInstanceUID: encode(image) for image in cine(1)}
    with client_of(released.port, "OLD", Proposal(MR), calling_title="SCANNER") as client:
        for instance, data in sent.items():
            client.store(MR, instance, EXPLICIT, [data])
    run("recompress", "--config", released.config, env=released_environment())
    wait_for(lambda: node.archive.status().instances == 12, "the forwarded pack", timeout=120)
    assert (read_all(node.archive), node.spooled()) == (moved | sent, [])

    # And those go back to it as they are.
    with client_of(node.port, "GMCTF", Proposal(MOVE)) as client:
        assert client.move("STUDY", {"StudyInstanceUID": STUDY}, "OLD")[:4] == (0, "", 0, 6)
    wait_for(lambda: "answered 1 C-STORE" in released.log, "the one pack in the log")
