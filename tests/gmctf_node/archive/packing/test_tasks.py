"""Whatever goes wrong in the writing of a new file, the old ones stay."""

import threading
from dataclasses import replace
from pathlib import Path

import pytest

import codec
from gmctf_node.archive.packing import tasks
from gmctf_node.archive.storage import instance_file
from tests.support.archives import files_in, flip_bit, read_all, store, store_bytes
from tests.support.instances import cine_mr, enhanced, report
from tests.transfer_syntax.forging import (
    HEADERS,
    MANIFEST,
    put_together,
    take_apart,
    version_of,
)
from tests.transfer_syntax.jpeg.encoders import cells_of, encapsulated, lossless
from transfer_syntax import write_pack
from transfer_syntax.jpeg import pixel_data
from transfer_syntax.pack.manifest import read_manifest, write_manifest


@pytest.fixture
def database_url():
    """These guards stand before the index is touched."""


def assert_nothing_is_replaced(archive, packer, sent, cause):
    spool = files_in(archive, "spool")
    (failure,) = packer.pack_all().failures
    assert cause in failure
    assert (files_in(archive, "packs"), files_in(archive, "spool")) == ([], spool)
    assert read_all(archive) == sent


def flipped(pack):
    return pack[:-40] + bytes([pack[-40] ^ 1]) + pack[-39:]


def stating_no_error(pack):
    attributes, parts = take_apart(pack)
    manifest = read_manifest(parts[MANIFEST], version_of(attributes))
    groups = tuple(replace(group, preview_bound=0) for group in manifest.groups)
    parts[MANIFEST] = write_manifest(replace(manifest, groups=groups))
    return put_together(attributes, parts)


def with_another_header(pack):
    attributes, parts = take_apart(pack)
    parts[HEADERS] = parts[HEADERS].replace(b"HEART", b"LIVER")
    return put_together(attributes, parts)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (flipped, "checksum mismatch"),
        (stating_no_error, "exceeds its stated bound"),
        (with_another_header, "SHA-256"),
    ],
)
def test_a_pack_that_is_written_wrongly(archive, packer_here, monkeypatch, spoil, cause):
    def write_wrongly(plan, located, out, profile, threads):
        write_pack(plan, located, out, profile, preview_bound=50)
        out.seek(0)
        spoiled = spoil(out.read())
        out.seek(0)
        out.truncate(out.write(spoiled))

    monkeypatch.setattr(tasks, "write_pack", write_wrongly)
    sent = store(archive, cine_mr(slices=1))
    assert_nothing_is_replaced(archive, packer_here(archive), sent, cause)


def test_a_sound_stream_of_other_pixels(archive, packer_here, monkeypatch):
    def encode_wrongly(frames, *arguments, encode=codec.encode_with_preview, **options):
        return encode(frames ^ 1, *arguments, **options)

    monkeypatch.setattr(codec, "encode_with_preview", encode_wrongly)
    sent = store(archive, cine_mr(slices=1))
    assert_nothing_is_replaced(archive, packer_here(archive), sent, "SHA-256")


def test_a_sound_pack_of_fewer_instances(archive, packer_here, monkeypatch):
    def write_the_first_two(plan, located, out, profile, threads):
        group = replace(plan.groups[0], frames=plan.groups[0].frames[:2])
        write_pack(replace(plan, members=plan.members[:2], groups=(group,)), located, out)

    monkeypatch.setattr(tasks, "write_pack", write_the_first_two)
    sent = store(archive, cine_mr(slices=1))
    assert_nothing_is_replaced(archive, packer_here(archive), sent, "does not list the instances")


def test_jpeg_that_is_rebuilt_into_other_bytes(archive, packer_here, monkeypatch):
    def rebuild_wrongly(*arguments, rebuild=pixel_data.rebuild):
        return rebuild(*arguments).replace(b"\xff\xd9", b"\xff\xd8")

    monkeypatch.setattr(pixel_data, "rebuild", rebuild_wrongly)
    (dataset,) = cine_mr(1, 1)
    record, data = encapsulated(dataset, [lossless(cells_of(dataset)[0])])
    store_bytes(archive, dataset, data, record.transfer_syntax_uid)
    sent = {dataset.SOPInstanceUID: data}
    assert_nothing_is_replaced(archive, packer_here(archive), sent, "SHA-256")


@pytest.mark.parametrize("fault", ["on the way", "on the disk"])
def test_a_copy_that_differs(archive, packer_here, monkeypatch, fault):
    def write_wrongly(out, record, chunks, write=instance_file.write):
        if fault == "on the way":
            return write(out, record, (chunk.replace(b"TEST1", b"TEST2") for chunk in chunks))
        written = write(out, record, chunks)
        flip_bit(Path(out.name))
        return written

    sent = store(archive, [report()])
    monkeypatch.setattr(instance_file, "write", write_wrongly)
    assert_nothing_is_replaced(archive, packer_here(archive), sent, "does not give back")


def test_a_task_that_starts_again_keeps_nothing_of_its_first_try(archive, packer_here, monkeypatch):
    def left_by_a_dead_worker(folder, draft=archive.context.directory.draft):
        begun = draft(folder)
        begun.write(bytes(100_000))
        return begun

    sent = store(archive, [*cine_mr(slices=1), report()])
    monkeypatch.setattr(archive.context.directory, "draft", left_by_a_dead_worker)
    assert packer_here(archive).pack_all().failures == []
    assert read_all(archive) == sent


def test_a_large_object_is_written_and_proved_by_all_cores_at_once(
    archive, packer_here, monkeypatch
):
    def only_in_pairs(function):
        meeting = threading.Barrier(2, timeout=60)

        def wait_and_call(*arguments, **options):
            meeting.wait()
            calls.append(function)
            return function(*arguments, **options)

        return wait_and_call

    calls = []
    for name in ("encode_with_preview", "decode_with_preview"):
        monkeypatch.setattr(codec, name, only_in_pairs(getattr(codec, name)))
    sent = store(archive, [enhanced(slices=4, phases=4), report()])
    assert packer_here(archive).pack_all().failures == []
    assert len(calls) == 2 * 4
    assert read_all(archive) == sent
