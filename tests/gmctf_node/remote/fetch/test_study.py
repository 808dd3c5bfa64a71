"""Fetching from a real node, through a relay where the link matters."""

import shutil
import stat
import threading

import pydicom
import pytest
from pydicom import uid

from gmctf_node.archive.model import View
from gmctf_node.dimse.errors import LinkError
from gmctf_node.errors import NodeError
from gmctf_node.layered import entries
from gmctf_node.layered.request import Layer
from gmctf_node.remote.fetch.folder import StudyFolder
from tests.gmctf_node.remote.fetching import (
    LOSSLESS,
    PREVIEW,
    QUICK,
    STUDY,
    cine,
    contents,
    fetch,
    partial_packs,
    stored_packs,
)
from tests.support.archives import TESTER, flip_bit, read, read_all
from tests.support.commands import run_in_process
from tests.support.dcmtk import data_set_bytes
from tests.support.dicom_node import peer
from tests.support.environment import shared_data, wait_for
from tests.support.instances import colour, enhanced, report, static_stack
from tests.support.node import write_config
from tests.support.ports import free_port
from tests.support.relay import Relay
from transfer_syntax import Pack, read_file_header

OVERHEAD = 1500  # of one association with two packs


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def sent(node):
    sent = node.add(cine())
    node.pack()
    return sent


def size_of_packs(node):
    return sum(map(len, stored_packs(node)))


def test_two_steps_carry_each_byte_of_the_packs_once(node, sent, out):
    shares = []
    with Relay(node.port) as link:
        first = fetch(link.port, out, PREVIEW, progress=lambda n, of: shares.append(n / of))
        assert first.bytes_received == link.down < 0.8 * size_of_packs(node)
        assert contents(out / "preview") == read_all(node.archive, previews=True)
        assert not (out / "lossless").exists()
        second = fetch(link.port, out)
        assert first.bytes_received + second.bytes_received == link.down
    assert link.down < size_of_packs(node) + 2 * OVERHEAD
    assert contents(out / "lossless") == sent
    assert (first.files, second.files, first.failures + second.failures) == (6, 12, [])
    assert shares == sorted(shares) and shares[0] < 1 == shares[-1]
    assert partial_packs(out) == []
    assert stat.S_IMODE((out / ".gmctf-fetch").stat().st_mode) == 0o700


@pytest.mark.parametrize("layer", [PREVIEW, LOSSLESS])
def test_a_second_run_transfers_and_writes_nothing(node, sent, out, layer):
    first, second = fetch(node.port, out, layer), fetch(node.port, out, layer)
    assert (second.files, second.files_written, second.failures) == (first.files, 0, [])
    assert second.bytes_received < OVERHEAD


def test_a_real_cine_comes_back_as_the_scanner_wrote_it(node, out):
    files = sorted(shared_data("siemens-bivme/Se3").iterdir())
    for path in files:
        with path.open("rb") as file:
            (receipt,) = node.archive.session(TESTER).store_file(file)
    node.pack()
    for layer in Layer:
        assert fetch(node.port, out, layer, uid=receipt.study_instance_uid).failures == []
    assert len(contents(out / "quick")) == len(contents(out / "preview")) == 13
    assert sorted(contents(out / "lossless").values()) == sorted(map(data_set_bytes, files))


def test_a_mixed_study_comes_back_exactly(node, out, monkeypatch):
    monkeypatch.setattr(entries, "MAX_SEGMENT_BYTES", 300)
    ours = {"StudyInstanceUID": STUDY}
    kinds = {
        uid.ImplicitVRLittleEndian: [*cine(1), report(**ours)],
        uid.ExplicitVRLittleEndian: [enhanced(**ours), *static_stack(3, **ours), colour(**ours)],
        uid.JPEGLSLossless: static_stack(1, **ours),
        uid.ExplicitVRBigEndian: [report(SOPClassUID="1.3.12.2.1107.5.9.1", **ours)],
    }
    sent, syntaxes = {}, {}
    for syntax, datasets in kinds.items():
        sent |= node.add(datasets, syntax)
        syntaxes |= {dataset.SOPInstanceUID: syntax for dataset in datasets}
    node.add(cine(1, StudyInstanceUID="9"))
    node.pack()
    sent |= node.add(cine(1))

    previews = fetch(node.port, out, PREVIEW)
    assert (previews.files, previews.without_preview, previews.not_packed_yet) == (4, 7, 6)
    assert len(partial_packs(out)) == 2
    assert fetch(node.port, out).failures == []
    assert contents(out / "lossless") == sent
    for name, syntax in syntaxes.items():
        content = (out / "lossless" / f"{name}.dcm").read_bytes()
        assert read_file_header(content).transfer_syntax_uid == syntax


