"""The paper's plots: its data on the left, ours on the right."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.paper import methods
from benchmarks.paper.methods import sampled
from benchmarks.paper.published import PUBLISHED
from benchmarks.paper.results import Results, Table, mean_table
from benchmarks.paper.sequences import DEPTHS, NATIVE
from codec.paper.interpolation import INTERPOLATIONS
from codec.paper.sampling import DENSITIES

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_BLUE, _GREEN, _ORANGE, _RED, _PURPLE = "#0072b2", "#009e73", "#e69f00", "#d55e00", "#cc79a7"
_QUALITY = "PSNR$_{LP}$, dB"


def draw_density(results: Results, path: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    for axes, (title, table) in zip(figure.subplots(1, 2), _sides(results, NATIVE), strict=True):
        for method, colour in zip(INTERPOLATIONS, (_ORANGE, _BLUE, _GREEN), strict=True):
            names = [sampled(method, density) for density in DENSITIES]
            _curve(axes, table, names, "motion", label=method, color=colour, marker=".")
        axes.axvline(table[methods.HAAR]["psnr_lp"], color="grey", ls=":", label="no motion")
        axes.set(title=title, xlabel=_QUALITY, ylabel="Motion, kB (density 6.25 to 100 %)")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right")
    save(figure, path)


def draw_size_against_quality(results: Results, path: Path) -> None:
    figure = Figure(figsize=(10, 8.4), layout="constrained")
    grid = figure.subplots(2, 2)
    for row, depth in zip(grid, DEPTHS, strict=True):
        for axes, (title, table) in zip(row, _sides(results, depth), strict=True):
            _size_panel(axes, table)
            axes.set(title=title, xlabel=_QUALITY, ylabel="File size, kB")
            axes.grid(alpha=0.3)
    figure.legend(*grid[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, path)


def save(figure: Figure, path: Path) -> None:
    """With a palette, which keeps the context small."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    picture = Image.open(buffer).convert("RGB")
    picture.quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def _sides(results: Results, depth: str) -> list[tuple[str, Table]]:
    count = sum(loop.depth == depth for loop in results)
    theirs, ours = ("12 bit", "native depth") if depth == NATIVE else (depth, depth)
    return [
        (f"Lanz and Kaup: 28 MR sequences, {theirs}", PUBLISHED[depth]),
        (f"Here: {count} MR sequences, {ours}", mean_table(results, depth)),
    ]


def _curve(axes: Axes, table: Table, names: Iterable[str], size: str, **style: Any) -> None:
    points = [(table[name]["psnr_lp"], table[name][size]) for name in names]
    axes.plot(*zip(*points, strict=True), **style)


def _size_panel(axes: Axes, table: Table) -> None:
    densities = [sampled("natural", density) for density in DENSITIES]
    curves = [
        ("Haar, no motion", [methods.HAAR], _BLUE, "*", ""),
        ("Block 8, 4, 2", list(methods.BLOCKS), _RED, "s", "-"),
        ("Mesh 8, 4, 2", list(methods.MESHES), _ORANGE, "D", "-"),
        ("Graph, density 6.25 to 100 %", densities, _GREEN, "+", "-"),
        ("Graph, other PSNR targets", list(methods.TARGETS), _GREEN, ".", ":"),
        ("Archive profile, by motion budget", list(methods.ARCHIVES), _PURPLE, "o", "-"),
    ]
    for label, names, colour, marker, line in curves:
        if all(name in table for name in names):
            _curve(axes, table, names, "total", label=label, color=colour, marker=marker, ls=line)
    if methods.ARCHIVE in table:
        style = {"color": "black", "marker": "o", "ms": 11, "fillstyle": "none", "ls": ""}
        _curve(axes, table, [methods.ARCHIVE, methods.GRAPH], "total", label="Defaults", **style)
    axes.axhline(table[methods.HEVC_LD]["total"], color="black", ls="--", lw=1, label="HEVC")
    if (jpeg_ls := table[methods.JPEG_LS]["total"]) < 2 * table[methods.GRAPH]["total"]:
        axes.axhline(jpeg_ls, color="grey", ls="-.", lw=1, label="JPEG-LS")
    else:
        axes.text(0.02, 0.94, f"JPEG-LS: {jpeg_ls:.0f} kB", color="grey", transform=axes.transAxes)
