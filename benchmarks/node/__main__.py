"""python -m benchmarks.node [PART ...]: run on an otherwise idle machine."""

import argparse
import os
import sys
import tempfile
import warnings
from pathlib import Path

import codec
from benchmarks.datasets import SHARED_DATA
from benchmarks.node import compressed, large_index, large_study, packing, round_trip, transfer

PARTS = {
    "round-trip": round_trip.run,
    "store": transfer.run_store,
    "get": transfer.run_get,
    "compressed": compressed.run,
    "compressed-retrieval": compressed.run_retrieval,
    "packing": packing.run,
    "large-study": large_study.run,
    "large-object": large_study.run_one_object,
    "large-index": large_index.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    if not SHARED_DATA.is_dir():
        sys.exit("../shared/data is missing")
    warnings.filterwarnings("ignore", module="pydicom")  # the Sunnybrook UIDs have leading zeros
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    codec.warm_up()  # so that no node below is on its first start
    for part in parts:
        with tempfile.TemporaryDirectory(prefix="gmctf-benchmark-") as scratch:
            PARTS[part](Path(scratch))


main()
