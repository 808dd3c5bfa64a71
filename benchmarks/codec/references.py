"""Size and speed on the reference sequences."""

from collections.abc import Callable

import codec
from benchmarks.codec.coders import (
    ARCHIVE,
    CODERS,
    HTJ2K,
    JPEG_2000,
    JPEG_LS,
    JPEG_XL,
    STACKED,
    Result,
    geometric_mean,
    measure,
    timed,
)
from benchmarks.datasets import REFERENCES, reference_sequences, whole_set
from benchmarks.report import figure, heading

CT, CT_SLICES = "ct-chest", 8
CINE_MEAN = "cine, geom. mean"
DECODES = 3

Results = dict[str, dict[str, Result]]
"""By sequence, then by coder."""


def measure_references(repeats: int) -> Results:
    results = {
        name: measure(CODERS, frames, repeats, DECODES)
        for name, frames in reference_sequences().items()
    }
    slices = whole_set(CT)[0][:CT_SLICES]
    return results | {CT: measure(CODERS | {ARCHIVE: STACKED}, slices, repeats, DECODES)}


def report_sizes(results: Results) -> None:
    _table("Bits per pixel", results, lambda result: result.bits)
    heading("Size of the archive profile, of Vanilc 3-D (stated, not run)")
    shares = {
        name: results[name][ARCHIVE].bits / row.vanilc_bits for name, row in REFERENCES.items()
    }
    for name, share in (shares | {CINE_MEAN: geometric_mean(shares.values())}).items():
        figure(name, share)


def report_speeds(results: Results, repeats: int) -> None:
    _table("Encode, Mpixel/s", results, lambda result: result.encode_speed)
    _table("Decode, Mpixel/s", results, lambda result: result.decode_speed)
    heading("Speed of the archive profile")
    for label, names in ((CINE_MEAN, list(REFERENCES)), (CT, [CT])):
        rows = [results[name] for name in names]
        for peer in (JPEG_LS, HTJ2K, JPEG_2000):
            ratios = (row[ARCHIVE].decode_speed / row[peer].decode_speed for row in rows)
            figure(f"{label}: decode, times {peer}", geometric_mean(ratios))
        ratios = (row[ARCHIVE].encode_speed / row[JPEG_XL].encode_speed for row in rows)
        figure(f"{label}: encode, times {JPEG_XL}", geometric_mean(ratios))
    shares = (_preview_share(results[name][ARCHIVE].data[0], repeats) for name in REFERENCES)
    figure(f"{CINE_MEAN}: time to decode the preview, of the whole", geometric_mean(shares))


def _preview_share(data: bytes, repeats: int) -> float:
    turns = [
        (timed(codec.decode_preview, data)[1], timed(codec.decode, data)[1])
        for _ in range(3 * repeats)
    ]
    return min(preview for preview, _ in turns) / min(whole for _, whole in turns)


def _table(title: str, results: Results, value: Callable[[Result], float]) -> None:
    heading(title)
    print(f"{'':<18}" + "".join(f"{name:>12}" for name in CODERS))
    rows = {name: [value(row[coder]) for coder in CODERS] for name, row in results.items()}
    cine = zip(*(rows[name] for name in REFERENCES), strict=True)
    rows[CINE_MEAN] = [geometric_mean(column) for column in cine]
    for name, numbers in rows.items():
        print(f"{name:<18}" + "".join(f"{number:>12.3f}" for number in numbers))
