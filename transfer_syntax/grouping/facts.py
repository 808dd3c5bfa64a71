"""What grouping needs to know about an instance."""

import sys
from dataclasses import dataclass

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.encoding import Buffer, encoding_of
from transfer_syntax.dataset.parser import STORED_LIMITS
from transfer_syntax.dataset.scan import Scan, scan
from transfer_syntax.errors import DatasetError, LimitError
from transfer_syntax.grouping.contrast import is_parameter
from transfer_syntax.grouping.frame_facts import UNKNOWN_FRAME, FrameFacts, frame_facts
from transfer_syntax.grouping.functional_groups import facts_of_frames
from transfer_syntax.grouping.vendors import vendor_values
from transfer_syntax.jpeg.pixel_data import rebuild_obstacle
from transfer_syntax.pixel_format import (
    MAX_GROUP_PIXELS,
    PACKABLE_SYNTAXES,
    PixelLayout,
    pixel_layout,
)
from transfer_syntax.records import InstanceRecord
from transfer_syntax.uids import CLASSIC_CLASSES, ENHANCED_CLASSES


@dataclass(frozen=True, slots=True)
class Facts:
    """What `group` needs to know about one instance."""

    record: InstanceRecord
    layout: PixelLayout | None = None
    """None where the codec cannot take the instance."""
    frames: tuple[FrameFacts, ...] = ()
    previewable: bool = False
    owner: tuple[str, str] = ("", "")
    """Patient ID and Study Instance UID."""
    series: tuple[int, str] = (0, "")
    """Series Number and Series Instance UID."""
    series_description: str = ""
    instance_number: int = 0


def read_facts(record: InstanceRecord, header: Buffer) -> Facts:
    """From a whole data set or from `Pack.header`. An odd instance is marked, never refused.

    Of a whole data set that is compressed, each frame is decoded and coded again.
    """
    if record.transfer_syntax_uid not in PACKABLE_SYNTAXES:
        return Facts(record)
    try:
        found = scan(header, record.transfer_syntax_uid, STORED_LIMITS)
        layout = pixel_layout(record, found, header)
        if layout is None:
            return Facts(record)
        if layout.encapsulated and len(header) == record.size and rebuild_obstacle(header, layout):
            return Facts(record)
        frames = _read_frames(record, header, found, layout)
    except DatasetError:
        return Facts(record)
    has_preview_class = record.sop_class_uid in ENHANCED_CLASSES or (
        record.sop_class_uid in CLASSIC_CLASSES and layout.frame_count == 1
    )
    return Facts(
        record,
        layout,
        tuple(map(_interned, frames)) or (UNKNOWN_FRAME,) * layout.frame_count,
        previewable=has_preview_class
        and bool(frames)
        and 2 * layout.pixel_format.frame_pixels <= MAX_GROUP_PIXELS,
        owner=owner_of(found),
        series=(found.integer(tags.SERIES_NUMBER), found.text(tags.SERIES_INSTANCE_UID)),
        series_description=found.text(tags.SERIES_DESCRIPTION),
        instance_number=found.integer(tags.INSTANCE_NUMBER),
    )


def owner_of(header: Scan) -> tuple[str, str]:
    return header.text(tags.PATIENT_ID), header.text(tags.STUDY_INSTANCE_UID)


def _read_frames(
    record: InstanceRecord, header: Buffer, found: Scan, layout: PixelLayout
) -> list[FrameFacts]:
    """One entry for each frame, or none where the instance does not describe them all."""
    vendor = vendor_values(found.values, found.attribute)
    if record.sop_class_uid not in ENHANCED_CLASSES:
        modality = found.text(tags.MODALITY)
        parameters = [(tag, found.text(tag)) for tag in found.values if is_parameter(tag, modality)]
        return [frame_facts(found.text, parameters, vendor)] if layout.frame_count == 1 else []
    assert found.pixels is not None
    encoding = encoding_of(header, record.transfer_syntax_uid)
    try:
        frames = facts_of_frames(header, found.pixels.element_start, encoding, vendor)
    except LimitError:
        return []
    return frames if len(frames) == layout.frame_count else []


def _interned(frame: FrameFacts) -> FrameFacts:
    """These texts are equal throughout a series: one copy serves it all, in a pickle too."""
    return frame._replace(kind=sys.intern(frame.kind), parameters=sys.intern(frame.parameters))
