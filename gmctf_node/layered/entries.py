"""The server's side: choose the entries that bring a client up to the layer it asks for."""

import logging
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from itertools import groupby

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.model import FileKind, StoredInstance, View
from gmctf_node.archive.reading.pack_transfer import PackTransfer
from gmctf_node.archive.reading.reader import InstanceReader
from gmctf_node.archive.session import Session
from gmctf_node.errors import cause_of
from gmctf_node.layered.answer import Enclosed, Entry, Omission, Reason, Segment, Single
from gmctf_node.layered.request import Layer, Request, fingerprint
from transfer_syntax import PACK_SOP_CLASS_UID, file_header
from transfer_syntax.dataset.streams import digest_and_size

logger = logging.getLogger(__name__)

MAX_SEGMENT_BYTES = 2**26
_SELECTIONS = 3  # of a study that packing keeps changing while it is being sent
_JPEG_LS_LOSSLESS = "1.2.840.10008.1.2.4.80"


class Entries:
    """Accounts for each selected instance once: in a pack, on its own, or as left out.

    Under a read-only title the selection holds derived images, which no pack stands for. So no
    byte of a pack leaves there.
    """

    def __init__(
        self,
        archive: Archive,
        session: Session,
        keys: Mapping[str, str],
        request: Request,
        version: int,
    ) -> None:
        self._archive, self._session, self._keys = archive, session, keys
        self._request, self._layer, self._version = request, request.layer, version
        self._selected = session.select(keys)
        self._done: set[int] = set()
        self._omitted: Counter[Reason] = Counter()
        self.total = len(self._selected)

    @property
    def refusal(self) -> str:
        """Why the title that was called does not give this layer; empty if it does."""
        if self._session.previews and self._layer is Layer.LOSSLESS:
            return "a read-only title has no originals"
        if self._session.view is View.QUICK and self._layer is Layer.PREVIEW:
            return "the quick title has no previews"
        return ""

    def until(self, is_cancelled: Callable[[], bool]) -> Generator[Entry, None, None]:
        for entry in self._entries(is_cancelled):
            yield entry
            if isinstance(entry, Enclosed) and is_cancelled():
                return

    def _entries(self, is_cancelled: Callable[[], bool]) -> Iterator[Entry]:
        instances = self._selected
        for selections_left in reversed(range(_SELECTIONS)):
            with self._session.retrieve(instances, layer=self._layer) as reader:
                for _, neighbours in groupby(instances, lambda instance: instance.path):
                    if is_cancelled():
                        return
                    yield from self._of_file(reader, list(neighbours))
                rest = self._rest(instances)
                # On a slow link, packing has had time to move what is left.
                latest = self._session.select(self._keys) if rest and selections_left else instances
                if self._rest(latest) == rest:
                    yield from self._outside_packs(reader, rest)
                    break
            instances = latest
        yield from (Omission(reason, count) for reason, count in self._omitted.items())

    def _of_file(self, reader: InstanceReader, members: list[StoredInstance]) -> Iterator[Segment]:
        for member in members:
            reader.audit(member)
        if self._layer is Layer.LOSSLESS and (held := self._request.held_instances):
            digests = ((each, reader.fingerprint(each).digest) for each in self._rest(members))
            self._omit([each for each, d in digests if fingerprint(d) in held], Reason.HELD)
        missing = self._rest(members)
        pack = self._pack_of(reader, missing) if missing and self._layer != Layer.QUICK else None
        if pack is None or pack.uid in self._request.declined_packs:
            return
        meta = file_header(PACK_SOP_CLASS_UID, pack.uid, pack.transfer_syntax_uid)
        end = len(meta) + (pack.size if self._layer is Layer.LOSSLESS else pack.preview_size)
        start = min(self._request.held_packs.get(pack.uid, 0) & ~1, end)  # values have even length
        if len(missing) < len(members) and self._are_cheaper(missing, end - start):
            return
        self._done.update(member.id for member in missing)
        for offset in range(start, end, MAX_SEGMENT_BYTES) or [end]:
            stop = min(offset + MAX_SEGMENT_BYTES, end)
            chunks = _file_bytes(meta, pack, offset, stop)
            yield Segment(pack.uid, len(missing), end, offset, stop - offset, chunks)

    def _pack_of(
        self, reader: InstanceReader, members: list[StoredInstance]
    ) -> PackTransfer | None:
        try:
            pack = reader.whole_pack(members[0])
            if self._layer is Layer.PREVIEW and pack and not pack.dynamic:
                self._omit(members, Reason.NO_PREVIEW)
                return None
            if pack and pack.version <= self._version:
                return pack
            if self._layer is Layer.PREVIEW and self._version == 1:
                return reader.preview_pack(members)  # such a client takes them in no other way
        except Exception as error:  # one pack must not cost the others
            logger.warning("%s is not sent as a pack: %s", members[0].path, cause_of(error))
        return None

    def _outside_packs(
        self, reader: InstanceReader, instances: list[StoredInstance]
    ) -> Iterator[Entry]:
        if self._layer is Layer.LOSSLESS or (self._version == 1 and self._session.previews):
            yield from (Single(*_uids(each), *reader.fingerprint(each)) for each in instances)
            return
        view = View.QUICK if self._layer is Layer.QUICK else View.PREVIEW
        session = self._archive.session(self._session.caller, view)
        owed = Counter(each.path for each in instances)
        derived = instances
        if instances and view is not self._session.view:
            studies = {"StudyInstanceUID": tuple({each.study_instance_uid for each in instances})}
            derived = [each for each in session.select(studies) if each.path in owed]
        if self._version > 1:
            yield from self._enclosed(session, derived, owed)
        with_previews = {each.path for each in derived}
        for each in instances:
            if each.file_kind == FileKind.SPOOL:
                self._omit([each], Reason.NOT_PACKED)
            elif each.path in owed:
                is_lost = each.path in with_previews or each.damage
                self._omit([each], Reason.UNAVAILABLE if is_lost else Reason.NO_PREVIEW)

    def _enclosed(
        self, session: Session, derived: list[StoredInstance], owed: Counter[str]
    ) -> Iterator[Entry]:
        """Takes each file out of `owed` with its last image."""
        with session.retrieve(derived, layer=self._layer) as reader:
            for path, neighbours in groupby(derived, lambda instance: instance.path):
                *images, last = neighbours
                try:
                    for image in images:
                        yield self._image(reader, image, 0)
                    yield self._image(reader, last, owed[path])
                    del owed[path]
                except Exception as error:
                    logger.warning("%s gives no previews: %s", path, cause_of(error))

    def _image(self, reader: InstanceReader, image: StoredInstance, count: int) -> Entry:
        syntax = image.transfer_syntax_uid
        if self._request.held_instances:
            digest, _ = digest_and_size(reader.read(image, syntax))
            if fingerprint(digest) in self._request.held_instances:
                return Single(*_uids(image), syntax, digest)
        if not image.is_quick_look:
            syntax = _JPEG_LS_LOSSLESS
        return Enclosed(Single(*_uids(image), syntax), count, reader.read_checked(image, syntax))

    def _are_cheaper(self, missing: Sequence[StoredInstance], pack_bytes: int) -> bool:
        return self._layer is Layer.LOSSLESS and sum(each.size for each in missing) < pack_bytes

    def _rest(self, instances: Sequence[StoredInstance]) -> list[StoredInstance]:
        return [instance for instance in instances if instance.id not in self._done]

    def _omit(self, instances: Sequence[StoredInstance], reason: Reason) -> None:
        for instance in instances:
            self._done.add(instance.id)
            self._omitted[reason] += 1


def _uids(instance: StoredInstance) -> tuple[str, str, str]:
    return instance.series_instance_uid, instance.sop_class_uid, instance.sop_instance_uid


def _file_bytes(meta: bytes, pack: PackTransfer, start: int, stop: int) -> Iterator[bytes]:
    yield meta[start:stop]
    yield from pack.read(max(0, start - len(meta)), stop - len(meta))
