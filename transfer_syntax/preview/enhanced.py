"""What a preview of an Enhanced CT or MR object needs beyond the marks of any preview."""

from collections.abc import Mapping

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import (
    Attribute,
    Attributes,
    items_of,
    sequence_attribute,
    text_attribute,
    text_of,
)
from transfer_syntax.errors import require
from transfer_syntax.preview.dimensions import renumber
from transfer_syntax.preview.marks import (
    Derivation,
    add_lossy_step,
    as_derived,
    derivation_attributes,
    distinct_instances,
    halve_phase_counts,
    reference_item,
    source_item,
)

_DROPPED_TAGS = tags.by_keyword(
    # These speak of frames by number, or tie the object to others as a concatenation.
    "SOPInstanceUIDOfConcatenationSource",
    "ConcatenationUID",
    "InConcatenationNumber",
    "InConcatenationTotalNumber",
    "ConcatenationFrameOffsetNumber",
    "RepresentativeFrameNumber",
    "FrameNumbersOfInterest",
    "FrameOfInterestDescription",
    "FrameOfInterestType",
    # A derived image need not have these, and dciodvfy holds that it must not.
    "CardiacRRIntervalSpecified",
    "IntervalsAcquired",
    "IntervalsRejected",
    "BulkMotionCompensationTechnique",
    "BulkMotionSignalSource",
    # The same goes for the whole MR Pulse Sequence module (PS3.3 C.8.13.4).
    "PulseSequenceName",
    "MRAcquisitionType",
    "EchoPulseSequence",
    "MultipleSpinEcho",
    "MultiPlanarExcitation",
    "PhaseContrast",
    "VelocityEncodingAcquisitionSequence",
    "TimeOfFlightContrast",
    "ArterialSpinLabelingContrast",
    "SteadyStatePulseSequence",
    "EchoPlanarPulseSequence",
    "SaturationRecovery",
    "SpectrallySelectedSuppression",
    "OversamplingPhase",
    "GeometryOfKSpaceTraversal",
    "RectilinearPhaseEncodeReordering",
    "SegmentedKSpaceTraversal",
    "CoverageOfKSpace",
    "NumberOfKSpaceTrajectories",
)


def adapt_functional_groups(
    attributes: Attributes, derivations: list[Derivation], series_of: Mapping[str, str]
) -> None:
    """Keep the first frame of each pair. `series_of` maps each source instance to its series."""
    per_frame = items_of(attributes, tags.PER_FRAME_FUNCTIONAL_GROUPS)
    require(derivations[-1].sources[0].frame < len(per_frame), "a frame has no functional groups")
    kept = [per_frame[derivation.sources[0].frame] for derivation in derivations]
    for groups in (*items_of(attributes, tags.SHARED_FUNCTIONAL_GROUPS), *kept):
        _mark_macros(groups)
    for groups, derivation in zip(kept, derivations, strict=True):
        groups[tags.DERIVATION_IMAGE_SEQUENCE] = _derivation_image(derivation)
    pairs = (derivation.sources for derivation in derivations if len(derivation.sources) == 2)
    is_one_phase = all(first.sop_instance_uid != second.sop_instance_uid for first, second in pairs)
    renumber(attributes, kept, is_one_phase=is_one_phase)
    for tag in _DROPPED_TAGS:
        attributes.pop(tag, None)
    attributes[tags.PER_FRAME_FUNCTIONAL_GROUPS] = sequence_attribute(*kept)
    attributes[tags.NUMBER_OF_FRAMES] = text_attribute(b"IS", str(len(kept)))
    attributes[tags.SOURCE_IMAGE_EVIDENCE_SEQUENCE] = _evidence(attributes, derivations, series_of)
    # Both are required once the image is lossy. The ratio is that of the frames.
    add_lossy_step(attributes, "GMCTF_PREVIEW", 2)


def _mark_macros(functional_groups: Attributes) -> None:
    functional_groups.pop(tags.DERIVATION_IMAGE_SEQUENCE, None)
    for macro in functional_groups.values():
        for item in macro.items:
            halve_phase_counts(item)
            if tags.FRAME_TYPE in item:
                item[tags.FRAME_TYPE] = as_derived(text_of(item, tags.FRAME_TYPE))


def _derivation_image(derivation: Derivation) -> Attribute:
    items = [
        source_item(source)
        | {tags.REFERENCED_FRAME_NUMBER: text_attribute(b"IS", str(source.frame + 1))}
        for source in derivation.sources
    ]
    return sequence_attribute(derivation_attributes(derivation.bound, items))


def _evidence(
    attributes: Attributes, derivations: list[Derivation], series_of: Mapping[str, str]
) -> Attribute:
    sources = distinct_instances(source for one in derivations for source in one.sources)
    series_items = [
        {
            tags.SERIES_INSTANCE_UID: text_attribute(b"UI", series),
            tags.REFERENCED_SOP_SEQUENCE: sequence_attribute(
                *(
                    reference_item(one)
                    for one in sources
                    if series_of[one.sop_instance_uid] == series
                )
            ),
        }
        for series in sorted(set(series_of.values()))
    ]
    study = text_attribute(b"UI", text_of(attributes, tags.STUDY_INSTANCE_UID))
    series = sequence_attribute(*series_items)
    return sequence_attribute(
        {tags.STUDY_INSTANCE_UID: study, tags.REFERENCED_SERIES_SEQUENCE: series}
    )
