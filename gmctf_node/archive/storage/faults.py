"""Whose fault it is when a stored file fails to read: its own bytes', or the machine's.

Only the first is damage, which an admin may answer by deleting. All else is worth another try.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gmctf_node.archive.errors import ArchiveError, DamagedError, UnavailableError
from gmctf_node.errors import cause_of
from transfer_syntax import PackError
from transfer_syntax.pack.envelope import NewerPackError

MISSING = "the file is missing"
OTHER_CONTENT = "the file holds other instances than the index says"
# A bad sector, and what file systems with checksums report: EBADMSG, and Linux's EUCLEAN.
_BAD_MEDIUM = (errno.EIO, errno.EBADMSG, 117)
_BLOCK = 2**20


class VanishedError(DamagedError):
    """The file is not there. That is damage only if the index still names it."""


class InaccessibleError(UnavailableError):
    """This one file needs an admin first: for its owner or mode, or for a newer gmctf-node."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name every way in which reading or decoding `path` fails as one of the archive's errors."""
    try:
        yield
    except NewerPackError as error:
        raise InaccessibleError(str(error)) from error
    except PackError as error:
        raise DamagedError(str(error)) from error
    except OSError as error:
        # It may be about any file, such as the codec's cache. So this one is asked itself.
        elsewhere = UnavailableError(f"the file cannot be read just now: {cause_of(error)}")
        raise _own_fault(path) or elsewhere from error
    except MemoryError as error:
        raise UnavailableError("there is not enough memory to read the file") from error
    except ImportError as error:
        raise UnavailableError(f"a codec cannot load {error.name}; run `check-config`") from error


def _own_fault(path: Path) -> ArchiveError | None:
    try:
        with path.open("rb", buffering=0) as file:
            while file.read(_BLOCK):
                pass
    except FileNotFoundError:  # also what NFS's ESTALE comes to, when another node removed it
        return VanishedError(MISSING)
    except PermissionError as error:
        return InaccessibleError(f"the file cannot be opened: {error.strerror}")
    except OSError as error:
        if error.errno in (*_BAD_MEDIUM, errno.EISDIR):
            return DamagedError(f"the file cannot be read: {error.strerror}")
    return None
