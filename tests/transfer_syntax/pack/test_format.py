"""Packs written once must open for ever, here and in a reader built from the specification.

`python -m tests.transfer_syntax.pack.test_format` writes the golden packs that are missing. Never
remove or change one that has been released.
"""

import hashlib
import io
import json
import struct
import tempfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import zstandard
from pydicom.uid import JPEGLSLossless

import codec
from tests.support.instances import cine_mr, enhanced, static_stack
from tests.transfer_syntax.forging import ITEM, put_together, take_apart, uuid_uid, version_of
from tests.transfer_syntax.jpeg import encoders
from tests.transfer_syntax.packing import (
    BIG_ENDIAN,
    IMPLICIT,
    encoded,
    members_of,
    parsed,
    previews_of,
    write_packs,
)
from transfer_syntax import Pack

GOLDEN = Path(__file__).parent / "golden"
NAMES = ["cine", "spare-bits", "stack", "enhanced", "volumes", "paper"]
NAMES += [f"{name}-2" for name in ("cine", "enhanced", "jpeg", "jpeg-ls", "mixed")]
PRESETS = "jpeg-ls-presets-2"  # which the second reader's JPEG-LS library cannot write


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def expected(name):
    return json.loads((GOLDEN / f"{name}.json").read_text())


def preview_summary(path):
    return [
        [one.sop_instance_uid, one.series_instance_uid, sha256(parsed(data).PixelData)]
        for one, data in previews_of(path)
    ]


@pytest.mark.parametrize("name", [*NAMES, PRESETS])
def test_a_golden_pack_gives_what_it_always_gave(name):
    path = GOLDEN / f"{name}.pack"
    assert [sha256(data) for _, data in members_of(path)] == expected(name)["members"]
    assert preview_summary(path) == expected(name)["previews"]
    with Pack.open(path) as pack:
        assert pack.version == (2 if name.endswith("-2") else 1)
        pack.check(deep=True)


@pytest.mark.parametrize("name", NAMES)
def test_the_specification_is_enough_to_read_a_pack(name):
    members, preview_uids = second_reader((GOLDEN / f"{name}.pack").read_bytes())
    assert list(map(sha256, members)) == expected(name)["members"]
    assert preview_uids == [uid for uid, _, _ in expected(name)["previews"]]


def test_the_specification_is_enough_to_write_the_envelope(tmp_path):
    (path,) = write_packs(tmp_path, encoded(cine_mr(1)))
    rebuilt = put_together(*take_apart(path.read_bytes()), zstandard.ZstdCompressor(15).compress)
    assert rebuilt == path.read_bytes()


def second_reader(pack):
    attributes, (manifest, headers, *layers) = take_apart(pack)
    manifest, headers = io.BytesIO(manifest), io.BytesIO(headers)
    is_second = version_of(attributes) == 2

    def take(layout):
        return struct.unpack(f"<{layout}", manifest.read(struct.calcsize(f"<{layout}")))

    def text():
        return manifest.read(*take("B"))

    def member():
        is_compressed = (text(), text(), text())[2].startswith(b"1.2.840.10008.1.2.4.")
        return *take("32sQq32sHIB"), take("I")[0] if is_compressed else None

    text()
    dynamic, _, _, _, stored, high_bit, _, member_count, group_count = take("BHHBBBBHI")
    members = [member() for _ in range(member_count)]
    frames, previews = {}, {}
    for group in range(group_count):
        count, paired, _ = take("BBH")
        refs = [take("HH") for _ in range(count)]
        for first in range(0, count if dynamic else 0, 1 + paired):
            sources = refs[first : first + 1 + paired]
            names = b"".join(members[m][0] + struct.pack("<H", frame) for m, frame in sources)
            previews[refs[first]] = names + manifest.read(16)
        enhancement, spare, *later = layers[group_count + (2 + is_second) * group :]
        cells = codec.decode(layers[group] + enhancement) << (high_bit + 1 - stored)
        if is_second and take("?")[0]:
            cells &= (2 << high_bit) - 1
        if spare:
            cells ^= np.frombuffer(zstandard.decompress(spare), cells.dtype).reshape(cells.shape)
        framings = (
            blocks(zstandard.decompress(later[0])) if is_second and later[0] else [b""] * count
        )
        for ref, frame, framing in zip(refs, cells, framings, strict=True):
            frames[ref] = (frame.byteswap() if members[ref[0]][6] else frame).tobytes()
            if framing:
                assert manifest.read(16) == hashlib.sha256(frames[ref]).digest()[:16]
                frames[ref] = items_of(frame, *blocks(framing))
    data_sets, uids = [], []
    for member, (_, size, _, _, frame_count, start, _, header_size) in enumerate(members):
        pixels = b"".join(frames[member, frame] for frame in range(frame_count))
        header = headers.read(header_size or size - len(pixels))
        start += 8 + struct.unpack_from("<I", header, start + 4)[0] if header_size else 0
        data_sets.append(header[:start] + pixels + header[start:])
        if content := b"".join(previews[ref] for ref in sorted(previews) if ref[0] == member):
            uids.append(uuid_uid(b"\xe7mct" + hashlib.sha256(b"instance" + content).digest()))
    return data_sets, uids


