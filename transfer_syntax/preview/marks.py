"""What turns the attributes of an acquired image into those of its preview."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import (
    Attribute,
    Attributes,
    number_attribute,
    parse_integer,
    parse_numbers,
    sequence_attribute,
    text_attribute,
    text_of,
)
from transfer_syntax.dataset.charsets import decode_text
from transfer_syntax.dataset.scan import PREVIEW_DERIVATION_MARK, PREVIEW_SERIES_MARK
from transfer_syntax.errors import DatasetError

# Attributes that would be untrue of the preview.
_DROPPED_TAGS = tags.by_keyword(
    "InstanceCreationDate",
    "InstanceCreationTime",
    "InstanceCreatorUID",
    "ImagesInAcquisition",
    "NumberOfSeriesRelatedInstances",
    "SmallestImagePixelValue",
    "LargestImagePixelValue",
    "IconImageSequence",
    "MACParametersSequence",
)
# Each counts the phases or numbers one of them from 1, so halving and rounding up is right.
_PHASE_COUNT_TAGS = (
    tags.CARDIAC_NUMBER_OF_IMAGES,
    tags.NUMBER_OF_TEMPORAL_POSITIONS,
    tags.TEMPORAL_POSITION_IDENTIFIER,
)
_LONGEST_DESCRIPTION = 64
_LARGEST_COUNT = 2**31 - 1
_STATED_BOUND = re.compile(r"Error bound: (\d+) ")


class SourceFrame(NamedTuple):
    """An acquired frame that a preview frame is made from."""

    sop_class_uid: str
    sop_instance_uid: str
    frame: int


class Derivation(NamedTuple):
    """Where one preview frame comes from, and how far it can be from the first of its sources."""

    sources: tuple[SourceFrame, ...]
    bound: int


def mark_as_preview(attributes: Attributes, derivations: list[Derivation]) -> None:
    for tag in _DROPPED_TAGS:
        attributes.pop(tag, None)
    attributes[tags.IMAGE_TYPE] = as_derived(text_of(attributes, tags.IMAGE_TYPE))
    attributes[tags.LOSSY_IMAGE_COMPRESSION] = text_attribute(b"CS", "01")
    attributes[tags.SERIES_DESCRIPTION] = _series_description(attributes)
    bound = max(derivation.bound for derivation in derivations)
    sources = [source for derivation in derivations for source in derivation.sources]
    attributes |= derivation_attributes(bound, map(source_item, distinct_instances(sources)))
    halve_phase_counts(attributes, tags.TEMPORAL_POSITION_INDEX)


def as_derived(image_type: str) -> Attribute:
    return text_attribute(
        b"CS", "\\".join(["DERIVED", *(image_type.split("\\")[1:] or ["SECONDARY"])])
    )


def derivation_attributes(bound: int, source_items: Iterable[Attributes]) -> Attributes:
    return {
        tags.DERIVATION_DESCRIPTION: derivation_description(bound),
        tags.DERIVATION_CODE_SEQUENCE: _code("113040", "Lossy Compression"),
        tags.SOURCE_IMAGE_SEQUENCE: sequence_attribute(*source_items),
    }


def derivation_description(
    bound: int, made: str = "at half the frame rate", of: str = ""
) -> Attribute:
    return text_attribute(
        b"ST",
        f"{PREVIEW_DERIVATION_MARK} {made}. "
        f"Error bound: {bound} stored pixel values from {of}the first source frame.",
    )


def stated_bound(holder: Attributes) -> int:
    match = _STATED_BOUND.search(text_of(holder, tags.DERIVATION_DESCRIPTION))
    if match is None:
        raise DatasetError("this is no preview: it states no error bound")
    return int(match[1])


def add_lossy_step(attributes: Attributes, method: str, ratio: float) -> None:
    """Methods and ratios list the steps in their order (PS3.3 C.7.6.1.1.5)."""
    for tag, vr, value in (
        (tags.LOSSY_IMAGE_COMPRESSION_METHOD, b"CS", method),
        (tags.LOSSY_IMAGE_COMPRESSION_RATIO, b"DS", f"{ratio:.3g}"),
    ):
        earlier = text_of(attributes, tag)
        attributes[tag] = text_attribute(vr, f"{earlier}\\{value}" if earlier else value)


def distinct_instances(sources: Iterable[SourceFrame]) -> list[SourceFrame]:
    return list({source.sop_instance_uid: source for source in sources}.values())


def reference_item(source: SourceFrame) -> Attributes:
    return {
        tags.REFERENCED_SOP_CLASS_UID: text_attribute(b"UI", source.sop_class_uid),
        tags.REFERENCED_SOP_INSTANCE_UID: text_attribute(b"UI", source.sop_instance_uid),
    }


def source_item(source: SourceFrame) -> Attributes:
    purpose = _code("121322", "Source image for image processing operation")
    return reference_item(source) | {tags.PURPOSE_OF_REFERENCE_CODE_SEQUENCE: purpose}


def halve_phase_counts(attributes: Attributes, *others: int) -> None:
    for tag in (*_PHASE_COUNT_TAGS, *others):
        count = parse_integer(text_of(attributes, tag))
        if 1 < count <= _LARGEST_COUNT:
            half, is_binary = (count + 1) // 2, attributes[tag].vr == b"UL"
            attributes[tag] = (
                number_attribute(b"UL", half) if is_binary else text_attribute(b"IS", str(half))
            )
    for interval in parse_numbers(text_of(attributes, tags.TEMPORAL_RESOLUTION))[:1]:
        attributes[tags.TEMPORAL_RESOLUTION] = text_attribute(b"DS", f"{2 * interval:.8g}")


def _code(value: str, meaning: str) -> Attribute:
    return sequence_attribute(
        {
            tags.CODE_VALUE: text_attribute(b"SH", value),
            tags.CODING_SCHEME_DESIGNATOR: text_attribute(b"SH", "DCM"),
            tags.CODE_MEANING: text_attribute(b"LO", meaning),
        }
    )


def _series_description(attributes: Attributes) -> Attribute:
    """The mark, then as much of the source's description as fits, in its own character set."""
    own = attributes.get(tags.SERIES_DESCRIPTION, Attribute(b"LO")).value.strip(b" \0")
    marked = PREVIEW_SERIES_MARK.encode() + (b": " + own if own else b"")
    if len(marked) > _LONGEST_DESCRIPTION:
        # Cut neither inside a character nor while an escape sequence is in force.
        marked = marked[:_LONGEST_DESCRIPTION].partition(b"\x1b")[0].rstrip(b": ")
        character_set = text_of(attributes, tags.SPECIFIC_CHARACTER_SET)
        while decode_text(marked, character_set).endswith("\N{REPLACEMENT CHARACTER}"):
            marked = marked[:-1]
    return Attribute(b"LO", marked)
