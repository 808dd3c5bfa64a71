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
    from transfer_syntax.transcoding.pixel_codecs import DecodedFrame
    from transfer_syntax.transcoding.support import (
        LOSSLESS_COMPRESSED_SYNTAXES,
        can_transcode,
        transcoding_obstacle,
    )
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

# Lightest first: the search stops at the first module that has the name.
_MODULES = (
    "uids",
    "errors",
    "records",
    "dataset.scan",
    "dataset.file_meta",
    "grouping.facts",
    "grouping.plans",
    "pack.reader",
    "pack.writer",
    "transcoding.support",
    "transcoding.conversion",
)


def _load(name: str) -> Any:
    for path in _MODULES if name in __all__ else ():
        module = importlib.import_module(f"{__name__}.{path}")
        if hasattr(module, name):
            globals()[name] = getattr(module, name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.
    __getattr__ = _load
