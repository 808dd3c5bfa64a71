"""How an association or a request fails. Messages hold no patient name or ID."""

import logging
import traceback
from collections.abc import Sequence

from gmctf_node.errors import NodeError

log = logging.getLogger(__name__)


class DimseError(NodeError):
    """Base of all the errors below."""


class LinkError(DimseError):
    """The association could not be made or is gone: unreachable, silent, closed or aborted."""


class RejectedError(LinkError):
    """The association request was rejected."""


class ProtocolError(LinkError):
    """The peer sent what the standard or a limit forbids."""


class ReleasedError(LinkError):
    """The peer ended the association in good order."""


class StatusError(DimseError):
    """One request fails with a DIMSE status. The association stays usable."""

    def __init__(self, status: int, message: str, matches: Sequence[dict[str, str]] = ()) -> None:
        super().__init__(message)
        self.status, self.matches = status, list(matches)  # those of a C-FIND, before it failed


def log_bug(subject: object, error: Exception) -> str:
    """Logs where it happened, but not the message, which could quote a patient. Returns a cause."""
    frames = "".join(traceback.format_tb(error.__traceback__)).rstrip()
    log.error("%s: unexpected %s\n%s", subject, type(error).__name__, frames)
    return "internal error; see the node's log"
