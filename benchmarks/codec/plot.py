"""Size against decode speed."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.codec.coders import ARCHIVE, CODERS, PAPER, geometric_mean
from benchmarks.codec.references import Results
from benchmarks.datasets import REFERENCES

PLOT = Path(__file__).resolve().parents[2] / "docs" / "images" / "codec-size-speed.png"
OURS, PEERS = "#c2410c", "#475569"


def draw(results: Results, path: Path, processor: str) -> None:
    results = {name: results[name] for name in REFERENCES}
    figure = Figure(figsize=(7, 4.2), dpi=130, layout="constrained")
    axes = figure.subplots()
    for coder in CODERS:
        speed = geometric_mean(row[coder].decode_speed for row in results.values())
        bits = geometric_mean(row[coder].bits for row in results.values())
        ours = coder in (ARCHIVE, PAPER)
        colour, label = (OURS, f"{coder} profile") if ours else (PEERS, coder)
        axes.plot(speed, bits, "o", color=colour, markersize=8)
        axes.annotate(label, (speed, bits), (8, -3), textcoords="offset points", color=colour)
    vanilc = geometric_mean(REFERENCES[name].vanilc_bits for name in results)
    axes.axhline(vanilc, color=PEERS, linestyle="--", linewidth=1)
    axes.annotate(
        "Vanilc 3-D (stated size)", (0.02, vanilc), (0, 4),
        xycoords=("axes fraction", "data"), textcoords="offset points", color=PEERS,
    )  # fmt: skip
    axes.set_xscale("log")
    axes.set_xticks([5, 10, 20, 50, 100, 200, 500], ["5", "10", "20", "50", "100", "200", "500"])
    axes.set_xlabel(f"Decode speed on one core, Mpixel/s\n{processor}")
    axes.set_ylabel("Bits per pixel")
    axes.set_title("Lossless cine MR: geometric mean of four sequences", loc="left")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path)
