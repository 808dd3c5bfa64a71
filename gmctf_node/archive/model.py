"""The values that callers of the archive pass in and get back."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import NamedTuple

MICROSECONDS = 1_000_000
_JPEG_LS_NEAR_LOSSLESS = "1.2.840.10008.1.2.4.81"


def now() -> int:
    """Microseconds since 1970, as every time in the index and in the files."""
    return time.time_ns() // 1000


@dataclass(frozen=True)
class Caller:
    """Who is asking, for the audit log and the forwarding rules."""

    name: str  # AE title, HTTP user or account
    address: str
    protocol: str  # "dicom", "http" or "command"


class View(StrEnum):
    """Which images a caller sees. Each view has an AE title and a DICOMweb root of its own."""

    ORIGINAL = "original"
    PREVIEW = "preview"  # half the frame rate
    QUICK = "quick"  # the preview's frames, smaller and near-lossless


class Level(IntEnum):
    PATIENT = 0
    STUDY = 1
    SERIES = 2
    IMAGE = 3


Key = str | tuple[str, ...]
"""A value to match, or several of which any may match."""


@dataclass(frozen=True)
class Query:
    """`keys` maps DICOM keywords to values as text; an empty value only asks for the attribute.

    A key inside a sequence is dotted: "ProcedureCodeSequence.CodeValue". "PatientKey" asks for
    the text that tells patients apart, as in `StoredInstance`.
    """

    level: Level
    keys: Mapping[str, Key]
    limit: int | None = None
    offset: int = 0


Item = dict[str, str]
Match = dict[str, str | list[Item]]


class Outcome(StrEnum):
    STORED = "stored"
    DUPLICATE = "duplicate"  # the same values are held already, and were found intact
    REPAIRED = "repaired"  # they replace a damaged copy
    CONFLICT = "conflict"  # stored, and other content is held under the same UID


@dataclass(frozen=True)
class Receipt:
    outcome: Outcome
    study_instance_uid: str
    series_instance_uid: str
    sop_class_uid: str
    sop_instance_uid: str


class FileKind(StrEnum):
    SPOOL = "spool"  # one instance as received, waiting to be packed
    WHOLE = "whole"  # one instance that the codec cannot take
    PACK = "pack"
    UNREADABLE = "unreadable"  # found on disk, but what it holds cannot be told; never removed
    DISCARDED = "discarded"  # no longer used; the row goes once the file is gone


class Change(NamedTuple):
    """What one correction does to an instance."""

    time: int
    values: tuple[tuple[str, str], ...]  # keyword and new value


@dataclass(frozen=True, slots=True)
class StoredInstance:
    """An original, a preview or a quick look, and where it lay when it was looked up."""

    id: int
    study_instance_uid: str
    series_instance_uid: str
    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax_uid: str
    digest: str  # SHA-256 of the data set; empty for a preview
    size: int  # of the data set; 0 for a preview
    received_at: int
    served: bool  # False: kept aside, because other content is served under its UID
    file_id: int
    file_kind: str
    path: str  # within the data directory
    member: int  # position among the pack's members, or among its previews
    damage: str | None = field(default=None, compare=False)  # as last found in its file
    patient_key: str = field(default="", compare=False)  # two patients may share a study UID
    # How its encoding contradicts its transfer syntax; None if that has not been examined.
    mislabelled: str | None = field(default=None, compare=False)
    bound: int | None = field(default=None, compare=False)  # a preview's error bound
    correction: tuple[Change, ...] | None = field(default=None, compare=False)

    @property
    def is_preview(self) -> bool:
        """A quick look is one too."""
        return not self.digest

    @property
    def is_quick_look(self) -> bool:
        return self.is_preview and self.transfer_syntax_uid == _JPEG_LS_NEAR_LOSSLESS


class Custody(StrEnum):
    """What the archive can promise for an instance, having just read it."""

    INTACT = "intact"
    UNKNOWN = "unknown"
    OTHER_CLASS = "other class"
    DAMAGED = "damaged"
