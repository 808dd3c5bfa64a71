"""Signs that frames at one place differ by how they were acquired or computed, not by time."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import parse_numbers
from transfer_syntax.grouping import vendors

TextLookup = Callable[[int], str]


class Doubt(IntEnum):
    """What a frame says of itself that speaks against time, weakest first."""

    NONE = 0
    BARE_PERCENTAGE = 1
    """Its cardiac phase is a percentage in a description that says nothing of the heart."""
    INVERSION = 2
    """Trigger times may be inversion times, as in Look-Locker. Perfusion is prepared alike."""
    SPIN_LABELLING = 3
    """Label and control may take turns unmarked, though not within one heartbeat."""
    TIMELESS = 4
    """Diffusion, a label or control image, spectroscopy, or a parameter map and its sources."""


_ACQUISITION_GROUP = 0x0018
# What moves with the clock, the heart or the injection. All else in MR's group is a parameter.
_INCIDENTAL_TAGS = frozenset(
    (
        0x00180000,  # group length
        *range(0x00181040, 0x0018104B),  # contrast bolus
        *range(0x00181060, 0x00181095),  # triggering and heart rate
        *range(0x00189337, 0x00189345),  # contrast bolus usage
        *tags.by_keyword(
            "ContrastBolusAgent",
            "ProtocolName",
            "ImagingFrequency",
            "TransmitterFrequency",
            "SAR",
            "dBdt",
            "B1rms",
            "SpecificAbsorptionRateValue",
            "GradientOutput",
            "OperatingMode",
            "ActualFrameDuration",
            "AcquisitionDuration",
            "FrameAcquisitionDateTime",
            "FrameAcquisitionDuration",
            "FrameReferenceDateTime",
            "CardiacRRIntervalSpecified",
            "CardiacCyclePosition",
            "RespiratoryCyclePosition",
            "FunctionalSettlingPhaseFramesPresent",
            "FunctionalSyncPulse",
            "SettlingPhaseFrame",
        ),
    )
)
# What the values measure. This tells parameter maps apart, in CT too.
_QUANTITY_TAGS = frozenset(tags.by_keyword("RescaleType", "LUTLabel", "LUTExplanation"))
_TYPE_TAGS = tags.by_keyword("ImageType", "FrameType", "AcquisitionContrast")
_NAME_TAGS = tags.by_keyword("SeriesDescription", "SequenceName", "PulseSequenceName")
_INVERSION_TIME_TAGS = tags.by_keyword("InversionTime", "InversionTimes")
_COMMENT_TAGS = tags.by_keyword("ImageComments", "FrameComments")
_B_VALUE, _ASL_CONTEXT, _ASL_CONTRAST, _SCANNING_SEQUENCE, _INVERSION_RECOVERY = tags.by_keyword(
    "DiffusionBValue",
    "ASLContext",
    "ArterialSpinLabelingContrast",
    "ScanningSequence",
    "InversionRecovery",
)


def _words(*patterns: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{'|'.join(patterns)})(?![a-z])", re.IGNORECASE)


_MAP = r"(?:[TR][12](?:rho|\*|[ _-]?star)?|B[01]|ECV|parameter)[ _-]?map(?:s|ping)?"
_TIMELESS_TYPES = _words(
    _MAP,
    "DIFFUSION|ADC|TRACEW|SPECTROSCOPY|METABOLITE|QUANTITY|PARAMETRIC",
    "R?CB[FV]|REL_?CB[FV]|MTT|TTP|T_TEST|Z_SCORE",
)
_TIMELESS_NAMES = _words(
    _MAP,
    "(?:sh)?MOLLI|SASHA|Look[ _-]?Locker|TI[ _-]?scout",
    r"DWI|DTI|IVIM|ep2d_diff|diffusion|ep_b\d+t?|CEST|CSI|MRSI?|spectro\w*",
)
_SPIN_LABELLING = _words("(?:p|c|pc)?ASL")
# Canon writes b-value and direction in the comments, and Siemens preparation times.
_NAMED_PARAMETER = _words(
    r"(?:b|b[ _-]?value|TI(?:eff)?|TE|TS|TSL|FA|T2[ _-]?prep\D{0,16})[ :=_]*\d+(?: ?ms)?",
    "label|control",
)


def is_parameter(tag: int, modality: str) -> bool:
    is_acquisition = tag >> 16 == _ACQUISITION_GROUP and tag not in _INCIDENTAL_TAGS
    return tag in _QUANTITY_TAGS or (is_acquisition and modality == "MR")


def parameters_of(values: Iterable[tuple[object, str]]) -> str:
    """Equal for frames that were acquired alike."""
    return fingerprint([(key, _rounded(value)) for key, value in values if value])


def unofficial_parameters(
    text: TextLookup, vendor: vendors.VendorValues
) -> Iterator[tuple[object, str]]:
    """Those that stand in comments and private elements."""
    for tag in _COMMENT_TAGS if text(tags.MODALITY) == "MR" else ():
        if _NAMED_PARAMETER.search(text(tag)):
            yield tag, text(tag)
    yield from ((key, vendor[key]) for key in vendors.PARAMETERS if key in vendor)
    yield vendors.GE_B_VALUE, vendor.get(vendors.GE_B_VALUE, "").partition("\\")[0]


def doubt_of(text: TextLookup, vendor: vendors.VendorValues) -> Doubt:
    types = "\\".join(map(text, _TYPE_TAGS))
    if text(tags.MODALITY) != "MR":
        return Doubt.TIMELESS if _TIMELESS_TYPES.search(types) else Doubt.NONE
    names = "\\".join(map(text, _NAME_TAGS))
    if (
        _TIMELESS_TYPES.search(types)
        or _TIMELESS_NAMES.search(names)
        or _any_positive(text(_B_VALUE), *(vendor.get(each, "") for each in vendors.B_VALUES))
        or text(_ASL_CONTEXT)
        or vendor.get(vendors.PHILIPS_LABEL_TYPE)
    ):
        return Doubt.TIMELESS
    if text(_ASL_CONTRAST) or _SPIN_LABELLING.search(f"{types}\\{names}"):
        return Doubt.SPIN_LABELLING
    philips_time = vendor.get(vendors.PHILIPS_INVERSION_TIME, "")
    is_inverted = (
        _any_positive(*map(text, _INVERSION_TIME_TAGS), philips_time)
        or "IR" in text(_SCANNING_SEQUENCE).split("\\")
        or text(_INVERSION_RECOVERY) == "YES"
        or vendor.get(vendors.PHILIPS_PREPULSE) == "INV"
    )
    return Doubt.INVERSION if is_inverted else Doubt.NONE


def fingerprint(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:32]


def _rounded(value: str) -> object:
    return [f"{number + 0.0:.4g}" for number in parse_numbers(value)] or value


def _any_positive(*values: str) -> bool:
    return any(number > 0 for value in values for number in parse_numbers(value))
