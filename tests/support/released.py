"""The first release, taken from git's history, to try this one against."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

from tests.support.environment import program, unavailable

COMMIT = "18ff29e"
_ROOT = Path(__file__).resolve().parents[2]
_FOLDER = _ROOT / ".released_cache" / COMMIT  # kept, so that its kernels are compiled once


def released_environment():
    """With these variables, Python imports the first release in place of this tree."""
    if not _FOLDER.is_dir():
        _unpack()
    return os.environ | {"PYTHONPATH": str(_FOLDER), "PYTHONSAFEPATH": "1"}


def _unpack():
    command = [program("git"), "archive", COMMIT, "codec", "transfer_syntax", "gmctf_node"]
    packed = subprocess.run(command, cwd=_ROOT, capture_output=True)
    if packed.returncode:
        unavailable(f"commit {COMMIT} is not in this checkout's history")
    draft = _FOLDER.with_suffix(f".{os.getpid()}")
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as tar:
        tar.extractall(draft, filter="data")
    if not _FOLDER.is_dir():  # another test process may have been quicker
        draft.rename(_FOLDER)
