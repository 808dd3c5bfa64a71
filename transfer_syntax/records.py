"""What is known about a stored instance without reading it."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class InstanceRecord:
    """An instance as it was stored. Packs keep these whole, so an index can be rebuilt."""

    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax_uid: str
    digest: str
    """SHA-256 of the data set's bytes, in hexadecimal."""
    size: int
    """The number of those bytes."""
    received_at: int
    """Microseconds since 1970."""
    received_digest: str
    """The digest on arrival. It differs only where a compressed instance was unpacked."""


@dataclass(frozen=True)
class InstanceFile:
    """Where an instance lies: its data set is `record.size` bytes of `path` from `offset`."""

    record: InstanceRecord
    path: Path
    offset: int


@dataclass(frozen=True)
class PreviewRecord:
    """A preview instance that a pack can make."""

    sop_class_uid: str
    sop_instance_uid: str
    series_instance_uid: str
    source: int
    """The index of the member whose place it takes."""
    frame_count: int = 1
    bound: int = 0
    """The error bound that it states."""
