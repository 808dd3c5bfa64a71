"""What motion buys and what it costs."""

import numpy as np

import codec
from benchmarks.codec.coders import geometric_mean
from benchmarks.datasets import Frames, reference_sequences
from benchmarks.report import figure, heading
from codec.lifting import lift
from codec.paper.quality import lowpass_error, mean_squared_error, psnr

PEAK = 4095
BUDGETS = [percent / 100 for percent in range(1, 33)]


def psnr_lp(frames: Frames, data: bytes) -> float:
    return psnr(lowpass_error(frames, codec.decode_preview(data), codec.decode_motion(data)), PEAK)


def haar_psnr_lp(frames: Frames) -> float:
    """Without motion and without clipping."""
    still = codec.Motion.still(frames.shape)
    return psnr(lowpass_error(frames, lift(frames.astype(np.uint16), still)[0], still), PEAK)


def report_previews() -> None:
    heading("Previews at the defaults")
    gains = []
    for name, frames in reference_sequences().items():
        data = codec.encode(frames)
        info, quality = codec.describe(data), psnr_lp(frames, data)
        gains.append(quality - haar_psnr_lp(frames))
        cost = 100 * (len(data) / len(codec.encode(frames, motion_budget=0)) - 1)
        seen = mean_squared_error(codec.decode_preview(data), frames[::2])
        figure(f"{name}: PSNR_LP", quality, "dB")
        figure("  above uncompensated Haar", gains[-1], "dB")
        figure("  cost of motion", cost, "%")
        figure("  PSNR against the first frames", psnr(seen, PEAK), "dB")
        figure("  worst error against the first frames", info.preview_bound)
        figure("  preview's share of the stream", info.preview_size / info.stream_size)
    figure("Mean PSNR_LP above uncompensated Haar", float(np.mean(gains)), "dB")


def report_against_paper() -> None:
    heading("The archive profile at the paper profile's PSNR_LP or better")
    shares = []
    for name, frames in reference_sequences().items():
        paper = codec.encode(frames, "paper")
        wanted = psnr_lp(frames, paper)
        budget, data = _smallest_budget(frames, wanted)
        shares.append(len(data) / len(paper))
        figure(f"{name}: PSNR_LP, motion_budget={budget}", psnr_lp(frames, data), "dB")
        figure("  the paper profile's", wanted, "dB")
        figure("  size, of the paper profile's", shares[-1])
    figure("Geometric mean: size, of the paper profile's", geometric_mean(shares))


def _smallest_budget(frames: Frames, wanted: float) -> tuple[float, bytes]:
    """By bisection; the largest budget if none is enough."""
    low, high = 0, len(BUDGETS) - 1
    while low < high:
        middle = (low + high) // 2
        if psnr_lp(frames, codec.encode(frames, motion_budget=BUDGETS[middle])) >= wanted:
            high = middle
        else:
            low = middle + 1
    return BUDGETS[low], codec.encode(frames, motion_budget=BUDGETS[low])
