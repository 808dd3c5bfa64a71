"""Tasks that decode for a retrieve."""

from pathlib import Path
from typing import Any

from numpy.typing import NDArray

import codec
from gmctf_node.archive.storage.stored_file import reading
from transfer_syntax import Pack


def decode_group(path: Path, number: int, preview: bool) -> NDArray[Any]:
    with reading(), Pack.open(path) as pack:
        return pack.decode_preview_group(number) if preview else pack.decode_group(number)


def warm_up(encoder: bool, profiles: tuple[str, ...]) -> None:
    """Compile the codec, or load it from the compile cache."""
    codec.warm_up(encoder=encoder, profiles=profiles)
