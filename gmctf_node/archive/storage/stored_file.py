"""Open the archive's files and say what they hold. Runs in the node and in its workers."""

from dataclasses import dataclass
from pathlib import Path

from pydicom.uid import ExplicitVRLittleEndian

from gmctf_node.archive.errors import (
    DamagedError,
    MalformedError,
    MismatchError,
    PreviewRefusedError,
    TooLargeError,
)
from gmctf_node.archive.index.attributes import Description, describe
from gmctf_node.archive.storage import faults, instance_file
from transfer_syntax import (
    PACK_SOP_CLASS_UID,
    DatasetError,
    InstanceRecord,
    LimitError,
    Pack,
    PackError,
    ScanLimits,
    read_file_header,
    scan,
)
from transfer_syntax.dataset.encoding import Buffer

# What was accepted must stay readable when the settings' limits are lowered.
STORED_LIMITS = ScanLimits(max_nesting=128, max_inflated_size=2**62)


@dataclass(frozen=True)
class Member:
    """One instance in a file."""

    record: InstanceRecord
    description: Description


@dataclass(frozen=True)
class Contents:
    """What a file holds: all that the index needs to list it."""

    members: list[Member]
    previews: list[Description]
    profile: str | None  # None for a file that is not a pack
    size: int
    damage: str | None = None

    @property
    def received_at(self) -> int:
        return max(member.record.received_at for member in self.members)


def describe_original(data: Buffer, record: InstanceRecord, limits: ScanLimits) -> Description:
    """Check a data set that claims to be the original that `record` names."""
    try:
        scanned = scan(data, record.transfer_syntax_uid, limits)
    except LimitError as error:
        raise TooLargeError(str(error)) from None
    except DatasetError as error:
        raise MalformedError(str(error)) from None
    if scanned.is_preview:
        raise PreviewRefusedError("this is a preview made by gmctf-node, not an original")
    description = describe(scanned)
    for keyword, announced in (
        ("SOPClassUID", record.sop_class_uid),
        ("SOPInstanceUID", record.sop_instance_uid),
    ):
        if description.values[keyword] != announced:
            raise MismatchError(f"the data set's {keyword} is not the one it was announced with")
    return description


def of_pack(pack: Pack, limits: ScanLimits, damage: str | None = None) -> Contents:
    members = [
        Member(record, describe_original(pack.header(index), record, limits))
        for index, record in enumerate(pack.members)
    ]
    previews = [
        describe(scan(pack.preview_header(index), ExplicitVRLittleEndian, limits))
        for index in range(0 if damage else pack.preview_count)
    ]
    return Contents(members, previews, pack.profile, pack.size, damage)


def of_file(path: Path) -> Contents:
    """As much as can be told of a file that the index does not know, even of a damaged one."""
    is_pack = _is_pack(path)
    try:
        damage = None
        check(path, is_pack, deep=False)
    except DamagedError as error:
        damage = str(error)
    return _described(path, is_pack, damage)


def headers_of(path: Path) -> Contents:
    """Quick, since the pixels are not read. So it does not show that the file is sound."""
    return _described(path, _is_pack(path), None)


def _described(path: Path, is_pack: bool, damage: str | None) -> Contents:
    with faults.reading(path):
        if is_pack:
            with Pack.open(path) as pack:
                return of_pack(pack, STORED_LIMITS, damage)
        with path.open("rb") as file:
            located = instance_file.locate(file, path)
            data = instance_file.span(file.fileno(), located.offset)
            member = Member(located.record, describe_original(data, located.record, STORED_LIMITS))
        return Contents([member], [], None, located.offset + len(data), damage)


def of_received_pack(path: Path, uid: str, limits: ScanLimits, max_size: int) -> Contents:
    """Trust nothing: every instance is decoded and compared with its digest."""
    with faults.reading(path):
        try:
            with Pack.open(path) as pack:
                if pack.uid != uid:
                    raise MismatchError("the pack's UID is not the one it was announced with")
                if max(pack.native_size, sum(each.size for each in pack.members)) > max_size:
                    raise TooLargeError("unpacked, the pack is larger than limits.object_mib")
                pack.check(deep=True)
                return of_pack(pack, limits)
        except PackError as error:
            raise MalformedError(f"the pack is unsound: {error}") from None


def check(path: Path, is_pack: bool, deep: bool) -> list[str]:
    """Read all of a file against its checksums; returns the digests of the instances in it."""
    with faults.reading(path):
        if not is_pack:
            return [instance_file.check(path).record.digest]
        with Pack.open(path) as pack:
            pack.check(deep=deep)
            return [record.digest for record in pack.members]


def _is_pack(path: Path) -> bool:
    with faults.reading(path), path.open("rb") as file:
        try:
            return read_file_header(file.read(4096)).sop_class_uid == PACK_SOP_CLASS_UID
        except DatasetError as error:
            raise DamagedError(str(error)) from None
