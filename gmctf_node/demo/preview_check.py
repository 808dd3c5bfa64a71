"""Hold a retrieved preview against the frames it names, with pydicom alone, as a viewer could."""

import io
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset, dcmread
from pydicom.uid import ExplicitVRLittleEndian

from gmctf_node.demo.sources import DicomFile
from transfer_syntax import file_header


class PreviewCheck(NamedTuple):
    frames: int
    worst_error: int
    bound: int  # as the preview states it


def check_preview(data: bytes, source_of: Callable[[str], DicomFile]) -> PreviewCheck:
    preview = _parsed(data, ExplicitVRLittleEndian)
    stated = re.search(r"Error bound: (\d+)", preview.DerivationDescription)
    assert stated is not None
    frames = _frames(preview)
    sources: dict[str, NDArray[Any]] = {}
    worst_error = 0
    for frame, reference in zip(frames, _first_sources(preview), strict=True):
        if (uid := reference.ReferencedSOPInstanceUID) not in sources:
            source = source_of(uid)
            sources[uid] = _frames(_parsed(source.data_set(), source.transfer_syntax_uid))
        number = int(np.ravel(reference.get("ReferencedFrameNumber", 1))[0])
        error = np.abs(frame.astype(int) - sources[uid][number - 1]).max()
        worst_error = max(worst_error, int(error))
    return PreviewCheck(len(frames), worst_error, int(stated[1]))


def _parsed(data: bytes, syntax: str) -> Dataset:
    return dcmread(io.BytesIO(file_header("1", "1", syntax) + data))


def _frames(dataset: Dataset) -> NDArray[Any]:
    return dataset.pixel_array.reshape(-1, dataset.Rows, dataset.Columns)


def _first_sources(preview: Dataset) -> list[Dataset]:
    groups = preview.get("PerFrameFunctionalGroupsSequence", [])
    owners = [item for group in groups for item in group.get("DerivationImageSequence", [])]
    return [owner.SourceImageSequence[0] for owner in owners or [preview]]
