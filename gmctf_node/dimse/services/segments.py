"""The layered retrieve: a C-GET that is answered with the missing parts of packs.

docs/remote-reading.md specifies it. Rights are those of any C-GET. Under the preview title the
selection holds previews, which no pack stands for, so no byte of a pack leaves there.
"""

import uuid
from collections import Counter
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from itertools import groupby

from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.reading.retrieval import PackTransfer, Retrieval
from gmctf_node.dimse.errors import StatusError
from gmctf_node.dimse.protocol.channel import Context
from gmctf_node.dimse.protocol.command import store_request
from gmctf_node.dimse.protocol.identifier import Identifier
from gmctf_node.dimse.protocol.status import Status
from gmctf_node.dimse.services.call import Call
from gmctf_node.layered import SEGMENTS_SOP_CLASS_UID
from gmctf_node.layered.answer import (
    Entry,
    Omission,
    Reason,
    Segment,
    Single,
    write_answer,
)
from gmctf_node.layered.request import Layer, Request, fingerprint
from transfer_syntax import PACK_SOP_CLASS_UID, PACK_TRANSFER_SYNTAX_UID, file_header

MAX_SEGMENT_BYTES = 2**26
_SELECTIONS = 3  # of a study that packing keeps changing while it is being sent


def is_asked_for(call: Call, identifier: Identifier) -> bool:
    return _context(call) is not None and _request(identifier) is not None


def send(call: Call, identifier: Identifier, keys: Mapping[str, str]) -> None:
    context, request = _context(call), _request(identifier)
    assert context is not None and request is not None
    if call.association.previews and request.layer is Layer.LOSSLESS:
        raise StatusError(Status.NOT_AUTHORIZED, "the preview title has no originals")
    instances = call.association.session.select(keys)
    store = store_request(SEGMENTS_SOP_CLASS_UID, f"2.25.{uuid.uuid4().int}")
    with closing(_Shipment(call, request, keys).entries(instances)) as entries:
        answer = write_answer(store.sop_instance_uid, len(instances), entries)
        call.association.request(context, store, answer)
    # The end of the answer may lie in the buffers of a slow link for a long time.
    failed = call.response_to(store, call.association.settings.idle_seconds).has_failed
    status = Status.ALL_FAILED if failed else Status.SUCCESS
    response = call.request.response(Status.CANCELLED if call.cancelled else status)
    response.completed, response.failed, response.warnings = int(not failed), int(failed), 0
    call.respond(response)


class _Shipment:
    """Accounts for each selected instance once: in a pack, on its own, or as left out."""

    def __init__(self, call: Call, request: Request, keys: Mapping[str, str]) -> None:
        self._call, self._request, self._keys = call, request, keys
        self._wants_previews = request.layer is Layer.PREVIEW
        self._done: set[int] = set()
        self._omitted: Counter[Reason] = Counter()

    def entries(self, instances: Sequence[StoredInstance]) -> Generator[Entry, None, None]:
        session = self._call.association.session
        for selections_left in reversed(range(_SELECTIONS)):
            with session.retrieve(instances, layer=self._request.layer) as retrieval:
                for _, neighbours in groupby(instances, lambda instance: instance.path):
                    self._call.listen()
                    if self._call.cancelled:
                        return
                    yield from self._of_file(retrieval, list(neighbours))
                rest = self._rest(instances)
                # On a slow link, packing has had time to move what is left.
                latest = session.select(self._keys) if rest and selections_left else instances
                if self._rest(latest) == rest:
                    yield from self._singly(rest)
                    break
            instances = latest
        yield from (Omission(reason, count) for reason, count in self._omitted.items())

    def _of_file(self, retrieval: Retrieval, members: list[StoredInstance]) -> Iterator[Segment]:
        for member in members:
            retrieval.audit(member)
        self._omit([member for member in self._rest(members) if self._is_held(member)], Reason.HELD)
        missing = self._rest(members)
        pack = retrieval.whole_pack(missing[0]) if missing else None
        if pack is None or pack.uid in self._request.declined_packs:
            return
        if self._wants_previews and not pack.dynamic:
            self._omit(missing, Reason.NO_PREVIEW)
            return
        meta = file_header(PACK_SOP_CLASS_UID, pack.uid, PACK_TRANSFER_SYNTAX_UID)
        end = len(meta) + (pack.preview_size if self._wants_previews else pack.size)
        start = min(self._request.held_packs.get(pack.uid, 0) & ~1, end)  # values have even length
        if len(missing) < len(members) and self._are_cheaper(missing, end - start):
            return
        self._done.update(member.id for member in missing)
        for offset in range(start, end, MAX_SEGMENT_BYTES) or [end]:
            stop = min(offset + MAX_SEGMENT_BYTES, end)
            chunks = _file_bytes(meta, pack, offset, stop)
            yield Segment(pack.uid, len(missing), end, offset, stop - offset, chunks)

    def _singly(self, instances: Sequence[StoredInstance]) -> Iterator[Single]:
        for each in instances:
            if self._wants_previews and not each.is_preview:
                self._omit([each], _WHY_NO_PREVIEW.get(each.file_kind, Reason.NO_PREVIEW))
            else:
                uids = each.series_instance_uid, each.sop_class_uid, each.sop_instance_uid
                yield Single(*uids, each.transfer_syntax_uid, each.digest, each.size)

    def _is_held(self, instance: StoredInstance) -> bool:
        held = self._request.held_instances
        return not self._wants_previews and fingerprint(instance.digest) in held

    def _are_cheaper(self, missing: Sequence[StoredInstance], pack_bytes: int) -> bool:
        return not self._wants_previews and sum(each.size for each in missing) < pack_bytes

    def _rest(self, instances: Sequence[StoredInstance]) -> list[StoredInstance]:
        return [instance for instance in instances if instance.id not in self._done]

    def _omit(self, instances: Sequence[StoredInstance], reason: Reason) -> None:
        for instance in instances:
            self._done.add(instance.id)
            self._omitted[reason] += 1


_WHY_NO_PREVIEW: dict[str, Reason] = {
    FileKind.SPOOL: Reason.NOT_PACKED,
    FileKind.PACK: Reason.UNAVAILABLE,
}


def _file_bytes(meta: bytes, pack: PackTransfer, start: int, stop: int) -> Iterator[bytes]:
    yield meta[start:stop]
    yield from pack.read(max(0, start - len(meta)), stop - len(meta))


def _context(call: Call) -> Context | None:
    accepted = call.association.channel.contexts.values()
    ours = (each for each in accepted if each.sop_class_uid == SEGMENTS_SOP_CLASS_UID)
    return next(
        (c for c in ours if c.roles.provider and c.transfer_syntax_uid == PACK_TRANSFER_SYNTAX_UID),
        None,
    )


def _request(identifier: Identifier) -> Request | None:
    try:
        return Request.find_in({tag: each.value for tag, each in identifier.attributes.items()})
    except ValueError as error:
        raise StatusError(Status.CANNOT_UNDERSTAND, str(error)) from None
