"""A second decoder, written from docs/format.md sections 1 to 3. Slow, and only for valid streams.

It shares no code with the codec and uses only the standard library.
"""

import struct
import zlib
from bisect import bisect_right
from collections import Counter, defaultdict, deque
from itertools import accumulate, product

KNOTS = [0, 64, 80, 96, 104, 112, 116, 120, 124, 128, 132, 136, 140, 144, 152, 160, 176, 192, 256]
POWERS = [65536, 60097, 55109, 50535, 46341, 42495, 38968, 35734, 32768]
DEPTHS = [210, 125, 92, 52, 32, 14, 8, 4, 1, 0, 1, 4, 8, 14, 32, 52, 92, 125, 210]
STEPS = [0, 1, 2, 3, -3, -2, -1]


def clamp(value, lowest, highest):
    return min(max(value, lowest), highest)


def wrap(value):
    return (value + 2**31) % 2**32 - 2**31


def ring(source, inner, outer):
    offsets = product(range(-8, 9), repeat=2)
    return [(source, dy, dx) for dy, dx in offsets if inner <= dy * dy + dx * dx <= outer]


def above(inner, outer):
    return [tap for tap in ring(10, inner, outer) if tap[1] < 0]


SPREAD_GROUPS_1 = [
    *([(10, 0, -1)], [(10, 0, -2)], above(1, 1), above(2, 2), above(4, 5), above(8, 10)),
    *(above(13, 20), ring(11, 0, 0), ring(11, 1, 2), ring(12, 0, 0), ring(12, 1, 2)),
    *(ring(12, 4, 8), ring(13, 0, 0), ring(13, 1, 2), ring(14, 0, 2), ring(15, 0, 0)),
    ring(15, 1, 2),
]
SPREAD_GROUPS = [
    *([(10, 0, -1)], [(10, 0, -2)], above(1, 1), above(2, 2), above(4, 5)),
    [(10, -1, 3), (10, -2, -2), (10, -2, 2), (10, -2, 3)],
    [(10, -3, dx) for dx in range(-2, 4)] + [(10, dy, dx) for dy in (-1, -2) for dx in (-4, -3)],
    [(10, -4, dx) for dx in range(-2, 4)] + [(10, dy, dx) for dy in (-1, -2) for dx in (4, 5)],
    *([(source, 0, 0)] for source in range(11, 18)),
]
TILT_TAPS = ring(18, 0, 5) + ring(19, 0, 2) + ring(20, 0, 0)
GAINS = [
    22851,
    18492,
    14921,
    12090,
    9035,
    6376,
    4695,
    3581,
    2496,
    1702,
    1232,
    931,
    640,
    431,
    310,
    0,
]


