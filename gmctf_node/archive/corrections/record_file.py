"""A correction on disk: corrections/<study>-<serial>-<token>.json (docs/format.md)."""

import hashlib
import json
import os
import re
import secrets
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gmctf_node.archive.errors import DamagedError
from gmctf_node.archive.index.corrections import Correction
from gmctf_node.archive.storage.directory import Draft, make_directory, sync_directory, writing
from gmctf_node.archive.storage.faults import reading

FOLDER = "corrections"
_VERSION = 1
_NAME = re.compile(r"[0-9a-f]{32}-[0-9]{6}-[0-9a-f]{16}\.json")


def next_name(study_uid: str, earlier: Iterable[str]) -> str:
    """The serial number orders one study's records, whatever the clocks say."""
    serial = max((int(name.split("-")[1]) for name in earlier), default=0) + 1
    study = hashlib.sha256(study_uid.encode()).hexdigest()[:32]
    return f"{study}-{serial:06}-{secrets.token_hex(8)}.json"


def names_in(root: Path) -> set[str]:
    try:
        return {path.name for path in (root / FOLDER).iterdir() if _NAME.fullmatch(path.name)}
    except FileNotFoundError:
        return set()


def write(root: Path, name: str, correction: Correction) -> None:
    """On return it is durable. It appears whole or not at all."""
    with writing():
        make_directory(root / FOLDER)
        with Draft(root, FOLDER) as draft:
            draft.write(_encoded(correction))
            os.fsync(draft.descriptor)
            draft.path.replace(root / FOLDER / name)
        sync_directory(root / FOLDER)


def read(root: Path, name: str) -> Correction:
    with reading(root / FOLDER / name):
        data = (root / FOLDER / name).read_bytes()
    try:
        correction = Correction.from_json(json.loads(data))
        if data == _encoded(correction):
            return correction
    except (ValueError, LookupError, TypeError, AttributeError):
        pass
    raise DamagedError("it is damaged, or was written by a newer gmctf-node")


def _encoded(correction: Correction) -> bytes:
    content = correction.to_json() | {"version": _VERSION}
    return _json(content | {"sha256": hashlib.sha256(_json(content)).hexdigest()})


def _json(content: dict[str, Any]) -> bytes:
    return json.dumps(content, sort_keys=True, separators=(",", ":")).encode()
