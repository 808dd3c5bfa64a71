"""What turns the attributes of a preview into those of its quick look."""

import math
from collections import ChainMap

import numpy as np

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import (
    Attribute,
    Attributes,
    items_of,
    number_attribute,
    parse_numbers,
    sequence_attribute,
    text_attribute,
    text_of,
)
from transfer_syntax.preview.marks import (
    add_lossy_step,
    derivation_description,
    stated_bound,
)
from transfer_syntax.preview.quick_pixels import Coarsening
from transfer_syntax.uids import ENHANCED_CLASSES

_PIXEL_SPACING, _PIXEL_MEASURES, _PLANE_POSITION, _PLANE_ORIENTATION = tags.by_keyword(
    "PixelSpacing", "PixelMeasuresSequence", "PlanePositionSequence", "PlaneOrientationSequence"
)
_GEOMETRY_MACROS = (_PIXEL_MEASURES, _PLANE_POSITION, _PLANE_ORIENTATION)
# These name pixels by row and column, or by an exact value.
_UNTRUE_TAGS = (
    range(0x00181600, 0x00181625),  # display shutters
    range(0x00280104, 0x00280122),  # smallest, largest and padding values
    range(0x50000000, 0x51000000),  # curves
    range(0x60000000, 0x61000000),  # overlays
)
# A classic header is nearly as large as the pixels, and these optional sequences are most of it.
_OPTIONAL_TAGS = tags.by_keyword(
    "ReferencedStudySequence",
    "ReferencedPerformedProcedureStepSequence",
    "ReferencedPatientSequence",
    "ReferencedImageSequence",
    "ReferencedInstanceSequence",
    "ReferencedImageEvidenceSequence",
    "RelatedSeriesSequence",
    "DerivationCodeSequence",
    "ContributingEquipmentSequence",
    "ConversionSourceAttributesSequence",
    "SharedFunctionalGroupsSequence",
    "PerFrameFunctionalGroupsSequence",
)


def describe_quick_look(attributes: Attributes, coarsening: Coarsening) -> None:
    for tag in [tag for tag in attributes if any(tag in span for span in _UNTRUE_TAGS)]:
        del attributes[tag]
    pixel_format = coarsening.pixel_format
    attributes[tags.ROWS] = number_attribute(b"US", pixel_format.rows)
    attributes[tags.COLUMNS] = number_attribute(b"US", pixel_format.columns)
    attributes[tags.BITS_STORED] = number_attribute(b"US", pixel_format.bits_stored)
    attributes[tags.HIGH_BIT] = number_attribute(b"US", pixel_format.high_bit)
    _restate_bound(attributes, coarsening)
    if text_of(attributes, tags.SOP_CLASS_UID) in ENHANCED_CLASSES:
        _adapt_functional_groups(attributes, coarsening)
    else:
        _drop_optional(attributes)
    if position := _shifted_position(attributes, coarsening.reduction):
        attributes[tags.IMAGE_POSITION] = position
    _widen_spacing(attributes, coarsening.reduction)
    add_lossy_step(attributes, "ISO_14495_1", _nominal_ratio(coarsening))


def _restate_bound(holder: Attributes, coarsening: Coarsening) -> None:
    size = coarsening.reduction
    holder[tags.DERIVATION_DESCRIPTION] = derivation_description(
        stated_bound(holder) + coarsening.added_error,
        made=f"(quick look) at half the frame rate, NEAR {coarsening.near}",
        of=f"the {size} x {size} block means of " if size > 1 else "",
    )


def _drop_optional(attributes: Attributes) -> None:
    for tag in _OPTIONAL_TAGS:
        attributes.pop(tag, None)
    for source in items_of(attributes, tags.SOURCE_IMAGE_SEQUENCE):
        source.pop(tags.PURPOSE_OF_REFERENCE_CODE_SEQUENCE, None)


def _adapt_functional_groups(attributes: Attributes, coarsening: Coarsening) -> None:
    shared = next(iter(items_of(attributes, tags.SHARED_FUNCTIONAL_GROUPS)), {})
    frames = items_of(attributes, tags.PER_FRAME_FUNCTIONAL_GROUPS)
    for frame in frames:
        for derivation in items_of(frame, tags.DERIVATION_IMAGE_SEQUENCE):
            _restate_bound(derivation, coarsening)
    # The shift follows spacing and orientation: where those differ by frame, the position does.
    has_own_geometry = any(macro in frame for frame in frames for macro in _GEOMETRY_MACROS)
    if has_own_geometry and (common := shared.pop(_PLANE_POSITION, None)):
        for frame in frames:
            frame.setdefault(_PLANE_POSITION, common)
    for groups in frames if has_own_geometry else [shared]:
        macros = shared | groups
        items = [item for macro in _GEOMETRY_MACROS for item in items_of(macros, macro)]
        if position := _shifted_position(dict(ChainMap(*items)), coarsening.reduction):
            groups[_PLANE_POSITION] = sequence_attribute({tags.IMAGE_POSITION: position})
    for groups in (shared, *frames):
        for measures in items_of(groups, _PIXEL_MEASURES):
            _widen_spacing(measures, coarsening.reduction)


def _shifted_position(geometry: Attributes, reduction: int) -> Attribute | None:
    """The position names the centre of the first pixel, which is now that of a whole block."""
    position, cosines, spacing = (
        np.array(parse_numbers(text_of(geometry, tag)))
        for tag in (tags.IMAGE_POSITION, tags.IMAGE_ORIENTATION, _PIXEL_SPACING)
    )
    if reduction == 1 or (len(position), len(cosines), len(spacing)) != (3, 6, 2):
        return None
    between_rows, between_columns = spacing
    diagonal = cosines[:3] * between_columns + cosines[3:] * between_rows  # PS3.3 C.7.6.2.1.1
    return _decimals(*(position + diagonal * (reduction - 1) / 2))


def _widen_spacing(holder: Attributes, reduction: int) -> None:
    if reduction > 1 and (spacing := parse_numbers(text_of(holder, _PIXEL_SPACING))):
        holder[_PIXEL_SPACING] = _decimals(*(reduction * step for step in spacing))


def _nominal_ratio(coarsening: Coarsening) -> float:
    """From the pixels and bits that are given up, since a header is made without coding a frame."""
    bits = coarsening.pixel_format.bits_allocated
    return coarsening.reduction**2 * bits / max(1, bits - math.log2(2 * coarsening.near + 1))


def _decimals(*numbers: float) -> Attribute:
    return text_attribute(b"DS", "\\".join(f"{number:.9g}" for number in numbers))