def blocks(joined):
    stream = io.BytesIO(joined)
    return [stream.read(*struct.unpack("<I", size)) for size in iter(lambda: stream.read(4), b"")]


def items_of(cells, summary, lengths, front, *literals):
    segments, position = {}, 2
    while position < len(front):
        marker, size = struct.unpack_from(">xBH", front, position)
        segments[marker] = front[position + 4 : (position := position + 2 + size)]
    fill, checksum = struct.unpack("<BI", summary)
    *_, predictor, _, shift = segments[0xDA]
    samples = cells.view(f"u{cells.itemsize}") >> shift
    restart = int.from_bytes(segments.get(0xDD, b""))
    rows = (restart if 0xF7 in segments else restart // cells.shape[1]) or len(cells)
    codestream = front
    for first, literal in zip(range(0, len(cells), rows), literals, strict=True):
        part = samples[first : first + rows]
        if 0xF7 in segments:
            codestream += encoders.ls_interval(part, segments[0xF7][0]) + literal
        else:
            coding = segments[0xC4][1:], segments[0xC3][0] - shift, predictor, fill
            codestream += encoders.huffman_interval(part, *coding) + literal
    fragments = io.BytesIO(codestream)
    items = b"".join(
        ITEM + struct.pack("<I", size) + fragments.read(size)
        for (size,) in struct.iter_unpack("<I", lengths)
    )
    assert zlib.crc32(items) == checksum
    return items


def golden_contents():
    """Of version 2. Those of version 1 were written by the first release."""
    predictors, signed, mixed = cine_mr(1, 7, 16), enhanced("MR", 1, 3, 24), cine_mr(1, 3, 48)
    signed.PixelRepresentation = 1
    negative = (encoders.cells_of(signed) - 500) & 0x0FFF
    frames = [encoders.ls(frame, 12, restart_rows=16, padding=b"\0") for frame in negative]
    return {
        "cine-2": encoded(cine_mr(1, 5, 16, dtype=np.int16, BitsStored=10, HighBit=11), BIG_ENDIAN),
        "enhanced-2": encoded([enhanced("MR", 2, 3, 16, by_phase=True)], IMPLICIT),
        "jpeg-2": [
            encoders.encapsulated(one, [encoders.lossless(cells, 12, n, n % 3, n % 4, n % 2)])
            for n, one in enumerate(predictors, 1)
            for cells in encoders.cells_of(one)
        ],
        "jpeg-ls-2": [encoders.encapsulated(signed, frames, JPEGLSLossless, fragments_per_frame=2)],
        "mixed-2": [
            *encoders.converted(mixed[:1], "dcmcjpeg", "+fs", "1"),
            *encoded(mixed[1:2]),
            *encoders.converted(mixed[2:], "dcmcjpls"),
        ],
        PRESETS: encoders.converted(
            static_stack(2, 48), "dcmcjpls", "+t1", "4", "+t2", "9", "+t3", "100", "+rs", "31"
        ),
    }


def write_golden_packs():
    for name, instances in golden_contents().items():
        if not (GOLDEN / f"{name}.pack").exists():
            with tempfile.TemporaryDirectory() as folder:
                (path,) = write_packs(Path(folder), instances)
                (GOLDEN / f"{name}.pack").write_bytes(path.read_bytes())
                members = [sha256(data) for _, data in instances]
                summary = {"members": members, "previews": preview_summary(path)}
                (GOLDEN / f"{name}.json").write_text(json.dumps(summary, indent=1) + "\n")


if __name__ == "__main__":
    write_golden_packs()
