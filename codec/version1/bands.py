"""The planes of version 1, and its bands one after another (format.md 3.5 and 3.11)."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from codec.bitstream.fields import Reader
from codec.bitstream.label_maps import Labels
from codec.errors import require
from codec.version1.pixels import MARGIN, STATE_FLOOR, Code, blend, decode_band, guesses_for
from codec.version1.runs import OWN, OWN_ERROR, read_run

MEAN, MEAN_ERROR, LOW_MEAN_ERROR, PULL = 4, 12, 15, 16
_FROM_LOW_BANDS = {  # for a high band's source: the low band's own source, and its distance
    5: (OWN, 0), 6: (OWN, 1), 7: (OWN, -1), 8: (OWN, 2), 9: (OWN, -2),
    13: (OWN_ERROR, 0), 14: (OWN_ERROR, 1), 16: (PULL, 0), 17: (PULL, 1), 18: (PULL, 2),
}  # fmt: skip


class Bands:
    """Decodes the low bands and then the high bands. Plane 0 is blank."""

    def __init__(self, background: Labels, low_count: int, high_count: int) -> None:
        self._background = background
        rows, columns = background.shape
        self._tiles = -(-rows // 4), -(-columns // 8)
        self._plane_count = 1
        low = self._assign_planes(low_count, keep=high_count > 0)
        high = self._assign_planes(high_count, keep=False)
        for source, (kind, distance) in _FROM_LOW_BANDS.items():
            high[:, source] = low[(np.arange(high_count + 1) + distance) % low_count, kind]
        high[:, LOW_MEAN_ERROR] = low[-1, MEAN_ERROR]
        self._sources = low, high
        # The spare row is for vector loads, which reach past the last tap.
        shape = self._plane_count, rows + 2 * MARGIN + 1, 8 * self._tiles[1] + 2 * MARGIN
        self._planes = np.zeros(shape, np.int16)

    def decode(
        self, reader: Reader, high: bool, lowest: int, highest: int
    ) -> Iterator[NDArray[np.int32]]:
        """Yield each band of a layer in the same buffer, and check that the layer ends there."""
        planes, sources = self._planes, self._sources[high]
        band, value_sums, error_sums = np.zeros((3, *self._background.shape), np.int32)
        row_sums = np.zeros((3, 8 * self._tiles[1] + 8), np.int32)
        done, count = 0, len(sources) - 1
        while done < count:
            length = reader.number("the length of a run", 1, min(count - done, 1024))
            run = read_run(reader, self._tiles, high, highest - lowest + 1)
            words = reader.words()
            require(len(words) >= 8, "a run's code lacks its states")
            states = words[:8].astype("<u4").view("<i8").astype(np.int64)
            require(states.min() >= STATE_FLOOR, "a run's code starts from an impossible state")
            # A row reads at most one word per pixel, so with this slack one check a row is enough.
            padded = np.append(words, np.zeros(len(band[0]), np.uint32))
            guesses = guesses_for(run.tables, lowest)
            code = Code(padded, states, np.array([8]), guesses, lowest, highest)
            offsets = np.empty((3, 256), np.int64)
            for number in range(done, done + length):
                now, then = sources[number : number + 2]
                pulls = 0 if high else now[PULL]
                decode_band(
                    planes, now, pulls, self._background, run, code, offsets, row_sums, band
                )
                require(code.progress[0] <= len(words), "a run's code ends too early")
                blend(planes, now[OWN], then[MEAN], number, value_sums)
                blend(planes, now[OWN_ERROR], then[MEAN_ERROR], max(number - 1, 0), error_sums)
                yield band
            finished = code.progress[0] == len(words) and (states == STATE_FLOOR).all()
            require(finished, "a run's code does not end with its pixels")
            done += length
        reader.finish()

    def _assign_planes(self, count: int, keep: bool) -> NDArray[np.int64]:
        """The plane of each source, for each band and for the state after the last."""
        band = np.arange(count + 1)

        def ring(depth: int) -> NDArray[np.int64]:
            self._plane_count += min(depth, count)
            return self._plane_count - 1 - band % max(min(depth, count), 1)

        sources = np.zeros((count + 1, 19), np.int64)
        sources[:, OWN], sources[:, OWN_ERROR] = (
            ring(count if keep else 4),
            ring(count if keep else 2),
        )
        for back in (1, 2, 3):
            sources[1:, OWN + back] = sources[np.maximum(band[1:] - back, 0), OWN]
        sources[1:, OWN_ERROR + 1] = sources[:-1, OWN_ERROR]
        sources[1:, MEAN], sources[1:, MEAN_ERROR] = ring(1)[1:], ring(1)[1:]
        if keep:
            sources[:, PULL] = ring(count)
        return sources
