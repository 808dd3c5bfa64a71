"""How an association or a request fails. Messages hold no patient name or ID."""

from collections.abc import Sequence

from gmctf_node.errors import NodeError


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
