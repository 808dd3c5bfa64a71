"""Fuzz the pack reader. Checksums are repaired after mutation, as an attacker would.

    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) \\
        python -m tests.fuzz.fuzz_pack CORPUS_FOLDER -max_total_time=600

Needs the `fuzz` extra. An input is a pack's attributes and its parts, uncompressed and joined by a
separator. One without the separator is taken as the file itself.
"""

import hashlib
import io
import os
import sys
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import atheris
import numpy as np

KERNELS = [f"transfer_syntax.jpeg.{name}" for name in ("bits", "lossless", "jpeg_ls_encoder")]

with atheris.instrument_imports(include=["transfer_syntax"], exclude=KERNELS):
    from tests.support.instances import cine_mr, enhanced, static_stack
    from tests.transfer_syntax.forging import (
        HEADERS,
        MANIFEST,
        put_together,
        take_apart,
        version_of,
    )
    from tests.transfer_syntax.jpeg.encoders import converted
    from tests.transfer_syntax.packing import (
        BIG_ENDIAN,
        EXPLICIT,
        IMPLICIT,
        encoded,
        volumes_by_phase,
        write_packs,
    )
    from transfer_syntax import Pack, PackError, group, read_facts, scan
    from transfer_syntax.pack.manifest import Member, read_manifest, write_manifest
    from transfer_syntax.pack.members import frame_bytes

SEPARATOR = b"<part>"


def opened(content):
    file = os.fdopen(os.memfd_create("pack"), "w+b", buffering=0)
    file.write(content)
    try:
        return Pack(file)
    except PackError:
        file.close()
        raise


def with_true_digests(attributes, parts):
    """Make the records fit the mutated headers, to reach the checks after the SHA-256."""
    manifest = read_manifest(parts[MANIFEST], min(2, version_of(attributes)))
    size = sum(layout.header_size for _, layout in manifest.members)
    parts[HEADERS] = parts[HEADERS].ljust(size, b"\0")[:size]
    members, headers = [], io.BytesIO(parts[HEADERS])
    with opened(put_together(attributes, parts)) as pack:
        for (record, layout), places in zip(manifest.members, manifest.places, strict=True):
            header = headers.read(layout.header_size)
            frames = [
                pack.rebuild_group(number)[slot]
                or frame_bytes(layout, pack.decode_group(number)[slot])
                for number, slot in places
            ]
            cut = layout.frames_start(header)
            digest = hashlib.sha256(b"".join([header[:cut], *frames, header[cut:]])).hexdigest()
            members.append(Member(replace(record, digest=digest), layout))
    parts[MANIFEST] = write_manifest(replace(manifest, members=tuple(members)))


def try_input(content):
    attributes, *parts = content.split(SEPARATOR)
    with suppress(PackError):
        if len(parts) > HEADERS:
            with_true_digests(attributes, parts)
    with suppress(PackError), opened(put_together(attributes, parts) if parts else content) as pack:
        try:
            pack.check(deep=True)
        except PackError:
            use_unchecked(pack)
        else:
            use_checked(pack)


def use_unchecked(pack):
    with suppress(PackError):
        assert hashlib.sha256(b"".join(pack.read(0))).hexdigest() == pack.members[0].digest
    with suppress(PackError):
        list(pack.read_native(0))
    for index in range(len(pack.previews)):
        list(pack.read_preview(index))


def use_checked(pack):
    """Once a pack has passed, nothing may fail: it has been acknowledged."""
    try:
        for index, record in enumerate(pack.members):
            scan(b"".join(pack.read(index)), record.transfer_syntax_uid)
            native = scan(b"".join(pack.read_native(index)), record.transfer_syntax_uid)
            assert not native.pixels.encapsulated
        group(read_facts(record, pack.header(index)) for index, record in enumerate(pack.members))
        for index, record in enumerate(pack.previews):
            preview = scan(b"".join(pack.read_preview(index)), EXPLICIT)
            assert preview.is_preview
            assert preview.text(0x00080018) == record.sop_instance_uid
    except PackError as error:
        raise AssertionError("a checked pack failed") from error


def write_seeds(corpus):
    contents = [
        encoded(cine_mr(1, 3, 4, TemporalResolution=40, SeriesDescription="é" * 30), IMPLICIT),
        encoded(cine_mr(1, 2, 4, BitsStored=6, HighBit=6), BIG_ENDIAN),
        encoded(static_stack(2, 4)),
        encoded([enhanced("MR", 2, 3, 4, by_phase=True)]),
        encoded(volumes_by_phase(2), IMPLICIT),
        converted(cine_mr(1, 2, 8, dtype=np.int16), "dcmcjpeg"),
        converted([enhanced("MR", 1, 2, 8)], "dcmcjpls"),
    ]
    corpus.mkdir(parents=True)
    for number, instances in enumerate(contents):
        with tempfile.TemporaryDirectory() as folder:
            (path,) = write_packs(Path(folder), instances)
            attributes, parts = take_apart(path.read_bytes())
            (corpus / f"file-{number}").write_bytes(path.read_bytes())
            (corpus / f"parts-{number}").write_bytes(SEPARATOR.join([attributes, *parts]))


if __name__ == "__main__":
    if not Path(sys.argv[1]).exists():
        write_seeds(Path(sys.argv[1]))
    atheris.Setup(sys.argv, try_input)
    atheris.Fuzz()
