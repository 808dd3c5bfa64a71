"""`recompress.unpack_compressed`: the one task that gives up an instance's received bytes."""

from dataclasses import replace
from pathlib import Path

from gmctf_node.archive.errors import ConversionError
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.packing import survey, tasks
from gmctf_node.archive.storage import instance_file
from gmctf_node.archive.storage.faults import reading
from gmctf_node.archive.storage.stored_file import Contents
from transfer_syntax import LOSSLESS_COMPRESSED_SYNTAXES, DatasetError, TranscodeError, transcode
from transfer_syntax.dataset import tags
from transfer_syntax.dataset.comparison import differences
from transfer_syntax.dataset.encoding import DEFLATED_LITTLE_ENDIAN, EXPLICIT_LITTLE_ENDIAN
from transfer_syntax.pixel_format import OTHER_SYNTAX
from transfer_syntax.uids import REBUILT_SYNTAXES

UNPACKED_SYNTAXES = LOSSLESS_COMPRESSED_SYNTAXES - REBUILT_SYNTAXES
_DECODED_TAGS = frozenset(tags.by_keyword("PixelData", "IconImageSequence"))


def unpack(root: Path, source: StoredInstance, draft: Path) -> Contents | None:
    """Decompress an instance into the draft; None if a pack could not take it even then.

    Two decoders must agree on every frame, and the draft must hold the other values unchanged.
    """
    path, syntax = root / source.path, source.transfer_syntax_uid
    with reading(path):
        before = survey.in_file(path)
    if before.kept_whole != OTHER_SYNTAX:
        return None
    record = replace(before.facts.record, transfer_syntax_uid=EXPLICIT_LITTLE_ENDIAN)
    received = instance_file.read(path, source.digest)
    try:
        with tasks.filling(draft) as out:
            chunks = transcode(received, syntax, EXPLICIT_LITTLE_ENDIAN, proved=True)
            record = instance_file.write(out, record, chunks)
        old, new = instance_file.read(path, source.digest), instance_file.read(draft, record.digest)
        changed = set(differences(old, syntax, new, EXPLICIT_LITTLE_ENDIAN))
    except (TranscodeError, DatasetError) as error:
        raise ConversionError(str(error)) from None
    if changed := changed if syntax == DEFLATED_LITTLE_ENDIAN else changed - _DECODED_TAGS:
        raise ConversionError(f"unpacking would change {tags.tag_name(min(changed))}")
    return None if survey.in_file(draft).kept_whole else tasks.verified(draft, record.digest)
