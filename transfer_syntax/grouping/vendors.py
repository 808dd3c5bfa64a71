"""The private elements in which scanners record what standard attributes would."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from transfer_syntax.dataset.attributes import Attribute
from transfer_syntax.dataset.vr import PRIVATE_BLOCKS, is_private


class PrivateElement(NamedTuple):
    """Element (`group`,xx`offset`) of the block that `creator` reserved."""

    group: int
    creator: str
    offset: int
    vr: bytes


VendorValues = dict[PrivateElement, str]

CT_PHASES = (
    PrivateElement(0x0045, "GEMS_HELIOS_01", 0x33, b"CS"),
    PrivateElement(0x01F1, "ELSCINT1", 0x41, b"LO"),
    PrivateElement(0x7005, "TOSHIBA_MEC_CT3", 0x04, b"SH"),
)
GE_IMAGE_KIND = PrivateElement(0x0043, "GEMS_PARM_01", 0x2F, b"SS")  # magnitude, phase, ...
GE_B_VALUE = PrivateElement(0x0043, "GEMS_PARM_01", 0x39, b"IS")  # only in diffusion, and first
B_VALUES = (
    PrivateElement(0x0019, "SIEMENS MR HEADER", 0x0C, b"IS"),
    PrivateElement(0x2001, "PHILIPS IMAGING DD 001", 0x03, b"FL"),
    PrivateElement(0x0065, "IMAGE PRIVATE HEADER", 0x09, b"FD"),  # United Imaging
)
PHILIPS_INVERSION_TIME = PrivateElement(0x2005, "PHILIPS MR IMAGING DD 006", 0x72, b"FL")
PHILIPS_PREPULSE = PrivateElement(0x2001, "PHILIPS IMAGING DD 001", 0x1C, b"CS")
PHILIPS_LABEL_TYPE = PrivateElement(0x2005, "PHILIPS MR IMAGING DD 005", 0x29, b"CS")
PARAMETERS = (
    *B_VALUES,
    PHILIPS_INVERSION_TIME,
    # Diffusion directions.
    *(PrivateElement(0x0019, "GEMS_ACQU_01", offset, b"DS") for offset in (0xBB, 0xBC, 0xBD)),
    *(PrivateElement(0x2005, "PHILIPS MR IMAGING DD 001", n, b"FL") for n in (0xB0, 0xB1, 0xB2)),
    PrivateElement(0x0019, "SIEMENS MR HEADER", 0x0E, b"FD"),
    # Philips' chemical shift, prepulse delay, and numbers of the b-value and direction.
    *(PrivateElement(0x2001, "PHILIPS IMAGING DD 001", n, b"FL") for n in (0x01, 0x09, 0x1B)),
    *(PrivateElement(0x2005, "PHILIPS MR IMAGING DD 005", n, b"IS") for n in (0x12, 0x13)),
)

_ELEMENTS = (
    *CT_PHASES,
    *PARAMETERS,
    GE_IMAGE_KIND,
    GE_B_VALUE,
    PHILIPS_PREPULSE,
    PHILIPS_LABEL_TYPE,
)
_PLACES = {(element.group, element.offset) for element in _ELEMENTS}
_PHILIPS_FRAME_MACRO = 0x2005, 0x0F
_PHILIPS_PHASE_NUMBER = 0x2001, 0x08


def vendor_values(
    present: Iterable[int], attribute: Callable[[int, bytes], Attribute | None]
) -> VendorValues:
    """`attribute` takes a tag, and the VR to assume where the data set states none."""

    def text(tag: int, vr: bytes) -> str:
        found = attribute(tag, vr)
        return found.text() if found else ""

    blocks = {
        (tag >> 16, text(tag, b"LO").upper()): tag & 0xFF for tag in present if _reserves(tag)
    }
    return {
        element: text(element.group << 16 | block << 8 | element.offset, element.vr)
        for element in (_ELEMENTS if blocks else ())
        if (block := blocks.get((element.group, element.creator)))
    }


def may_be_read(tag: int) -> bool:
    """Whether `vendor_values` could ask for this private element."""
    return _reserves(tag) or _place(tag) in _PLACES


def is_frame_macro(tag: int) -> bool:
    """Whether this can be the functional group in which Philips describes a frame."""
    return _place(tag) == _PHILIPS_FRAME_MACRO


def is_phase_number(tag: int) -> bool:
    return _place(tag) == _PHILIPS_PHASE_NUMBER


def _reserves(tag: int) -> bool:
    return is_private(tag) and tag & 0xFFFF in PRIVATE_BLOCKS


def _place(tag: int) -> tuple[int, int]:
    return tag >> 16, tag & 0xFF
