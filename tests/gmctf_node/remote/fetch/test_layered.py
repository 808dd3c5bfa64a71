"""The server is not trusted. Here a real node sends whatever entries a test gives it."""

import hashlib
import re

import pytest

from gmctf_node.archive.reading.pack_transfer import PackTransfer
from gmctf_node.layered import entries as server
from gmctf_node.layered.answer import Omission, Reason, Segment, Single
from gmctf_node.remote.fetch import layered
from tests.gmctf_node.remote.fetching import (
    LOSSLESS,
    PREVIEW,
    STUDY,
    cine,
    contents,
    fetch,
    partial_packs,
    stored_packs,
)
from tests.support.archives import all_instances, read_all
from tests.support.instances import report
from tests.transfer_syntax import forging
from tests.transfer_syntax.packing import encoded, write_packs
from transfer_syntax import read_file_header


@pytest.fixture
def fetch_answer(node, tmp_path, monkeypatch):
    """Fetch from a server that answers with these entries. Returns the one failure."""
    node.add([report(StudyInstanceUID=STUDY)])

    def fetch_it(*entries, layer=LOSSLESS):
        monkeypatch.setattr(server.Entries, "until", lambda *_: (each for each in entries))
        (failure,) = fetch(node.port, tmp_path / "out", layer).failures
        assert list((tmp_path / "out").rglob("*.dcm")) == []
        assert list((tmp_path / "out").rglob("*.tmp")) == []
        return failure

    return fetch_it


def pack_of(folder, datasets):
    (path,) = write_packs(folder, encoded(datasets))
    return path.read_bytes()


def whole(pack, uid=None):
    return Segment(
        uid or read_file_header(pack).sop_instance_uid, 1, len(pack), 0, len(pack), [pack]
    )


@pytest.mark.parametrize(
    ("segment", "cause"),
    [
        (Segment("../../x", 1, 2, 0, 2, [b"ab"]), "not a UID"),
        (Segment("1.2", 1, 2**40, 2**40 - 2, 2, [b"ab"]), "out of order"),
        (Segment("1.2", 1, 2, 0, 4, [b"abcd"]), "does not fit its pack"),
        (Segment("1.2", 1, 2**62, 0, 2, [b"ab"]), "bytes free and needs"),
        (Segment("1.2", 1, 4, 0, 4, [b"abcd"]), "not a pack"),
    ],
)
def test_impossible_segments_leave_nothing(fetch_answer, tmp_path, segment, cause):
    assert cause in fetch_answer(segment)
    assert partial_packs(tmp_path / "out") == []


def test_a_pack_cannot_be_rewritten_while_it_is_decoded(fetch_answer):
    junk = Segment("1.2", 1, 4, 0, 4, [b"abcd"])
    assert "out of order" in fetch_answer(junk, junk)


@pytest.mark.parametrize("layer", [PREVIEW, LOSSLESS])
def test_a_pack_must_be_the_one_announced_and_of_the_study(fetch_answer, tmp_path, layer):
    ours, theirs = (pack_of(tmp_path, cine(1, StudyInstanceUID=uid)) for uid in (STUDY, "9"))
    assert "not the one it was announced as" in fetch_answer(whole(ours, "1.2"), layer=layer)
    assert "belongs to another study" in fetch_answer(whole(theirs), layer=layer)


@pytest.mark.parametrize(("layer", "cause"), [(PREVIEW, "checksum"), (LOSSLESS, "SHA-256")])
def test_other_pixels_behind_valid_checksums_are_found(fetch_answer, tmp_path, layer, cause):
    attributes, parts = forging.take_apart(pack_of(tmp_path, cine(1)))
    _, others = forging.take_apart(pack_of(tmp_path, cine(1, seed=1)))
    forged = forging.put_together(attributes, parts[:2] + others[2:])
    assert cause in fetch_answer(whole(forged), layer=layer)


def test_a_single_instance_must_be_as_listed(fetch_answer, node):
    (held,) = all_instances(node.archive)
    uids = held.series_instance_uid, held.sop_class_uid, held.sop_instance_uid
    listed = Single(*uids, held.transfer_syntax_uid, held.digest, held.size)
    other = hashlib.sha256().hexdigest()
    assert "fails its SHA-256" in fetch_answer(listed._replace(digest=other))
    assert "larger than announced" in fetch_answer(listed._replace(size=held.size - 2))
    assert "not marked as one" in fetch_answer(listed, layer=PREVIEW)


def test_success_is_not_believed_without_the_instances(fetch_answer, monkeypatch):
    assert "did not send them" in fetch_answer(Omission(Reason.HELD, 1))
    monkeypatch.setattr(layered, "MAX_INSTANCES", 2)
    assert "more than 2 instances" in fetch_answer(*[Single("1", "1", "1")] * 3)


def test_what_a_pack_of_a_later_version_holds_comes_singly(node, tmp_path, monkeypatch):
    sent = node.add(cine(1))
    node.pack()
    (pack,) = stored_packs(node)
    read = PackTransfer.read

    def as_version_9(*arguments):
        data = b"".join(read(*arguments))
        yield re.sub(b"(?<=\x09\x00\x01\x10US\2\0).", b"\x09", data, count=1)

    monkeypatch.setattr(PackTransfer, "read", as_version_9)
    assert fetch(node.port, tmp_path, PREVIEW).failures == []
    assert contents(tmp_path / "preview") == read_all(node.archive, previews=True)
    result = fetch(node.port, tmp_path)
    assert (result.failures, contents(tmp_path / "lossless")) == ([], sent)
    assert len(pack) < result.bytes_received - sum(map(len, sent.values())) < 2 * len(pack)
