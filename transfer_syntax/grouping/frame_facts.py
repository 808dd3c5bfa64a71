"""What one frame shows, where and when, as each kind of scanner records it."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from enum import IntEnum
from typing import NamedTuple

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import parse_integer, parse_numbers
from transfer_syntax.grouping import vendors
from transfer_syntax.grouping.contrast import (
    Doubt,
    TextLookup,
    doubt_of,
    parameters_of,
    unofficial_parameters,
)

# Frames that differ in one of these are not one loop, though each kind may be one.
_KIND_TEXT_TAGS = tags.by_keyword(
    "ImageType",
    "FrameType",
    "ComplexImageComponent",
    "AcquisitionContrast",
    "SequenceName",
    "ConvolutionKernel",
    "StackID",
)
_KIND_NUMBER_TAGS = tags.by_keyword(
    "SliceThickness",
    "KVP",
    "EchoTime",
    "EchoNumbers",
    "EffectiveEchoTime",
    "VelocityEncodingDirection",
    "VelocityEncodingMaximumValue",
    "MonoenergeticEnergyEquivalent",
    "PixelSpacing",
)
_NUMBER = r"(-?\d{1,6}(?:\.\d{1,6})?)"
_ANY_NUMBER = re.compile(_NUMBER)
_SIEMENS_PHASE = re.compile(rf"^TP{_NUMBER}(?:PC|MS)")
_PERCENTAGE = re.compile(r"(\d{1,3}(?:\.\d{1,6})?) ?%")
# The dose and the strength of an iterative reconstruction are named in percent too.
_STRENGTH = re.compile(
    r"(?:ASIR(?:-?V)?|dose|blend)[ _:=-]{0,3}\d{1,3} ?%"
    r"|\d{1,3} ?% ?(?:ASIR|dose|blend)(?![ _:=V-]*\d)",
    re.IGNORECASE,
)
_CARDIAC = re.compile(r"cardi|coro|cor ?cta|ccta|heart|diast|syst|gated|ecg|r-r", re.IGNORECASE)
_TIME = re.compile(r"(\d\d):?(\d\d)?:?(\d\d(?:\.\d{1,6})?)?")
_DATE_LENGTH = 8
_LARGEST_COORDINATE = 1e9


class Clock(IntEnum):
    """The attributes that can order frames in time, best first."""

    CARDIAC_PHASE = 0
    TRIGGER_TIME = 1
    TEMPORAL_POSITION = 2
    ACQUISITION_TIME = 3


class FrameFacts(NamedTuple):
    """What decides which loop a frame belongs to, and its turn there."""

    kind: str
    place: tuple[float, ...]
    """Position (3) and orientation (6), or empty."""
    times: tuple[float | None, ...]
    """One for each `Clock`. Trigger time is in milliseconds, acquisition time in seconds."""
    acquisition: int
    parameters: str = ""
    """Equal for frames that were acquired alike."""
    other_dimensions: str = ""
    """Its index in each dimension of an Enhanced object that is not time."""
    doubt: Doubt = Doubt.NONE


UNKNOWN_FRAME = FrameFacts("", (), (None,) * len(Clock), 0)


def frame_facts(
    text: TextLookup, parameters: Iterable[tuple[int, str]], vendor: vendors.VendorValues
) -> FrameFacts:
    numbers = [f"{x:.4g}" for tag in _KIND_NUMBER_TAGS for x in parse_numbers(text(tag)) or (0,)]
    phase = _first_number(text, tags.NOMINAL_PERCENTAGE_OF_CARDIAC_PHASE)
    doubt = doubt_of(text, vendor)
    if phase is None and text(tags.MODALITY) == "CT":
        phase = _vendor_phase(text, vendor)
        if phase is None and (phase := _described_phase(text)) is not None:
            is_cardiac = _CARDIAC.search(text(tags.SERIES_DESCRIPTION))
            doubt = doubt if is_cardiac else max(doubt, Doubt.BARE_PERCENTAGE)
    times = (
        phase,
        _first_number(text, tags.NOMINAL_CARDIAC_TRIGGER_DELAY_TIME, tags.TRIGGER_TIME),
        _first_number(text, tags.TEMPORAL_POSITION_INDEX, tags.TEMPORAL_POSITION_IDENTIFIER),
        _acquisition_time(text),
    )
    return FrameFacts(
        kind="|".join(
            [*map(text, _KIND_TEXT_TAGS), *numbers, vendor.get(vendors.GE_IMAGE_KIND, "")]
        ),
        place=_place(text),
        times=times,
        acquisition=parse_integer(text(tags.ACQUISITION_NUMBER)),
        parameters=parameters_of([*parameters, *unofficial_parameters(text, vendor)]),
        doubt=doubt,
    )


def _vendor_phase(text: TextLookup, vendor: vendors.VendorValues) -> float | None:
    """The cardiac phase of a CT image, in percent or milliseconds."""
    matches = (
        _SIEMENS_PHASE.search(text(tags.SCAN_OPTIONS)),
        *(_ANY_NUMBER.search(vendor.get(element, "")) for element in vendors.CT_PHASES),
    )
    return next((float(match[1]) for match in matches if match), None)


def _described_phase(text: TextLookup) -> float | None:
    """What is left after an anonymiser has dropped the private elements."""
    match = _PERCENTAGE.search(_STRENGTH.sub("", text(tags.SERIES_DESCRIPTION)))
    return float(match[1]) if match else None


def _place(text: TextLookup) -> tuple[float, ...]:
    position = parse_numbers(text(tags.IMAGE_POSITION))
    orientation = parse_numbers(text(tags.IMAGE_ORIENTATION))
    place = position + orientation
    complete = (len(position), len(orientation)) == (3, 6)
    return place if complete and max(map(abs, place)) < _LARGEST_COORDINATE else ()


def _first_number(text: TextLookup, *candidates: int) -> float | None:
    return next((number for tag in candidates for number in parse_numbers(text(tag))), None)


def _acquisition_time(text: TextLookup) -> float | None:
    moment = text(tags.FRAME_ACQUISITION_DATE_TIME) or text(tags.ACQUISITION_DATE_TIME)
    match = _TIME.match(moment[_DATE_LENGTH:] or text(tags.ACQUISITION_TIME))
    if match is None:
        return None
    days = 0
    with suppress(ValueError):  # anonymisers leave dates such as 20120000
        days = date.fromisoformat(moment[:_DATE_LENGTH] or text(tags.ACQUISITION_DATE)).toordinal()
    hours, minutes, seconds = (float(part or 0) for part in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
