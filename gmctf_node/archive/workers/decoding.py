"""Tasks that decode for a retrieve."""

from collections.abc import Sequence
from contextlib import suppress
from enum import Enum
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import codec
from gmctf_node.archive.storage.faults import reading
from transfer_syntax import InstanceFile, Pack

if TYPE_CHECKING:
    from transfer_syntax import SequencePlan


class Form(Enum):
    """What a group is decoded to, by the method of `Pack` that does it."""

    CELLS = "decode_group"
    PREVIEW = "decode_preview_group"
    CODESTREAMS = "rebuild_group"


class Group(NamedTuple):
    """Frames that decode together. A file name is never used twice, so this names content."""

    path: Path
    number: int
    form: Form


def decode(group: Group) -> Any:
    with reading(group.path), Pack.open(group.path) as pack:
        return getattr(pack, group.form.value)(group.number)


def write_preview_pack(plan: "SequencePlan", files: Sequence[InstanceFile], draft: Path) -> None:
    from transfer_syntax.pack import writer

    with draft.open("r+b") as out:
        out.truncate()
        writer.write_preview_pack(plan, files, out)


def warm_up(encoder: bool, profiles: tuple[str, ...]) -> None:
    """Compile the codec, or load it from the compile cache."""
    codec.warm_up(encoder=encoder, profiles=profiles)
    # A viewer's first frame would wait longer for these than for its pixels.
    with suppress(ImportError):  # /health names what is missing
        import_module("transfer_syntax.transcoding.pixel_codecs")
        import_module("jpeg_ls")
