"""Fuzz the data set parser: the pixel-data locator, and all that builds on it.

    python -m tests.fuzz.fuzz_locator CORPUS_FOLDER -max_total_time=600

Needs the `fuzz` extra. The first byte of an input picks the transfer syntax.
"""

import sys
import zlib
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import atheris

# numba cannot compile instrumented code, and the JPEG kernels have a fuzzer of their own.
KERNELS = [f"transfer_syntax.jpeg.{name}" for name in ("bits", "jpeg_ls_encoder", "lossless")]
with atheris.instrument_imports(include=["transfer_syntax"], exclude=KERNELS):
    from tests.support.instances import cine_mr, encode, enhanced, multiphase_ct, record_of, report
    from tests.transfer_syntax.elements import implicit, open_item, open_sequence
    from tests.transfer_syntax.packing import BIG_ENDIAN, DEFLATED, EXPLICIT, IMPLICIT
    from transfer_syntax import (
        DatasetError,
        TranscodeError,
        can_transcode,
        file_header,
        group,
        read_facts,
        read_file_header,
        scan,
        transcode,
    )
    from transfer_syntax.dataset.comparison import differences
    from transfer_syntax.transcoding.codestream import read_codestream
    from transfer_syntax.transcoding.conversion import rewrite

JPEG_LS = "1.2.840.10008.1.2.4.80"
SYNTAXES = [IMPLICIT, EXPLICIT, BIG_ENDIAN, DEFLATED, JPEG_LS]


def refuse(*_):
    """Third-party codecs are not under test."""
    raise TranscodeError("no codec")


def try_input(content):
    if not content:
        return
    syntax, data = SYNTAXES[content[0] % len(SYNTAXES)], content[1:]
    read_codestream(data)
    with suppress(DatasetError):
        read_file_header(data)
    if syntax == DEFLATED and content[0] < 128:
        data = zlib.compress(data, wbits=-15)
    try:
        found = scan(data, syntax)
    except DatasetError:
        with suppress(DatasetError):
            scan(data, syntax, partial=True)
        with suppress(TranscodeError):
            list(transcode([data], syntax, EXPLICIT, refuse))
        return
    use(found, data, syntax)


def use(found, data, syntax):
    for tag in found.values:
        found.text(tag).encode()
        found.items(tag)
    assert found.is_preview in (False, True)
    if found.pixels and not found.pixels.encapsulated and syntax != DEFLATED:
        assert found.pixels.start + found.pixels.length <= len(data)
    uids = SimpleNamespace(
        SOPClassUID=found.text(0x00080016), SOPInstanceUID=found.text(0x00080018)
    )
    record = record_of(uids, data, syntax)
    grouping = group([read_facts(record, data)])
    assert [*grouping.whole, *(one for plan in grouping.sequences for one in plan.members)] == [
        record
    ]
    with suppress(DatasetError):
        assert differences([data], syntax, [data[:9], data[9:]], syntax) == []
    with suppress(TranscodeError):
        assert not scan(b"".join(rewrite([data], syntax, syntax, refuse)), syntax).mislabelled
    for target in (IMPLICIT, EXPLICIT, JPEG_LS):
        can_transcode(syntax, target, found)
        with suppress(TranscodeError):
            chunks = [data[start : start + 99] for start in range(0, len(data), 99)]
            scan(b"".join(transcode(chunks, syntax, target, refuse)), target)


def write_seeds(corpus):
    japanese = {"SpecificCharacterSet": ["", "ISO 2022 IR 87"], "PatientName": "Yamada=山田"}
    datasets = [
        *cine_mr(1, 1, 8),
        *multiphase_ct("ge", 1, 1, 8),
        enhanced("CT", 2, 2, 8),
        report(**japanese),
    ]
    seeds = [
        bytes([number])
        + encode(dataset, EXPLICIT if syntax == DEFLATED or "Rows" not in dataset else syntax)
        for number, syntax in enumerate(SYNTAXES)
        for dataset in datasets
    ]
    seeds.append(b"\1" + open_sequence(0x00091001, "UN", open_item(implicit(0x00280010, b"\0\1"))))
    seeds.append(b"\1" + file_header("1.2", "1.3", EXPLICIT, private=b"ours"))
    corpus.mkdir(parents=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)


if __name__ == "__main__":
    if not Path(sys.argv[1]).exists():
        write_seeds(Path(sys.argv[1]))
    atheris.Setup(sys.argv, try_input)
    atheris.Fuzz()
