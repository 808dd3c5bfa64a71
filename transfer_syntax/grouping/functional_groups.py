"""The facts of each frame of an Enhanced object (PS3.3 C.7.6.16, C.7.6.17)."""

import struct
from collections.abc import Iterator
from functools import partial

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attribute, Attributes, items_of
from transfer_syntax.dataset.encoding import IMPLICIT, Buffer, Encoding
from transfer_syntax.dataset.parser import STORED_LIMITS, UNKNOWN_VRS, Parser
from transfer_syntax.dataset.vr import is_private
from transfer_syntax.grouping import vendors
from transfer_syntax.grouping.contrast import is_parameter, parameters_of
from transfer_syntax.grouping.frame_facts import FrameFacts, frame_facts

# A shared value is read once for each frame, so a long one would multiply.
_LONGEST_FACT = 256
_TIME_TAGS = tags.by_keyword(
    "TemporalPositionIndex",
    "TemporalPositionIdentifier",
    "TemporalPositionSequence",
    "TemporalPositionTimeOffset",
    "CardiacSynchronizationSequence",
    "NominalCardiacTriggerDelayTime",
    "ActualCardiacTriggerDelayTime",
    "NominalCardiacTriggerTimePriorToRPeak",
    "NominalPercentageOfCardiacPhase",
    "TriggerTime",
    "FrameAcquisitionDateTime",
    "FrameReferenceDateTime",
    "FrameAcquisitionNumber",
    "AcquisitionDateTime",
    "AcquisitionTime",
    "AcquisitionNumber",
)
_TAG = struct.Struct("<HH")


def pointed_tag(dimension: Attributes, pointer: int = tags.DIMENSION_INDEX_POINTER) -> int:
    value = dimension.get(pointer, Attribute(b"AT")).value
    group, element = _TAG.unpack(value) if len(value) == _TAG.size else (0, 0)
    return int(group << 16 | element)


def is_time_dimension(dimension: Attributes) -> bool:
    tag = pointed_tag(dimension)
    return tag in _TIME_TAGS or vendors.is_phase_number(tag)


def facts_of_frames(
    header: Buffer, end: int, encoding: Encoding, vendor: vendors.VendorValues
) -> list[FrameFacts]:
    """`vendor` has the private values that stand outside the functional groups."""
    tree: Attributes = {}
    _Parser(header, STORED_LIMITS).data_set(0, end, encoding, 0, tree)
    frames = items_of(tree, tags.PER_FRAME_FUNCTIONAL_GROUPS)
    shared_groups = next(iter(items_of(tree, tags.SHARED_FUNCTIONAL_GROUPS)), {})
    shared = tree | _flatten(shared_groups)
    modality = _short_text(tree.get(tags.MODALITY))
    top_level = {tag: attribute for tag, attribute in tree.items() if not attribute.items}
    common = (0, parameters_of(_parameters(top_level | shared_groups, modality)))
    is_time = [is_time_dimension(each) for each in items_of(tree, tags.DIMENSION_INDEX_SEQUENCE)]

    def facts_of(groups: Attributes) -> FrameFacts:
        own = _flatten(groups)

        def text(tag: int) -> str:
            return _short_text(own.get(tag) or shared.get(tag))

        parameters = [common, *_parameters(groups, modality)]
        indices = zip(text(tags.DIMENSION_INDEX_VALUES).split("\\"), is_time, strict=False)
        return frame_facts(text, parameters, vendor | _vendor_values(groups))._replace(
            other_dimensions="\\".join(index for index, timed in indices if not timed)
        )

    return list(map(facts_of, frames))


class _Parser(Parser):
    """Keeps few private elements: Philips writes more than a hundred for each frame."""

    def element(
        self,
        head: tuple[int, bytes, int, int],
        end: int,
        encoding: Encoding,
        depth: int,
        into: Attributes | None,
    ) -> int:
        tag, vr, length, start = head
        if depth == 1 and vendors.is_frame_macro(tag):
            if vr in UNKNOWN_VRS:  # no dictionary tells that it is a sequence
                head, encoding = (tag, b"SQ", length, start), IMPLICIT
        elif is_private(tag) and not vendors.may_be_read(tag):
            into = None
        return super().element(head, end, encoding, depth, into)


def _flatten(functional_groups: Attributes) -> Attributes:
    """The attributes of all the standard macros of one frame, side by side."""
    return {
        tag: attribute
        for macro_tag, macro in functional_groups.items()
        if not is_private(macro_tag)
        for item in macro.items[:1]
        for tag, attribute in item.items()
    }


def _parameters(attributes: Attributes, modality: str) -> Iterator[tuple[int, str]]:
    for tag, attribute in attributes.items():
        if not attribute.items:
            if is_parameter(tag, modality):
                yield tag, _short_text(attribute)
        elif not is_private(tag):
            for item in attribute.items:
                yield from _parameters(item, modality)


def _vendor_values(functional_groups: Attributes) -> vendors.VendorValues:
    """From Philips' own macro, or from among the attributes of a converted classic image."""
    values: vendors.VendorValues = {}
    for macro in functional_groups.values():
        for item in macro.items[:1]:
            values |= vendors.vendor_values(item, partial(_with_vr, item))
    return values


def _with_vr(item: Attributes, tag: int, vr: bytes) -> Attribute | None:
    found = item.get(tag)
    return found._replace(vr=vr) if found and found.vr == b"UN" else found


def _short_text(attribute: Attribute | None) -> str:
    return attribute.text() if attribute and len(attribute.value) <= _LONGEST_FACT else ""
