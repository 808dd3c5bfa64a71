"""Why the archive says no. Messages name the cause and hold no patient name or ID."""

from gmctf_node.errors import NodeError


class ArchiveError(NodeError):
    """Base of all the errors below."""


class UnavailableError(ArchiveError):
    """The disk is full, the database is down or a worker died. The caller may try again."""


class CommitUncertainError(UnavailableError):
    """The database failed during a commit, which may or may not have taken effect."""


class IncompleteIndexError(UnavailableError):
    """The index is being rebuilt, and would give wrong answers."""


class TooLargeError(ArchiveError):
    """An object or an answer is past one of the configured limits."""


class MalformedError(ArchiveError):
    """What was sent cannot be read as a data set or a pack."""


class MismatchError(ArchiveError):
    """The data set lacks an identifying UID, or contradicts the UIDs it was announced with."""


class PreviewRefusedError(ArchiveError):
    """A preview was sent to be stored, or anything was sent to the read-only preview side."""


class QueryError(ArchiveError):
    """A query or retrieve key is invalid."""


class DamagedError(ArchiveError):
    """A stored file is missing or fails its checksum."""


class ConversionError(ArchiveError):
    """An instance cannot be given in the transfer syntax that was asked for."""
