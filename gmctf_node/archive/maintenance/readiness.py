"""Could a node use this storage? Nothing is created or changed to find out."""

import os
import tempfile
from contextlib import closing
from pathlib import Path

from gmctf_node.archive import startup
from gmctf_node.archive.index.database import Database
from gmctf_node.archive.storage.directory import INDEX, PACKS, SPOOL
from gmctf_node.errors import NodeError
from gmctf_node.settings import Settings


def check_data_directory(root: Path) -> str:
    for folder in (root, root / PACKS, root / SPOOL):
        _require_writable(folder)
    startup.refuse_root_in_anothers_directory(root)
    return str(root) if root.exists() else f"{root} (will be created)"


def check_index(settings: Settings) -> str:
    root, url = settings.data_dir, settings.storage.database_url
    try:
        startup.require_the_same_kind_of_index(root, bool(url), create=True)
    except OSError as error:
        raise NodeError(f"cannot look into {root}: {error.strerror}") from None
    if not url:
        return "SQLite"
    with closing(Database(root / INDEX, url.get_secret_value())) as database:
        return "PostgreSQL" if database.revision() else "PostgreSQL (empty so far)"


def check_audit_file(file: Path) -> str:
    if not os.path.lexists(file):
        _require_writable(file.parent)
    elif file.is_dir() or not os.access(file, os.W_OK):
        raise NodeError(f"cannot write {file}: it is a folder, or not this user's to write")
    return str(file)


def _require_writable(folder: Path) -> None:
    """Or, if it does not exist yet, the folder in which it would be made."""
    existing = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise NodeError(f"cannot write in {existing}: {error.strerror}") from None
