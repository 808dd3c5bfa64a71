"""From stored cells to what a screen shows (PS3.4 N.2)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from pydicom import Dataset
from pydicom.pixels.processing import (
    apply_color_lut,
    apply_modality_lut,
    apply_voi,
    apply_windowing,
    convert_color_space,
)

from gmctf_node.archive.errors import ConversionError, TooLargeError
from gmctf_node.archive.reading.pixels import Pixels
from transfer_syntax import DecodedFrame
from transfer_syntax.dataset.attributes import Attributes, items_of, parse_numbers, text_of
from transfer_syntax.pixel_format import Frames

LARGEST_PICTURE = 2**26  # pixels, twice a large mammogram's; a picture is held whole
WINDOW_FUNCTIONS = ("linear", "linear-exact", "sigmoid")
_PIXEL_SPACING, _ASPECT_RATIO = 0x00280030, 0x00280034
_CENTER, _WIDTH, _INTERCEPT, _SLOPE = range(0x00281050, 0x00281054)
_WINDOW_FUNCTION = 0x00281056
_PALETTE_DESCRIPTOR, _PALETTE_DATA = 0x00281101, 0x00281201  # red; green and blue follow
_MODALITY_LUT, _LUT_DESCRIPTOR, _LUT_DATA, _VOI_LUT = 0x00283000, 0x00283002, 0x00283006, 0x00283010
_BAND_ROWS = 256


class Window(NamedTuple):
    """The range of values that goes from black to white."""

    center: float
    width: float
    function: str = "linear"

    def apply(self, values: Frames) -> Frames:
        """To 0..1, by PS3.3 C.11.2.1."""
        if self.function == "linear" and self.width < 1:  # PET has such, against the standard
            return self._replace(function="linear-exact").apply(values)
        module = Dataset()
        module.PhotometricInterpretation = "MONOCHROME2"
        module.BitsStored, module.PixelRepresentation = 1, 0  # the range of the result
        module.VOILUTFunction = self.function.upper().replace("-", "_")
        module.add_new(_CENTER, "FD", self.center)  # as DS they would be cut to 16 characters
        module.add_new(_WIDTH, "FD", self.width)
        with np.errstate(over="ignore"):  # far out on a sigmoid
            return apply_windowing(values, module)


class _Table(NamedTuple):
    """A look-up table (PS3.3 C.11.1.1.1). pydicom is right for any input only in 16 bits."""

    first: int
    entries: Frames
    peak: int

    @classmethod
    def read(cls, attributes: Attributes, descriptor: int, data: int) -> Self:
        numbers = [int(number) for number in parse_numbers(text_of(attributes, descriptor))]
        stored = attributes[data].value if data in attributes else b""
        if len(numbers) != 3 or len(stored) < 2 or not 0 < numbers[2] <= 16:
            raise ConversionError("its look-up table is segmented or incomplete")
        count, first, bits = numbers[0] % 65536 or 65536, numbers[1], numbers[2]
        size = 1 if len(stored) < 2 * count else 2
        entries = np.frombuffer(stored, f"<u{size}", min(count, len(stored) // size))
        peak = 2**bits - 1 if entries.max() < 2**bits else 65535  # some put 8 bits in the high byte
        return cls(first, entries.astype("<u2"), peak)

    def within(self, values: Frames) -> Frames:
        """As numbers of entries, since pydicom's own subtraction wraps around."""
        return np.clip(values - float(self.first), 0, len(self.entries) - 1).astype(np.int32)

    def add_to(self, module: Dataset, descriptor: int, data: int) -> Dataset:
        module.add_new(descriptor, "US", [len(self.entries) % 65536, 0, 16])
        module.add_new(data, "OW", self.entries.tobytes())
        return module

    def in_sequence(self, tag: int) -> Dataset:
        holder = Dataset()
        holder.set_original_encoding(False, True)
        holder.add_new(tag, "SQ", [self.add_to(Dataset(), _LUT_DESCRIPTOR, _LUT_DATA)])
        return holder


