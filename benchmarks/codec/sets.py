"""Sizes over every sequence of every set, also beside version 1 of the stream."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.codec.coders import ARCHIVE, CODERS, JPEG_LS, JPEG_XL, STACKED, measure
from benchmarks.codec.previews import haar_psnr_lp, psnr_lp
from benchmarks.datasets import CINE_SETS, STATIC_SETS, Frames, whole_set
from benchmarks.report import figure, heading
from tests.support.released import released_environment

_SIZES = """
import codec, numpy, sys
sequences = numpy.load(sys.argv[1]).values()
print([len(codec.encode(frames, preview=sys.argv[2] == "True")) for frames in sequences])
"""


def report_sets() -> None:
    heading("Whole sets")
    for name in (*CINE_SETS, *STATIC_SETS):
        coders = {
            ARCHIVE: STACKED if name in STATIC_SETS else CODERS[ARCHIVE],
            JPEG_LS: CODERS[JPEG_LS],
            JPEG_XL: CODERS[JPEG_XL],
        }
        sequences = whole_set(name)
        rows = [measure(coders, frames, repeats=1) for frames in sequences]
        sizes = [frames.size for frames in sequences]
        bits = {
            coder: np.average([row[coder].bits for row in rows], weights=sizes) for coder in coders
        }
        bits["version 1"] = 8 * _version_1_bytes(sequences, name in CINE_SETS) / sum(sizes)
        ours = bits.pop(ARCHIVE)
        figure(f"{name}: {ARCHIVE}", ours, "bit")
        for peer, theirs in bits.items():
            figure(f"  {peer}", theirs, "bit")
            figure(f"  {ARCHIVE}, of {peer}", 100 * ours / theirs, "%")
        if name in CINE_SETS:
            gains = [
                psnr_lp(frames, row[ARCHIVE].data[0]) - haar_psnr_lp(frames)
                for frames, row in zip(sequences, rows, strict=True)
            ]
            figure("  mean PSNR_LP above uncompensated Haar", float(np.mean(gains)), "dB")


def _version_1_bytes(sequences: list[Frames], preview: bool) -> int:
    """By the first release's encoder."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sequences.npz")
        np.savez(path, *sequences)
        command = [sys.executable, "-c", _SIZES, str(path), str(preview)]
        return int(sum(json.loads(subprocess.check_output(command, env=released_environment()))))
