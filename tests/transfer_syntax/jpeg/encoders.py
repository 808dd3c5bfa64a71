"""Compressed test images: from other programs, and from a plain encoder that follows T.81."""

import copy
import struct
import subprocess
import tempfile
from pathlib import Path

import jpeg_ls
import numpy as np
from pydicom import uid
from pydicom.encaps import encapsulate

from tests.support.dcmtk import tool
from tests.support.environment import program
from tests.support.instances import encode, record_of, write_files
from tests.transfer_syntax.packing import instance_in

SOI, EOI = b"\xff\xd8", b"\xff\xd9"
TABLE = bytes([0, 1, 3, 3, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0, 3, 0, 2, 4, 1, *range(5, 17)])


def converted(datasets, name, *options):
    """Each instance as (record, bytes), after dcmcjpeg, dcmcjpls or gdcmconv."""
    command = [(program if name == "gdcmconv" else tool)(name), *options]
    with tempfile.TemporaryDirectory() as folder:
        result, instances = Path(folder, "result"), []
        for path in write_files(datasets, folder):
            subprocess.run([*command, path, result], check=True, capture_output=True)
            instances.append(instance_in(result))
        return instances


def encapsulated(dataset, frames, syntax=uid.JPEGLossless, **options):
    """The instance as (record, bytes), with these codestreams for its pixels."""
    dataset = copy.deepcopy(dataset)
    dataset.PixelData = encapsulate(frames, **options)
    dataset["PixelData"].VR, dataset["PixelData"].is_undefined_length = "OB", True
    data = encode(dataset, syntax)
    return record_of(dataset, data, syntax), data


def cells_of(dataset):
    cell = f"{'ui'[dataset.PixelRepresentation]}{dataset.BitsAllocated // 8}"
    return np.frombuffer(dataset.PixelData, cell).reshape(-1, dataset.Rows, dataset.Columns)


def segment(marker, content):
    return struct.pack(">BBH", 0xFF, marker, 2 + len(content)) + content


def lossless(
    cells, precision=16, predictor=1, shift=0, restart_rows=0, fill=1, extra=b"", padding=b""
):
    """`extra` stands among the header's segments, and `padding` before each later marker."""
    samples = cells.view(f"u{cells.itemsize}") >> shift
    rows, columns = samples.shape
    header = (
        SOI
        + segment(0xC3, struct.pack(">BHHB", precision, rows, columns, 1) + b"\1\x11\0")
        + extra
        + segment(0xC4, b"\0" + TABLE)
        + (segment(0xDD, struct.pack(">H", restart_rows * columns)) if restart_rows else b"")
        + segment(0xDA, bytes([1, 1, 0, predictor, 0, shift]))
    )
    intervals = [
        huffman_interval(part, TABLE, precision - shift, predictor, fill) + padding
        for part in _intervals(samples, restart_rows)
    ]
    return _joined(header, intervals)


def huffman_interval(samples, table, precision, predictor, fill):
    codes, value = {}, 0
    lengths = [length for length, count in enumerate(table[:16], 1) for _ in range(count)]
    for category, length, before in zip(table[16:], lengths, [0, *lengths], strict=False):
        value <<= length - before
        codes[category] = f"{value:0{length}b}"
        value += 1
    rows, bits = samples.tolist(), ""
    for y, x in np.ndindex(samples.shape):
        a, b, c = rows[y][x - 1], rows[y - 1][x], rows[y - 1][x - 1]
        inner = [a, b, c, a + b - c, a + ((b - c) >> 1), b + ((a - c) >> 1), (a + b) >> 1]
        prediction = (inner[predictor - 1] if x else b) if y else (a if x else 1 << precision - 1)
        difference = (rows[y][x] - prediction + 32767) % 65536 - 32767
        category = abs(difference).bit_length()
        bits += codes[category]
        if 0 < category < 16:
            bits += f"{(difference - (difference < 0)) % (1 << category):0{category}b}"
    bits += str(fill) * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8).replace(b"\xff", b"\xff\0")


def ls(cells, precision=16, restart_rows=0, padding=b""):
    """JPEG-LS by CharLS, which writes no restart intervals itself."""
    size = struct.pack(">BHHB", precision, *cells.shape, 1)
    header = (
        SOI
        + segment(0xF7, size + b"\1\x11\0")
        + (segment(0xDD, struct.pack(">H", restart_rows)) if restart_rows else b"")
        + segment(0xDA, b"\1\1\0\0\0\0")
    )
    parts = _intervals(cells, restart_rows)
    return _joined(header, [ls_interval(part, precision) + padding for part in parts])


def ls_interval(samples, precision):
    whole = jpeg_ls.encode_buffer(samples.tobytes(), *samples.shape, 1, precision)
    return bytes(whole[whole.index(b"\xff\xda") + 10 : -2])


def _intervals(samples, rows):
    rows = rows or len(samples)
    return [samples[start : start + rows] for start in range(0, len(samples), rows)]


def _joined(header, intervals):
    markers = [bytes([0xFF, 0xD0 + number % 8]) for number in range(len(intervals) - 1)]
    return header + b"".join(map(bytes.__add__, intervals, [*markers, EOI]))
