"""Write the previews or originals of a pack that has arrived."""

from collections.abc import Iterator

import codec
from gmctf_node.layered.answer import Single
from gmctf_node.layered.request import Layer
from gmctf_node.remote.fetch.folder import StudyFolder, file_name
from gmctf_node.remote.fetch.results import UnusableError, is_held, write_instance
from transfer_syntax import Pack, PackError
from transfer_syntax.dataset.encoding import EXPLICIT_LITTLE_ENDIAN
from transfer_syntax.dataset.streams import digest_and_size


def load_codec() -> None:
    codec.warm_up(encoder=False)


def unpack(folder: StudyFolder, uid: str, instances: int) -> list[str]:
    """Write a pack's results that are not there yet, and return the names of them all."""
    try:
        with Pack.open(folder.pack_path(uid)) as pack:
            if pack.uid != uid or len(pack.members) < instances:
                raise UnusableError("a pack is not the one it was announced as")
            # Constant frames compress without limit.
            size = sum(member.size for member in pack.members)
            if folder.layer is Layer.PREVIEW:
                folder.require_space(size // 2)
                return list(_write_previews(folder, pack))
            folder.require_space(size)
            return list(_write_originals(folder, pack))
    except PackError as error:
        raise UnusableError(str(error)) from None
    except OSError as error:
        raise UnusableError(f"cannot read a received pack: {error.strerror}") from None


def _write_previews(folder: StudyFolder, pack: Pack) -> Iterator[str]:
    for index in range(pack.preview_count):
        record = pack.preview(index)
        preview = Single("", record.sop_class_uid, record.sop_instance_uid, EXPLICIT_LITTLE_ENDIAN)
        # A correction changes the header and keeps the UID.
        held = folder.held.get(file_name(record.sop_instance_uid))
        if held is None or held != digest_and_size(pack.read_preview(index))[0]:
            write_instance(folder, preview, pack.read_preview(index))
        yield file_name(record.sop_instance_uid)


def _write_originals(folder: StudyFolder, pack: Pack) -> Iterator[str]:
    for index, record in enumerate(pack.members):
        uids = record.sop_class_uid, record.sop_instance_uid, record.transfer_syntax_uid
        original = Single("", *uids, record.digest, record.size)
        if not is_held(folder, original):
            write_instance(folder, original, pack.read(index))
        yield file_name(record.sop_instance_uid)