def test_the_first_previews_appear_while_the_rest_is_on_its_way(node, sent, out):
    whole = fetch(node.port, out.with_name("other"), PREVIEW).bytes_received
    with Relay(node.port) as link:
        link.stall_at(whole * 3 // 4)
        fetching = threading.Thread(target=fetch, args=(link.port, out, PREVIEW))
        fetching.start()
        wait_for(lambda: len(contents(out / "preview")) == 3, "the first sequence")
        link.resume()
        fetching.join()
    assert len(contents(out / "preview")) == 6


def test_a_link_that_keeps_breaking_costs_only_the_new_associations(node, sent, out):
    size = size_of_packs(node)
    with Relay(node.port) as link:
        link.break_at(*(size * n // 6 | 1 for n in range(1, 6)))
        result = fetch(link.port, out)
    assert (result.reconnections, result.failures) == (5, [])
    assert result.bytes_received < size + 6 * OVERHEAD
    assert contents(out / "lossless") == sent


def test_after_a_link_that_stays_down_the_next_run_resumes(node, sent, out):
    size = size_of_packs(node)
    with Relay(node.port) as link:
        link.break_at(size * 3 // 4, then_refuse=True)
        (failure,) = fetch(link.port, out).failures
    assert "run the command again" in failure
    assert len(contents(out / "lossless")) == 6
    assert fetch(node.port, out).bytes_received < size // 4 + 2 * OVERHEAD
    assert contents(out / "lossless") == sent


def test_a_silent_link_is_given_up_and_opened_again(node, sent, out):
    with Relay(node.port) as link:
        link.stall_at(size_of_packs(node) // 4)
        assert fetch(link.port, out, timeout=0.5).reconnections >= 1
    assert contents(out / "lossless") == sent


def test_instances_that_are_not_packed_are_resumed_too(node, out):
    sent = node.add(cine())
    size = sum(map(len, sent.values()))
    with Relay(node.port) as link:
        link.break_at(size * 3 // 4)
        result = fetch(link.port, out)
    assert result.reconnections == 1
    assert result.bytes_received < 1.25 * size
    assert contents(out / "lossless") == sent


def test_packing_anew_between_the_steps(node, out):
    *early, late = cine(1)
    sent = node.add(early[1:])
    node.pack()
    fetch(node.port, out, PREVIEW)
    outdated = contents(out / "preview")
    sent |= node.add([early[0], late])
    node.pack()
    assert fetch(node.port, out).failures == []
    assert (contents(out / "lossless"), partial_packs(out)) == (sent, [])
    fetch(node.port, out, PREVIEW)
    assert contents(out / "preview") == read_all(node.archive, previews=True) != outdated


def test_what_was_fetched_before_packing_is_not_fetched_after_it(node, out):
    *early, late = cine(1, phases=20)
    sent = node.add(early)
    fetch(node.port, out)
    sent |= node.add([late])
    node.pack()
    result = fetch(node.port, out)
    assert result.files_written == 1
    assert result.bytes_received < len(sent[late.SOPInstanceUID]) + 2 * OVERHEAD
    assert contents(out / "lossless") == sent


@pytest.mark.parametrize(
    "damage",
    [
        lambda pack: flip_bit(pack),
        lambda pack: flip_bit(pack, 400),
        lambda pack: pack.write_bytes(pack.read_bytes()[:1001]),
        lambda pack: pack.write_bytes(pack.read_bytes() + bytes(10**6)),
        lambda pack: pack.with_name("journal").write_bytes(b"lossless/../../x 1 2 3\n\xff"),
        lambda pack: shutil.rmtree(pack.parent),
    ],
    ids=["base layer", "attributes", "cut", "too long", "journal", "gone"],
)
def test_damaged_local_state_is_replaced(node, sent, out, damage):
    fetch(node.port, out, PREVIEW)
    damage(partial_packs(out)[0])
    assert fetch(node.port, out).failures == []
    assert contents(out / "lossless") == sent


@pytest.mark.parametrize("layer", [PREVIEW, LOSSLESS])
def test_damaged_or_missing_results_are_written_again(node, sent, out, layer):
    fetch(node.port, out, layer)
    files = {path: path.read_bytes() for path in (out / layer).iterdir()}
    pixels, meta, missing, *_ = files
    flip_bit(pixels)
    flip_bit(meta, 200)
    missing.unlink()
    assert fetch(node.port, out, layer).files_written == 3
    assert {path: path.read_bytes() for path in (out / layer).iterdir()} == files


def test_a_pack_that_is_damaged_on_the_server_fails_alone(node, sent, out):
    node.damage(next(iter(sent)))
    previews = fetch(node.port, out, PREVIEW)  # the base layer is sound
    assert (previews.files, previews.failures) == (6, [])
    (failure,) = fetch(node.port, out).failures
    assert failure.startswith("6 instances: the server did not send them: status A702")
    assert contents(out / "lossless") == dict(list(sent.items())[6:])


def test_a_peer_with_the_previews_right_gets_previews_and_no_byte_of_a_pack(node, sent, out):
    node.list_peers(peer("GMCTF_FETCH", rights=["previews"]))
    with Relay(node.port, record=True) as link:
        assert "call the preview AE title" in fetch(link.port, out, PREVIEW).failures[0]
        assert "lacks the right to retrieve" in fetch(link.port, out).failures[0]
        assert "has no originals" in fetch(link.port, out, called="GMCTF_PREVIEW").failures[0]
        assert fetch(link.port, out, PREVIEW, called="GMCTF_PREVIEW").failures == []
        again = fetch(link.port, out, PREVIEW, called="GMCTF_PREVIEW")
    assert contents(out / "preview") == read_all(node.archive, previews=True)
    assert (again.files, again.files_written) == (6, 0)
    assert not (out / "lossless").exists()
    for pack in stored_packs(node):
        pieces = (pack[start : start + 64] for start in range(1000, len(pack) - 64, 64))
        assert not any(piece in link.heard_down for piece in pieces)


def test_a_damaged_base_layer_costs_only_its_own_previews(node, sent, out):
    (held,) = node.stored(next(iter(sent)))
    with Pack.open(path := node.settings.data_dir / held.path) as pack:
        flip_bit(path, pack.preview_size - 30)
    for layer in QUICK, PREVIEW:
        result = fetch(node.port, out, layer)
        assert result.failures == ["6 instances: the server cannot send their pack"]
        assert result.files == 3


@pytest.mark.parametrize("called", ["GMCTF", "GMCTF_PREVIEW", "GMCTF_QUICK"])
def test_the_quick_look_is_that_of_the_quick_title_and_comes_once(node, sent, out, called):
    node.add(static_stack(2, StudyInstanceUID=STUDY))
    node.pack()
    session = node.archive.session(TESTER, View.QUICK)
    expected = read(node.archive, session.select({"StudyInstanceUID": STUDY}))
    first, again = (fetch(node.port, out, QUICK, called=called) for _ in range(2))
    assert contents(out / "quick") == expected
    assert (first.files, first.failures) == (6, [])
    assert first.without_preview == (2 if called == "GMCTF" else 0)
    assert first.bytes_received < sum(map(len, expected.values()))
    assert (again.files, again.files_written, again.failures) == (6, 0, [])
    assert node.audit()[-1]["layer"] == "quick"


def test_the_quick_title_gives_nothing_else(node, sent, out):
    assert "has no previews" in fetch(node.port, out, PREVIEW, called="GMCTF_QUICK").failures[0]
    assert "has no originals" in fetch(node.port, out, called="GMCTF_QUICK").failures[0]


def test_a_correction_and_its_undoing_reach_what_was_fetched_before(node, sent, out, workers):
    config = write_config(node.folder)

    def names_after(*options):
        if options:
            command = "correct", "--config", config, "--study", STUDY, "--yes", *options
            assert run_in_process(workers, *command).status == 0
        for layer in Layer:
            assert fetch(node.port, out, layer).failures == []
        files = list(out.glob("*/*.dcm"))
        assert len(files) == 24
        return {str(pydicom.dcmread(path).PatientName) for path in files}

    received = names_after()
    assert names_after("--new-name", "Right^Name") == {"Right^Name"}
    assert names_after("--undo") == received
    assert contents(out / "lossless") == sent


def test_a_study_without_previews_says_why(node, out):
    node.add(static_stack(StudyInstanceUID=STUDY))
    assert "is not packed yet" in fetch(node.port, out, PREVIEW).failures[0]
    node.pack()
    result = fetch(node.port, out, PREVIEW)
    assert "has no time sequence" in result.failures[0]
    assert result.bytes_received < OVERHEAD


def test_mistakes_are_named(node, sent, out):
    assert "has no instance of study 4.5" in fetch(node.port, out, uid="4.5").failures[0]
    for wrong in ("", "*", "1.2.3\\4.5"):
        with pytest.raises(NodeError, match="expected one Study Instance UID"):
            fetch(node.port, out, uid=wrong)
    with pytest.raises(LinkError, match="cannot reach"):
        fetch(free_port(), out)
    with pytest.raises(LinkError, match="called title not recognized"):
        fetch(node.port, out, called="OTHER")
    with pytest.raises(NodeError, match=r"cannot write to .*: Not a directory"):
        fetch(node.port, node.settings.log.audit_file / "out")
    with StudyFolder(out, STUDY, PREVIEW), pytest.raises(NodeError, match="another fetch"):
        fetch(node.port, out)


def test_a_file_of_another_study_is_never_replaced(node, start_node, out):
    theirs, ours = report(StudyInstanceUID="9"), report(StudyInstanceUID=STUDY)
    ours.SOPInstanceUID = theirs.SOPInstanceUID
    other = start_node("other")
    kept = other.add([theirs])
    node.add([ours])
    fetch(other.port, out, uid="9")
    assert "exists and belongs to another study" in fetch(node.port, out).failures[0]
    assert contents(out / "lossless") == kept


@pytest.mark.filterwarnings("ignore:Invalid value for VR UI")
def test_a_uid_does_not_choose_where_a_file_goes(node, out):
    datasets = [report(StudyInstanceUID=STUDY), *cine(1)]
    datasets[0].SOPInstanceUID, datasets[1].SOPInstanceUID = "../../x", "/tmp/../y"
    sent = node.add(datasets)
    node.pack()
    assert fetch(node.port, out).failures == []
    assert sorted(contents(out / "lossless").values()) == sorted(sent.values())
    assert len(list(out.rglob("*.dcm"))) == len(sent)