class Fields:
    """Sections 3.1 to 3.3."""

    def __init__(self, layer):
        (count,) = struct.unpack_from("<I", layer)
        self.all_words = deque(struct.unpack_from(f"<{count}I", layer, 4))
        self.bits, self.position = "".join(f"{byte:08b}" for byte in layer[4 + 4 * count :]), 0

    def number(self, order=0):
        one = self.bits.index("1", self.position)
        self.position = one + (one - self.position) + order + 1
        return int(self.bits[one : self.position], 2) - 2**order

    def numbers(self, count):
        order = self.number() if count else None
        return [self.number(order) for _ in range(count)]

    def signed(self, count):
        return [-(n + 1) // 2 if n % 2 else n // 2 for n in self.numbers(count)]

    def set(self):
        return [end - 1 for end in accumulate(gap + 1 for gap in self.numbers(self.number()))]

    def words(self):
        return deque(self.all_words.popleft() for _ in range(self.number()))

    def queues(self, alphabets):
        used = self.set()
        table = iter(self.numbers(sum(alphabets[context] for context in used)))
        words, state, queues = self.words(), 0, {}
        for _ in range(min(2, len(words))):
            state = state << 32 | words.pop()
        for context in used:
            counts = [next(table) for _ in range(alphabets[context])]
            largest = counts.index(max(counts))
            if max(counts) == sum(counts):
                queues[context] = deque([largest] * sum(counts))
                continue
            sizes = [count * (2**24 - len(counts)) // sum(counts) + 1 for count in counts]
            sizes[largest] += 2**24 - sum(sizes)
            starts, queues[context] = [0, *accumulate(sizes)], deque()
            for _ in range(sum(counts)):
                symbol = bisect_right(starts, state % 2**24) - 1
                state = sizes[symbol] * (state >> 24) + state % 2**24 - starts[symbol]
                if state < 2**32 and words:
                    state = state << 32 | words.pop()
                queues[context].append(symbol)
        return queues

    def map(self, count, rows, columns, alphabet, sparse):
        queues = self.queues([5] * 32 + [alphabet] + [2] * 4)
        images = [Counter() for _ in range(count)]
        for image in images:
            busy = Counter()
            for y, x in product(range(rows), range(columns)):
                if y % 8 == x % 8 == 0:
                    context = 33 + busy[y // 8, x // 8 - 1] + 2 * busy[y // 8 - 1, x // 8]
                    busy[y // 8, x // 8] = queues[context].popleft()
                if busy[y // 8, x // 8]:
                    w, (nw, n, ne) = image[y, x - 1], (image[y - 1, x + i] for i in (-1, 0, 1))
                    context = (w == n) + 2 * (n == ne) + 4 * (n == nw)
                    choice = queues[context + sparse * (8 * (w == 0) + 16 * (n == 0))].popleft()
                    image[y, x] = queues[32].popleft() if choice == 4 else (w, n, ne, 0)[choice]
        assert not any(queues.values())
        return images


def table(depths, total):
    """Section 3.7."""
    masses = []
    for cell in range(256):
        i = bisect_right(KNOTS, cell) - 1
        width, right = KNOTS[i + 1] - KNOTS[i], 2 * (cell - KNOTS[i]) + 1
        d = (depths[i] * (2 * width - right) + depths[i + 1] * right) * 16 // width
        power = POWERS[(d >> 5) % 8] * (32 - d % 32) + POWERS[(d >> 5) % 8 + 1] * (d % 32)
        masses.append((power << 8 >> (d >> 8)) + 1)
    sums = [0, *accumulate(masses)]
    return [part * total // sums[-1] for part in sums]


class Run:
    """Sections 3.6 to 3.8."""

    groups = SPREAD_GROUPS

    def __init__(self, fields, tiles, lowest, highest):
        self.lowest, self.highest, self.length = lowest, highest, fields.number()
        self.taps = [(n // 289, n % 289 // 17 - 8, n % 17 - 8) for n in fields.set()]
        size = 1 + len(self.taps)
        shifts, centre = [*accumulate(fields.signed(size))], fields.signed(size)
        count, self.tile_class = fields.number(), Counter()
        offsets = [fields.signed(size) for _ in range(count)] if count > 1 else [[0] * size]
        self.classes = [
            [(c + o) << s for c, o, s in zip(centre, row, shifts, strict=True)] for row in offsets
        ]
        self.read_own_map(fields, tiles)
        self.spread_bias, self.spread_weights = fields.number(), fields.numbers(len(self.groups))
        self.tilt = fields.signed(32) if fields.number() else [0] * 32
        self.octave, shapes = fields.number(), fields.number()
        steps, depths, self.tables = iter(fields.signed(19 * shapes)), DEPTHS, []
        for _ in range(shapes):
            depths = [depth + next(steps) for depth in depths]
            self.tables.append(table(depths, self.table_total(2**24 - (highest - lowest + 1))))

    def read_own_map(self, fields, tiles):
        pass

    def table_total(self, free):
        return free >> 8

    def filters(self, sources, y, x):
        """The mean filter, each group of the spread filter, and the tilt."""

        def apply(taps, weights):
            pairs = zip(taps, weights, strict=False)
            return sum(w * sources[s].get((y + dy, x + dx), 0) for (s, dy, dx), w in pairs if w)

        bias, *weights = self.classes[self.tile_class[y // 4, x // 8]]
        pairs = zip(self.groups, self.spread_weights, strict=True)
        groups = [apply(taps, [weight] * len(taps)) for taps, weight in pairs]
        tilt = clamp(wrap(256 * self.tilt[0] + apply(TILT_TAPS, self.tilt[1:])) >> 4, -1792, 1792)
        return wrap(bias + apply(self.taps, weights)), groups, tilt

    def pixel(self, sources, y, x, code, lane):
        """The value, and the entries of the error plane and the pull plane."""
        mean, groups, tilt = self.filters(sources, y, x)
        mean = clamp(mean, -(2**29), 2**29)
        spread = clamp(wrap(self.spread_bias + sum(groups)) >> 4, 16, 2**22 - 1)
        octave = spread.bit_length() - 5
        step, late = spread >> octave, min(octave, 5)
        inverse, limit = (2**18 // (2 * step + 1) + 1) >> 1, step << (late + 8)
        sums = self.tables[clamp(octave - self.octave, 0, len(self.tables) - 1)]

        def share(value):
            edge = (value << 12) - 2048 - mean + (tilt if value % 2 else -tilt)
            position = clamp(edge >> (octave - late), -limit, limit) * inverse >> (late + 2)
            cell, fraction = divmod(position + 2**22, 2**15)
            return (sums[cell] << 8) + ((sums[cell + 1] - sums[cell]) * fraction >> 7)

        value = code.take(lane, share, self.lowest, self.highest)
        miss, gain = (value << 12) - mean, GAINS[clamp(4 * octave + step // 4 - 12, 0, 15)]
        pull = clamp(clamp(miss >> 4, -(2**14), 2**14) * gain >> 12, -1024, 1024)
        return value, min(abs(miss) >> 10, 8191), pull


class Code:
    """The rANS decoder of section 3.9."""

    def __init__(self, words, lanes):
        self.words = words
        self.states = [words.popleft() | words.popleft() << 32 for _ in range(lanes)]

    def take(self, lane, share, lowest, highest):
        def below(value):
            if lowest < value <= highest:
                return share(value) + value - lowest
            return 0 if value == lowest else 2**24

        state, slot = divmod(self.states[lane], 2**24)
        values = range(lowest, highest + 1)
        value = values[bisect_right(values, slot, key=below) - 1]
        state = (below(value + 1) - below(value)) * state + slot - below(value)
        self.states[lane] = state if state >= 2**31 else state << 32 | self.words.popleft()
        return value

    def finish(self):
        assert not self.words
        assert set(self.states) <= {2**31}


def batches(coded):
    """Section 3.9: lists of segments, each as (y, tile column)."""
    result, limit = [], None
    for wave, y in sorted({(x // 8 + 2 * y, y) for y, x in coded}):
        if not result or len(result[-1]) == 16 or (wave, y) >= limit:
            result.append([])
            limit = wave + 1, y
        result[-1].append((y, wave - 2 * y))
    return result


class Layer:
    """Sections 3.5 and 3.9. A plane is a dictionary by (y, x) that holds its padding too."""

    def __init__(self, fields, count, shape, background, limits, low=None):
        self.rows, self.columns = shape
        self.places = list(product(range(self.rows), range(self.columns)))
        self.coded, self.low = {place for place in self.places if not background[place]}, low
        self.bands, self.values, self.errors, self.pulls = [], [], [], []
        self.sums, self.means = (Counter(), Counter()), ({}, {})
        self.runs = []
        self.decode(fields, count, limits)

    def decode(self, fields, count, limits):
        self.batches = batches(self.coded)
        code = Code(fields.words(), max(map(len, self.batches), default=0))
        tiles = -(-self.rows // 4), 2 * -(-self.columns // 16)
        while sum(run.length for run in self.runs) < count:
            self.runs.append(Run(fields, tiles, *limits))
        if mapped := [run for run in self.runs if len(run.classes) > 1]:
            maps = fields.map(len(mapped), *tiles, max(len(run.classes) for run in mapped), False)
            for run, image in zip(mapped, maps, strict=True):
                run.tile_class = image
        order = [
            (y, 8 * tile + column, lane)
            for batch in self.batches
            for column in range(8)
            for lane, (y, tile) in enumerate(batch)
        ]
        for run in self.runs:
            for _ in range(run.length):
                self.decode_band(run, code, order)
        code.finish()

    def enter(self, plane, y, x, entry):
        plane[y, x] = entry
        if x == 0:
            plane.update({(y + 1, -step): entry for step in range(1, 9)})
        if x == self.columns - 1:
            plane.update({(y, x + step): entry for step in range(1, 9)})

    def blur(self, plane):
        def five(entries):
            return (sum(entries) + sum(entries[1:4]) + 4) >> 3

        wider = product(range(self.rows), range(-2, self.columns + 2))
        down = {(y, x): five([plane.get((y + d, x), 0) for d in range(-2, 3)]) for y, x in wider}
        return {(y, x): five([down[y, x + d] for d in range(-2, 3)]) for y, x in self.places}

    def sources(self, t):
        sources = defaultdict(dict, {0: self.values[t], 10: self.errors[t]})
        if t:
            sources |= {back: self.values[max(t - back, 0)] for back in (1, 2, 3)}
            sources[12] = self.means[1]
        if low := self.low:
            for source, step in zip(range(5, 10), (0, 1, -1, 2, -2), strict=True):
                sources[source] = low.values[(t + step) % len(low.bands)]
            sources |= {18 + step: low.pulls[(t + step) % len(low.bands)] for step in (0, 1, 2)}
        return sources | self.sources_of_this_version(t)

    def sources_of_this_version(self, t):
        sources = {11: self.blur(self.errors[t - 1]), 13: self.blur(self.means[1])} if t else {}
        if not (low := self.low):
            return sources | {4: self.means[0]}
        sources |= {
            14 + step: self.blur(low.errors[(t + step) % len(low.bands)]) for step in (0, 1)
        }
        return sources | {16: low.means[1], 17: self.blur(low.means[1])}

    def decode_band(self, run, code, order):
        t = len(self.bands)
        for planes in (self.bands, self.values, self.errors, self.pulls):
            planes.append(dict.fromkeys(self.places, 0))
        sources = self.sources(t)
        for y, x, lane in order:
            if (y, x) in self.coded:
                self.bands[t][y, x], error, self.pulls[t][y, x] = run.pixel(
                    sources, y, x, code, lane
                )
                self.enter(self.values[t], y, x, clamp(self.bands[t][y, x], -32768, 32767))
                self.enter(self.errors[t], y, x, error)
        for kind, (plane, age) in enumerate([(self.values[t], t), (self.errors[t], max(t - 1, 0))]):
            sums, rate = self.sums[kind], max(256 // (age + 1), 24)
            for place in self.places:
                sums[place] += ((plane[place] << 4) - sums[place]) * rate >> 8
                self.enter(self.means[kind], *place, (sums[place] + 8) >> 4)


class Run1(Run):
    """Section 3.11."""

    groups = SPREAD_GROUPS_1

    def read_own_map(self, fields, tiles):
        if len(self.classes) > 1:
            (self.tile_class,) = fields.map(1, *tiles, len(self.classes), False)

    def table_total(self, free):
        return free

    def pixel(self, sources, y, x, code, lane):
        mean, groups, tilt = self.filters(sources, y, x)
        spread = clamp(wrap(self.spread_bias + sum(groups)) >> 4, 16, 2**22)
        far = (self.spread_bias + sum(groups[2:])) % 2**32
        sums = self.tables[clamp(far.bit_length() - self.octave, 0, len(self.tables) - 1)]

        def share(value):
            edge = (value << 12) - 2048 - mean + (tilt if value % 2 else -tilt)
            position = clamp((edge * (2**31 // spread) >> 16) + 2**23, 0, 2**24 - 1)
            cell, fraction = divmod(position, 2**16)
            return sums[cell] + ((sums[cell + 1] - sums[cell]) * fraction >> 16)

        value = code.take(lane, share, self.lowest, self.highest)
        miss, level = (value << 12) - mean, spread >> 3
        gain = 2**22 // (level * (level + 1) + 102) if level < 255 else 0
        return value, min(abs(miss) >> 10, 32767), clamp((miss >> 4) * gain >> 12, -1024, 1024)


class Layer1(Layer):
    """Section 3.11."""

    def decode(self, fields, count, limits):
        while len(self.bands) < count:
            run = Run1(fields, (-(-self.rows // 4), -(-self.columns // 8)), *limits)
            self.runs.append(run)
            code = Code(fields.words(), 4)
            for _ in range(run.length):
                self.decode_band(run, code, [(y, x, x % 4) for y, x in self.places])
            code.finish()

    def sources_of_this_version(self, t):
        sources = {4: self.means[0], 11: self.errors[t - 1]} if t else {}
        if low := self.low:
            sources |= {13 + step: low.errors[(t + step) % len(low.bands)] for step in (0, 1)}
            sources[15] = low.means[1]
        return sources


def unlift(low, band, labels, bound):
    """Sections 3.10 and 2."""
    edge = {(y, x): (y + STEPS[labels[y, x] // 7], x + STEPS[labels[y, x] % 7]) for y, x in low}
    high = {q: band[q] + low[q] - low[edge[q]] for q in low}
    sums, links = Counter(), Counter(edge.values())
    for q in low:
        sums[edge[q]] += high[q]
    first = {p: low[p] - clamp(sums[p] // (1 + links[p]), -bound, bound) for p in low}
    return first, {q: high[q] + first[edge[q]] for q in low}


def decode_stored(data, count, size, span):
    width = (span.bit_length() + 7) // 8
    samples = [int.from_bytes(data[i * width :][:width], "little") for i in range(count * size)]
    return [samples[index * size :][:size] for index in range(count)]


def decode_layers(base, enhancement, count, shape, span, new_layer):
    """Section 3.4: the frames and the preview, each frame a list of samples."""
    mode = base[0]
    if mode == 0:
        frames, size = [None] * count, shape[0] * shape[1]
        frames[::2] = decode_stored(base[1:], (count + 1) // 2, size, span)
        frames[1::2] = decode_stored(enhancement, count // 2, size, span)
        return frames, frames[::2]
    fields = Fields(base[1:])
    levels, fill, origin = fields.set() or range(span + 1), fields.number(), fields.number()
    (background,), top = fields.map(1, *shape, 2, True), len(levels) - 1
    bands = count if mode == 2 else (count + 1) // 2
    layer = new_layer(fields, bands, shape, background, (-origin, top - origin))
    lows = [{p: fill if background[p] else v + origin for p, v in b.items()} for b in layer.bands]
    frames, preview = lows, lows[::2]
    if mode == 1:
        fields = Fields(enhancement)
        bound, edges = fields.number(), fields.map(count // 2, *shape, 49, True)
        highs = new_layer(fields, count // 2, shape, background, (-2 * top, 2 * top), layer).bands
        pairs = zip(lows, highs, edges, strict=False)
        frames = [frame for pair in pairs for frame in unlift(*pair, bound)] + lows[count // 2 :]
        preview = lows
    return [[[levels[rank] for rank in f.values()] for f in part] for part in (frames, preview)]


def decode(data, layers=None):
    """Section 1: the frames and the preview, each frame a list of pixel values.

    The layers that were decoded are added to the list `layers`.
    """

    def new_layer(*arguments):
        layer = {b"GMCT\1\0": Layer1, b"GMCT\2\0": Layer}[data[:6]](*arguments)
        if layers is not None:
            layers.append(layer)
        return layer

    count, *shape, minimum, span, _, base_size, rest = struct.unpack_from("<3HiHH2I", data, 7)
    base, enhancement = data[49 : 49 + base_size], data[49 + base_size :]
    assert len(enhancement) == rest
    frames, preview = decode_layers(base, enhancement, count, shape, span, new_layer)
    packed = [b"".join(struct.pack(f"<{len(f)}H", *f) for f in part) for part in (preview, frames)]
    checked = [base, enhancement, *packed, data[:45]]
    assert struct.unpack_from("<5I", data, 29) == tuple(map(zlib.crc32, checked))
    return [[[sample + minimum for sample in f] for f in part] for part in (frames, preview)]
