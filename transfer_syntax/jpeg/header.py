"""The marker segments before a scan, and what they say about its coding (docs/format.md 5.10)."""

import re
import struct
from dataclasses import dataclass

from transfer_syntax.jpeg.errors import DAMAGED, UNSUPPORTED, CodestreamError, expect

START_OF_IMAGE, END_OF_IMAGE = b"\xff\xd8", b"\xff\xd9"
LOSSLESS_FRAME, JPEG_LS_FRAME, JPEG_LS_PRESETS, START_OF_SCAN = 0xC3, 0xF7, 0xF8, 0xDA
FRAME_HEADER = struct.Struct(">BHHB3x")  # precision, rows, columns, components
PRESETS = struct.Struct(">B5H")  # ID, MAXVAL, T1, T2, T3, RESET
LONGEST_CODE = 16

_HUFFMAN_TABLES, _RESTART_INTERVAL = 0xC4, 0xDD
_IGNORED = frozenset({*range(0xE0, 0xF0), 0xFE, 0xDB})  # APPn, COM and DQT
_SCAN_HEADER = struct.Struct(">BxBBBB")  # components, tables, Ss or NEAR, Se or ILV, Ah and Al
_SEGMENT_HEAD = re.compile(rb"\xff+([^\xff])(..)", re.DOTALL)
_MOST_SEGMENTS = 1024


@dataclass(frozen=True)
class Header:
    """All that decides the bytes of a scan, apart from its samples."""

    size: int
    """The number of bytes before the coded data."""
    is_jpeg_ls: bool
    precision: int
    shape: tuple[int, int]
    interval_rows: int
    """The rows of each restart interval but the last."""
    point_transform: int
    predictor: int = 0
    huffman_table: bytes = b""
    """The number of codes of each length, then their categories, as in the DHT segment."""
    presets: tuple[int, ...] = ()
    """MAXVAL, T1, T2, T3 and RESET; 0 stands for the default."""

    @property
    def intervals(self) -> list[slice]:
        starts = range(0, self.shape[0], self.interval_rows)
        return [slice(start, start + self.interval_rows) for start in starts]


def read_header(codestream: bytes) -> Header:
    segments, size = _segments(codestream)
    latest = dict(segments)
    is_jpeg_ls = JPEG_LS_FRAME in latest
    frame_marker = JPEG_LS_FRAME if is_jpeg_ls else LOSSLESS_FRAME
    tables_marker = JPEG_LS_PRESETS if is_jpeg_ls else _HUFFMAN_TABLES
    known = {frame_marker, tables_marker, _RESTART_INTERVAL, START_OF_SCAN}
    expect(frame_marker in latest and latest.keys() <= known | _IGNORED, UNSUPPORTED)
    precision, rows, columns, components = _fields(FRAME_HEADER, latest[frame_marker])
    scanned, selector, mode, _, point_transform = _fields(_SCAN_HEADER, latest[START_OF_SCAN])
    expect(components == scanned == 1 and rows and columns, UNSUPPORTED)
    expect(2 <= precision <= 16 and point_transform < precision)
    restart = int.from_bytes(latest.get(_RESTART_INTERVAL, b"")[:4])
    tables = [content for marker, content in segments if marker == tables_marker]
    common = size, is_jpeg_ls, precision, (rows, columns)
    if is_jpeg_ls:
        # No mapping table, NEAR = 0 and no point transform. Intervals count rows.
        expect(selector == mode == point_transform == 0, UNSUPPORTED)
        return Header(*common, restart or rows, 0, presets=_presets(tables))
    expect(1 <= mode <= 7 and restart % columns == 0)  # T.81 H.1.1: whole rows
    table = _huffman_table(tables, selector >> 4)
    return Header(*common, restart // columns or rows, point_transform, mode, table)


def segment(marker: int, content: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, 2 + len(content)) + content


def _segments(codestream: bytes) -> tuple[list[tuple[int, bytes]], int]:
    """Each marker and its content through the start of the scan, and the position after them."""
    expect(codestream.startswith(START_OF_IMAGE))
    segments: list[tuple[int, bytes]] = []
    position = len(START_OF_IMAGE)
    while len(segments) < _MOST_SEGMENTS and (head := _SEGMENT_HEAD.match(codestream, position)):
        position = head.start(2) + int.from_bytes(head[2])
        expect(head.end() <= position <= len(codestream))
        segments.append((head[1][0], codestream[head.end() : position]))
        if head[1][0] == START_OF_SCAN:
            return segments, position
    raise CodestreamError(DAMAGED)


def _fields(layout: struct.Struct, content: bytes) -> tuple[int, ...]:
    expect(len(content) == layout.size, UNSUPPORTED)
    return layout.unpack(content)


def _huffman_table(segments: list[bytes], wanted: int) -> bytes:
    """A segment may hold several tables, and a later one replaces an earlier (T.81 B.2.4.2)."""
    table = b""
    for content in segments:
        position = 0
        while position < len(content):
            name, start = content[position], position + 1
            position = start + LONGEST_CODE + sum(content[start : start + LONGEST_CODE])
            expect(position <= len(content))
            if name == wanted:
                table = content[start:position]
    expect(len(table) > LONGEST_CODE)
    return table


def _presets(segments: list[bytes]) -> tuple[int, ...]:
    presets = [0] * 5
    for content in segments:
        kind, *presets = _fields(PRESETS, content)
        expect(kind == 1, UNSUPPORTED)
    return tuple(presets)
