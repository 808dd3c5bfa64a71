"""The statuses that the node answers with (PS3.7 annex C, PS3.4 B.2.3 and C.4)."""

from enum import Enum, IntEnum

from pynetdicom.status import STORAGE_SERVICE_CLASS_STATUS


class Rejection(Enum):
    """Why an association is refused: result, source and reason, as in PS3.8 table 9-21."""

    APPLICATION_CONTEXT_NOT_SUPPORTED = (1, 1, 2)
    CALLING_TITLE_NOT_RECOGNIZED = (1, 1, 3)
    CALLED_TITLE_NOT_RECOGNIZED = (1, 1, 7)
    PROTOCOL_VERSION_NOT_SUPPORTED = (1, 2, 2)
    TEMPORARY_CONGESTION = (2, 3, 1)
    LOCAL_LIMIT_EXCEEDED = (2, 3, 2)


class Status(IntEnum):
    SUCCESS = 0x0000
    PROCESSING_FAILURE = 0x0110
    NO_SUCH_INSTANCE = 0x0112
    INVALID_ARGUMENT = 0x0115
    CLASS_NOT_SUPPORTED = 0x0122
    NO_SUCH_ACTION = 0x0123
    NOT_AUTHORIZED = 0x0124
    UNRECOGNIZED_OPERATION = 0x0211
    RESOURCE_LIMITATION = 0x0213
    OUT_OF_RESOURCES = 0xA700
    CANNOT_COUNT_MATCHES = 0xA701
    ALL_FAILED = 0xA702
    TOO_LARGE = 0xA710
    UNKNOWN_DESTINATION = 0xA801
    DOES_NOT_MATCH_CLASS = 0xA900
    SOME_FAILED = 0xB000
    CANNOT_UNDERSTAND = 0xC000
    PREVIEW_REFUSED = 0xC001
    CANCELLED = 0xFE00
    PENDING = 0xFF00
    PENDING_KEY_IGNORED = 0xFF01


def is_pending(status: int) -> bool:
    return status in (Status.PENDING, Status.PENDING_KEY_IGNORED)


def is_warning(status: int) -> bool:
    return status in (0x0001, 0x0107, 0x0116) or status >> 12 == 0xB


def describe_status(status: int, comment: str = "") -> str:
    """A peer's status for the user, with its comment or else the standard's meaning."""
    _, meaning = STORAGE_SERVICE_CLASS_STATUS.get(status, ("", ""))
    cause = comment or meaning.lower()
    return f"status {status:04X} ({cause})" if cause else f"status {status:04X}"