@dataclass(frozen=True)
class Picture:
    """Grey values that `slope` and `intercept` turn into the modality's units, or 8-bit RGB."""

    values: Frames
    attributes: Attributes
    slope: float = 1
    intercept: float = 0
    inverted: bool = False

    @classmethod
    def of(cls, pixels: Pixels, index: int, substitute: DecodedFrame | None = None) -> Self:
        """Of one frame, or of what stands for it in another view."""
        cell, attributes = pixels.image.cell, pixels.attributes_of(index)
        if cell.frame_pixels > LARGEST_PICTURE:
            raise TooLargeError(f"a frame of over {LARGEST_PICTURE} pixels is not shown")
        frame = substitute or pixels.decoded(index)
        if not cell.bits_fit:  # the whole cell is then the best guess
            cell = replace(cell, bits_stored=cell.bits_allocated, high_bit=cell.bits_allocated - 1)
        values = frame.pixels if cell.bits_allocated == 1 else cell.values(frame.pixels)
        if frame.photometric == "PALETTE COLOR" and values.ndim == 2:
            return cls(_from_palette(values, attributes), attributes)
        if values.ndim == 3:
            colours = _as_bytes(values, lambda band: band / (2**cell.bits_stored - 1))
            if frame.photometric.startswith("YBR"):
                colours = _by_bands(colours, lambda b: convert_color_space(b, "YBR_FULL", "RGB"))
            return cls(colours, attributes)
        inverted = frame.photometric == "MONOCHROME1"
        if items := items_of(attributes, _MODALITY_LUT):
            table = _Table.read(items[0], _LUT_DESCRIPTOR, _LUT_DATA)
            holder = table.in_sequence(_MODALITY_LUT)
            values = _by_bands(values, lambda b: apply_modality_lut(table.within(b), holder))
            return cls(values, attributes, inverted=inverted)
        slope, intercept = _number(attributes, _SLOPE), _number(attributes, _INTERCEPT)
        return cls(values, attributes, slope or 1, intercept or 0, inverted)

    @property
    def window(self) -> Window | None:
        center, width = _number(self.attributes, _CENTER), _number(self.attributes, _WIDTH)
        if center is None or width is None or width <= 0:
            return None
        function = text_of(self.attributes, _WINDOW_FUNCTION).lower().replace("_", "-")
        return Window(center, width, function if function in WINDOW_FUNCTIONS else "linear")

    @property
    def pixel_aspect(self) -> float:
        """A pixel's height over its width."""
        for tag in (_PIXEL_SPACING, _ASPECT_RATIO):
            sides = parse_numbers(text_of(self.attributes, tag))
            if len(sides) == 2 and 0 < sides[1] / 16 <= sides[0] <= sides[1] * 16:
                return sides[0] / sides[1]
        return 1

    def full_range(self) -> Window:
        low, high = sorted(float(v) * self.slope for v in (self.values.min(), self.values.max()))
        return Window((low + high) / 2 + self.intercept, high - low or 1, "linear-exact")

    @property
    def has_own_contrast(self) -> bool:
        return bool(self.window or items_of(self.attributes, _VOI_LUT))

    def shown(self, window: Window | None = None) -> Frames:
        """In 8 bits: through `window`, else its own window or table, else its full range."""
        if self.values.ndim == 3:
            return self.values
        tables = items_of(self.attributes, _VOI_LUT)
        chosen = window or self.window or (None if tables else self.full_range())

        def grey(band: Frames) -> Frames:
            values = band * float(self.slope) + self.intercept
            if chosen:
                light = chosen.apply(values)
            else:
                table = _Table.read(tables[0], _LUT_DESCRIPTOR, _LUT_DATA)
                light = apply_voi(table.within(values), table.in_sequence(_VOI_LUT)) / table.peak
            return 1 - light if self.inverted else light

        return _as_bytes(self.values, grey)


def _number(attributes: Attributes, tag: int) -> float | None:
    return next(iter(parse_numbers(text_of(attributes, tag))), None)


def _by_bands(values: Frames, convert: Callable[[Frames], Frames]) -> Frames:
    """As floating point, a whole mammogram would take hundreds of megabytes."""
    tops = range(0, len(values), _BAND_ROWS)
    return np.concatenate([convert(values[top : top + _BAND_ROWS]) for top in tops])


def _as_bytes(values: Frames, to_fractions: Callable[[Frames], Frames]) -> Frames:
    return _by_bands(values, lambda b: np.rint(to_fractions(b).clip(0, 1) * 255).astype(np.uint8))


def _from_palette(values: Frames, attributes: Attributes) -> Frames:
    tags = [(_PALETTE_DESCRIPTOR + n, _PALETTE_DATA + n) for n in range(3)]
    tables, module = [_Table.read(attributes, *pair) for pair in tags], Dataset()
    if len({(table.first, len(table.entries)) for table in tables}) > 1:
        raise ConversionError("the three tables of its palette differ in range")
    for table, pair in zip(tables, tags, strict=True):
        table.add_to(module, *pair)
    peaks = [table.peak for table in tables]
    return _as_bytes(values, lambda band: apply_color_lut(tables[0].within(band), module) / peaks)
