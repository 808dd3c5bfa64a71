"""DICOM instances to packs and back: grouping, previews and transcoding.

Names load on first use, so a client that needs only the UIDs starts without numpy and pydicom.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from transfer_syntax.dataset.file_meta import FileHeader, file_header, read_file_header
    from transfer_syntax.dataset.parser import ScanLimits
    from transfer_syntax.dataset.scan import Scan, scan
    from transfer_syntax.errors import DatasetError, LimitError, PackError, TranscodeError
    from transfer_syntax.grouping.facts import Facts, read_facts
    from transfer_syntax.grouping.plans import Grouping, SequencePlan, group
    from transfer_syntax.pack.reader import Pack
    from transfer_syntax.pack.writer import write_pack
    from transfer_syntax.records import InstanceFile, InstanceRecord, PreviewRecord
    from transfer_syntax.transcoding.conversion import decode_frames, transcode
    from transfer_syntax.transcoding.image import DecodedFrame
    from transfer_syntax.transcoding.obstacles import can_transcode, transcoding_obstacle
    from transfer_syntax.transcoding.syntaxes import LOSSLESS_COMPRESSED_SYNTAXES
    from transfer_syntax.uids import (
        IMPLEMENTATION_CLASS_UID,
        IMPLEMENTATION_VERSION_NAME,
        PACK_2_TRANSFER_SYNTAX_UID,
        PACK_SOP_CLASS_UID,
        PACK_TRANSFER_SYNTAX_UID,
        UID_ROOT,
    )

__all__ = [
    "IMPLEMENTATION_CLASS_UID",
    "IMPLEMENTATION_VERSION_NAME",
    "LOSSLESS_COMPRESSED_SYNTAXES",
    "PACK_2_TRANSFER_SYNTAX_UID",
    "PACK_SOP_CLASS_UID",
    "PACK_TRANSFER_SYNTAX_UID",
    "UID_ROOT",
    "DatasetError",
    "DecodedFrame",
    "Facts",
    "FileHeader",
    "Grouping",
    "InstanceFile",
    "InstanceRecord",
    "LimitError",
    "Pack",
    "PackError",
    "PreviewRecord",
    "Scan",
    "ScanLimits",
    "SequencePlan",
    "TranscodeError",
    "can_transcode",
    "decode_frames",
    "file_header",
    "group",
    "read_facts",
    "read_file_header",
    "scan",
    "transcode",
    "transcoding_obstacle",
    "write_pack",
]

# Where each name is; the rest are UIDs.
_MODULES = {
    "dataset.file_meta": ("FileHeader", "file_header", "read_file_header"),
    "dataset.scan": ("Scan", "ScanLimits", "scan"),
    "errors": ("DatasetError", "LimitError", "PackError", "TranscodeError"),
    "grouping.facts": ("Facts", "read_facts"),
    "grouping.plans": ("Grouping", "SequencePlan", "group"),
    "pack.reader": ("Pack",),
    "pack.writer": ("write_pack",),
    "records": ("InstanceFile", "InstanceRecord", "PreviewRecord"),
    "transcoding.conversion": ("DecodedFrame", "decode_frames", "transcode"),
    "transcoding.obstacles": ("can_transcode", "transcoding_obstacle"),
    "transcoding.syntaxes": ("LOSSLESS_COMPRESSED_SYNTAXES",),
}


def _load(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    path = next((path for path, names in _MODULES.items() if name in names), "uids")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{path}"), name)
    return globals()[name]


if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.
    __getattr__ = _load
