"""Print the codec's figures beside its peers', and draw size against decode speed."""

import argparse

import codec
from benchmarks.codec.costs import report_memory, report_start
from benchmarks.codec.plot import PLOT, draw
from benchmarks.codec.previews import report_against_paper, report_previews
from benchmarks.codec.processor import describe_processor, limit_to_avx2
from benchmarks.codec.references import measure_references, report_sizes, report_speeds
from benchmarks.codec.sets import report_sets

PARTS = ("speed", "sets", "previews", "costs")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.codec", description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="run just this part")
    parser.add_argument("--repeats", type=int, default=3, help="timings are the best of this many")
    parser.add_argument("--avx2", action="store_true", help="compile for AVX2 and nothing wider")
    parser.add_argument("--draw", action="store_true", help=f"rewrite docs/images/{PLOT.name}")
    arguments = parser.parse_args()
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    if arguments.avx2:
        limit_to_avx2()
    parts = arguments.only or PARTS
    print(describe_processor())
    codec.warm_up(profiles=codec.PROFILES)
    if "speed" in parts:
        results = measure_references(arguments.repeats)
        report_sizes(results)
        report_speeds(results, arguments.repeats)
        if arguments.draw:
            draw(results, PLOT, describe_processor())
    if "sets" in parts:
        report_sets()
    if "previews" in parts:
        report_previews()
        report_against_paper()
    if "costs" in parts:
        report_memory()
        report_start()


if __name__ == "__main__":
    main()
