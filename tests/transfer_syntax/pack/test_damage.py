"""Damage by accident breaks a checksum. Damage by design does not, and is caught all the same."""

import hashlib
import os
import struct
from dataclasses import replace

import numpy as np
import pytest
import zstandard

import codec
from tests.support.instances import cine_mr, report, write_files
from tests.transfer_syntax.forging import (
    FIRST_BASE,
    HEADERS,
    MANIFEST,
    VERSION_HEAD,
    put_together,
    take_apart,
    version_of,
)
from tests.transfer_syntax.packing import encoded, write_packs
from transfer_syntax import Pack, PackError
from transfer_syntax.grouping.frame_groups import FrameRef
from transfer_syntax.pack.envelope import NewerPackError
from transfer_syntax.pack.manifest import read_manifest, write_manifest


@pytest.fixture(scope="module")
def instances():
    return encoded(cine_mr(1, 4, 8))


@pytest.fixture(scope="module")
def intact(instances, tmp_path_factory):
    (path,) = write_packs(tmp_path_factory.mktemp("intact"), instances, preview_bound=50)
    return path.read_bytes()


@pytest.fixture
def check(tmp_path):
    def check(content):
        (tmp_path / "pack").write_bytes(content)
        with Pack.open(tmp_path / "pack") as pack:
            pack.check(deep=True)

    return check


def test_the_quick_check_sees_every_changed_byte_and_every_cut(intact, tmp_path):
    path = tmp_path / "pack"
    path.write_bytes(intact)

    def assert_refused():
        with pytest.raises(PackError), Pack.open(path) as pack:
            pack.check(deep=False)

    with path.open("r+b", buffering=0) as file:
        for position, byte in enumerate(intact):
            os.pwrite(file.fileno(), bytes([byte ^ 1 << position % 8]), position)
            assert_refused()
            os.pwrite(file.fileno(), bytes([byte]), position)
        for length in (len(intact) + 2, *range(len(intact) - 1, -1, -7)):
            file.truncate(length)
            assert_refused()


def test_other_files_and_later_versions_are_named(intact, tmp_path):
    with pytest.raises(PackError, match="not a pack"):
        Pack.open(*write_files([report()], tmp_path))
    attributes, parts = take_apart(intact)
    before, head, after = attributes.partition(VERSION_HEAD)
    later = before + head + b"\3" + after[1:]
    (tmp_path / "later").write_bytes(put_together(later, parts))
    with pytest.raises(NewerPackError, match="format version 3"):
        Pack.open(tmp_path / "later")
    (tmp_path / "damaged").write_bytes(intact.replace(attributes, later))
    with pytest.raises(PackError, match="fail their checksum"):
        Pack.open(tmp_path / "damaged")


def with_record(manifest, **changes):
    first, *others = manifest.members
    changed = first._replace(record=replace(first.record, **changes))
    return replace(manifest, members=(changed, *others))


def with_layout(manifest, **changes):
    first, *others = manifest.members
    changed = first._replace(layout=replace(first.layout, **changes))
    return replace(manifest, members=(changed, *others))


def with_format(manifest, **changes):
    return with_layout(manifest, pixel_format=replace(manifest.pixel_format, **changes))


def with_group(manifest, **changes):
    return replace(manifest, groups=(replace(manifest.groups[0], **changes),))


LIES = [
    (lambda m: with_record(m, sop_instance_uid="1.2.3"), "contradicts its record"),
    (lambda m: with_record(m, digest="00" * 32), "SHA-256"),
    (lambda m: with_record(m, size=2**60), "headers are too large"),
    (lambda m: with_record(m, size=3), "impossible member size"),
    (lambda m: with_record(m, transfer_syntax_uid="1.2.840.10008.1.2.1.99"), "compressed"),
    (lambda m: with_layout(m, start=100), "contradicts"),
    (lambda m: with_layout(m, frame_count=0), "no frames"),
    (lambda m: with_format(m, rows=65535, columns=65535), "impossible pixel format"),
    (lambda m: with_format(m, rows=4, columns=16), "contradicts its record"),
    (lambda m: with_group(m, frames=(FrameRef(0, 0),) * 4), "each frame once"),
    (lambda m: with_group(m, frames=m.groups[0].frames[::-1]), "SHA-256"),
    (lambda m: with_group(m, preview_bound=0), "exceeds its stated bound"),
    (lambda m: with_group(m, preview_digests=(bytes(16),) * 2), "preview fails its checksum"),
    (lambda m: replace(m, groups=()), "each frame once"),
    (lambda m: replace(m, profile="future"), "profile"),
]


