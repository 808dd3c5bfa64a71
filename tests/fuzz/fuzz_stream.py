"""Fuzz the stream decoders of all profiles and versions.

Lengths and checksums are repaired after mutation.

    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) \\
        python -m tests.fuzz.fuzz_stream CORPUS_FOLDER -max_total_time=120 -rss_limit_mb=4096

Needs the `fuzz` extra. An input is a header, a base layer and an enhancement layer, joined by a
separator. One without separators is taken as the stream itself. Any error but StreamError is a
finding; with bounds checks on, so is any access outside an array.

Repeat the command on the same corpus for a longer run: atheris's instrumentation keeps the arrays
that the code compares alive, about a gigabyte a minute.
"""

import math
import sys
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

import codec
from tests.codec.sequences import beating_disc, forged, in_field_of_view, layers_of

SEPARATOR = b"<layer>"
MOST_PIXELS = 200_000  # larger shapes reach no new code and would slow the search


def instrument():
    """Coverage for the Python code around the kernels."""
    for name, module in list(sys.modules.items()):
        if name.startswith("codec.") and not name.startswith("codec.jit"):
            classes = [item for item in vars(module).values() if isinstance(item, type)]
            for owner in [module, *classes]:
                for item in vars(owner).values():
                    if type(item) is type(instrument) and item.__module__ == name:
                        atheris.instrument_func(item)


def try_input(content):
    parts = content.split(SEPARATOR)
    data = forged(*parts) if len(parts) == 3 else content
    try:
        info = codec.describe(data)
    except codec.StreamError:
        return
    if math.prod(info.shape) > MOST_PIXELS:
        return
    for decode in (codec.decode, codec.decode_preview, codec.decode_motion):
        with suppress(codec.StreamError):
            decode(data)
    if info.profile == "paper":
        with suppress(codec.StreamError):
            codec.decode_preview(data, reduce=1 + len(data) % 2)


def seed_streams():
    """The golden streams, and tiny ones in which most bytes are side information."""
    tests = Path(__file__).parents[1] / "codec"
    yield from (path.read_bytes() for path in tests.rglob("*.gmct") if path.stat().st_size < 4000)
    for shape in [(2, 9, 20), (3, 17, 17), (5, 12, 12)]:
        frames = in_field_of_view(beating_disc(*shape, noise=0.3, height=900))
        yield codec.encode(frames, motion_budget=0.5)
        yield codec.encode(frames * np.uint16(5), preview=False)
        yield codec.encode(frames, "paper", density=25, interpolation="linear")
    yield codec.encode(beating_disc(3, 36, 290, noise=0, height=3) // 9)  # with full batches
    y, x = np.ogrid[:120, :120]  # big enough for classes, and so regular that it stays short
    yield codec.encode(np.array([np.where(x < 60, y // 9, x // 7 + t) for t in range(6)], "u2") + 1)


def main():
    corpus = Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    codec.warm_up(encoder=False, profiles=codec.PROFILES)
    if not any(corpus.iterdir()):
        for number, data in enumerate(seed_streams()):
            content = SEPARATOR.join([data[: codec.HEADER_SIZE], *layers_of(data)])
            (corpus / f"seed-{number}").write_bytes(content)
    instrument()
    atheris.Setup(sys.argv, try_input)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
