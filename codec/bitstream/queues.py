"""Symbols in several contexts, coded with constriction's ANS coder (format.md 3.2).

constriction is fast only on batches that share a model. So the symbols are sorted into one
queue per context, and the decoder draws from the queues as it learns each context.
"""

from typing import Any, NamedTuple

import constriction
import numpy as np
from numpy.typing import NDArray

from codec.bitstream.fields import Integers, Reader, Writer
from codec.errors import require
from codec.jit import kernel

PRECISION = 24
Symbols = NDArray[np.uint8]
_Categorical = constriction.stream.model.Categorical


class _Queue(NamedTuple):
    start: int
    end: int
    commonest: int
    model: Any  # None if no other symbol occurs


def write_queues(writer: Writer, symbols: Symbols, contexts: Symbols, alphabets: Integers) -> None:
    table, ordered = (
        np.zeros((len(alphabets), alphabets.max()), np.int64),
        np.empty(len(symbols), np.int32),
    )
    _sort(symbols, contexts, table, np.zeros(len(alphabets), np.int64), ordered)
    used = np.flatnonzero(table.any(axis=1))
    counts = table[used][np.arange(table.shape[1]) < alphabets[used, None]]
    writer.ascending(used)
    writer.numbers(counts)
    coder = constriction.stream.stack.AnsCoder()
    for queue in reversed(_queues(counts, alphabets[used])):
        if queue.model:
            coder.encode_reverse(ordered[queue.start : queue.end], queue.model)
    writer.words(coder.get_compressed())


def read_queues(reader: Reader, alphabets: Integers, most: int) -> tuple[Symbols, Integers]:
    """At most `most` symbols, queue after queue, and where each queue starts and the last ends."""
    used = reader.ascending("contexts", len(alphabets), len(alphabets) - 1)
    counts = reader.numbers("symbol counts", int(alphabets[used].sum()), most)
    total = int(counts.sum())
    require(total <= most, "a map has more symbols than places")
    words = reader.words()
    require(not len(words) or words[-1], "a map's code ends in a zero word")
    coder = constriction.stream.stack.AnsCoder(words)
    symbols, lengths = np.empty(total, np.uint8), np.zeros(len(alphabets) + 1, np.int64)
    for context, (start, end, commonest, model) in zip(
        used, _queues(counts, alphabets[used]), strict=True
    ):
        symbols[start:end] = coder.decode(model, end - start) if model else commonest
        lengths[context + 1] = end - start
    return symbols, lengths.cumsum()


def _queues(counts: Integers, alphabets: Integers) -> list[_Queue]:
    """From the counts of the symbols of one context after another."""
    weights, summaries = np.empty(len(counts)), np.empty((len(alphabets), 5), np.int64)
    _weigh(counts, alphabets, weights, summaries)
    queues, start = [], 0
    for first, last, length, commonest, is_mixed in summaries.tolist():
        model = _Categorical(weights[first:last], perfect=False) if is_mixed else None
        queues.append(_Queue(start, start + length, commonest, model))
        start += length
    return queues


@kernel
def _weigh(
    counts: Integers, alphabets: Integers, weights: NDArray[np.float64], summaries: Integers
) -> None:
    """Weights that add up to the coder's free range, so that its own scaling rounds nothing."""
    first = 0
    for context in range(len(alphabets)):
        last, free = first + alphabets[context], (1 << PRECISION) - alphabets[context]
        length, commonest, rest = 0, first, free
        for symbol in range(first, last):
            length += counts[symbol]
            commonest = symbol if counts[symbol] > counts[commonest] else commonest
        for symbol in range(first, last):
            weights[symbol] = weight = counts[symbol] * free // max(length, 1)
            rest -= weight
        weights[commonest] += rest
        summary = summaries[context]
        summary[0], summary[1], summary[2] = first, last, length
        summary[3], summary[4] = commonest - first, counts[commonest] < length
        first = last


@kernel
def _sort(
    symbols: Symbols, contexts: Symbols, counts: Integers, cursors: Integers, out: NDArray[np.int32]
) -> None:
    """Count the symbols of each context, and put them in the order of their contexts."""
    for index in range(len(symbols)):
        counts[contexts[index], symbols[index]] += 1
    for context in range(1, len(cursors)):
        cursors[context] = cursors[context - 1]
        for count in counts[context - 1]:
            cursors[context] += count
    for index in range(len(symbols)):
        out[cursors[contexts[index]]] = symbols[index]
        cursors[contexts[index]] += 1