@pytest.mark.parametrize(("lie", "problem"), LIES)
def test_a_lying_manifest_is_refused(intact, check, lie, problem):
    attributes, parts = take_apart(intact)
    parts[MANIFEST] = write_manifest(lie(read_manifest(parts[MANIFEST], version_of(attributes))))
    with pytest.raises(PackError, match=problem):
        check(put_together(attributes, parts))


def test_a_pack_cannot_pose_as_another_patients(intact, check):
    attributes, parts = take_apart(intact)
    check(put_together(attributes, parts))
    with pytest.raises(PackError, match="not its first member's"):
        check(put_together(attributes.replace(b"TEST1", b"TEST2"), parts))


def test_a_member_of_another_patient_cannot_hide_in_a_pack(intact, instances, check):
    attributes, parts = take_apart(intact)
    record, data = instances[-1]
    digest = hashlib.sha256(data.replace(b"TEST1", b"TEST2")).digest()
    parts[MANIFEST] = parts[MANIFEST].replace(bytes.fromhex(record.digest), digest)
    parts[HEADERS] = b"TEST2".join(parts[HEADERS].rsplit(b"TEST1", 1))
    with pytest.raises(PackError, match="different patients"):
        check(put_together(attributes, parts))


@pytest.mark.parametrize(
    "frames",
    [np.zeros((4, 64, 64), np.uint16), np.full((4, 8, 8), 4096, np.uint16)],
    ids=["size", "range"],
)
def test_a_foreign_stream_is_refused_before_it_is_decoded(intact, check, frames):
    attributes, parts = take_apart(intact)
    parts[FIRST_BASE : FIRST_BASE + 2] = codec.encode(frames), b""
    with pytest.raises(PackError, match="stream contradicts the manifest"):
        check(put_together(attributes, parts))


def test_a_damaged_stream_gives_a_pack_error(intact, check):
    attributes, parts = take_apart(intact)
    parts[FIRST_BASE + 1] = parts[FIRST_BASE + 1][:-1]
    with pytest.raises(PackError, match="truncated stream"):
        check(put_together(attributes, parts))


@pytest.mark.parametrize(
    "compress",
    [
        lambda _: b"\x28\xb5\x2f\xfd\xe0" + struct.pack("<Q", 2**40) + b"\1\0\0",
        zstandard.ZstdCompressor(write_content_size=False).compress,
    ],
    ids=["a terabyte", "no stated size"],
)
def test_a_decompression_bomb_is_refused(intact, check, compress):
    with pytest.raises(PackError, match="wrong size of the manifest"):
        check(put_together(*take_apart(intact), compress))


def test_a_pack_cannot_pose_as_one_that_the_first_release_reads(intact, check):
    attributes, parts = take_apart(intact)
    parts[MANIFEST] = write_manifest(replace(read_manifest(parts[MANIFEST], 2), version=1))
    attributes = attributes.replace(VERSION_HEAD + b"\2", VERSION_HEAD + b"\1")
    with pytest.raises(PackError, match="newer than its pack"):
        check(put_together(attributes, parts[:-1]))


def test_the_preview_prefix_must_hold_the_whole_base_layer(intact, check):
    attributes, parts = take_apart(intact)
    base, enhancement = parts[FIRST_BASE : FIRST_BASE + 2]
    parts[FIRST_BASE : FIRST_BASE + 2] = base[:-1], base[-1:] + enhancement
    with pytest.raises(PackError, match="too short for its previews"):
        check(put_together(attributes, parts))
