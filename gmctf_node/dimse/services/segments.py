"""The layered retrieve (docs/remote-reading.md): a C-GET answered with one object of entries."""

import uuid
from collections.abc import Mapping
from contextlib import closing

from gmctf_node.dimse.errors import StatusError
from gmctf_node.dimse.protocol.channel import Context
from gmctf_node.dimse.protocol.command import store_request
from gmctf_node.dimse.protocol.identifier import Identifier
from gmctf_node.dimse.protocol.status import Status
from gmctf_node.dimse.services.call import Call
from gmctf_node.layered import SEGMENTS_SOP_CLASS_UID, VERSIONS
from gmctf_node.layered.answer import write_answer
from gmctf_node.layered.entries import Entries
from gmctf_node.layered.request import Request


def is_asked_for(call: Call, identifier: Identifier) -> bool:
    return bool(_contexts(call)) and Request.block_in(identifier.attributes) is not None


def send(call: Call, identifier: Identifier, keys: Mapping[str, str]) -> None:
    association = call.association
    version, context = max(_contexts(call).items())
    try:
        request = Request.read(identifier.attributes, version)
    except ValueError as error:
        raise StatusError(Status.CANNOT_UNDERSTAND, str(error)) from None
    chosen = Entries(association.archive, association.session, keys, request, version)
    if refusal := chosen.refusal:
        raise StatusError(Status.NOT_AUTHORIZED, refusal)

    def is_cancelled() -> bool:
        call.listen()
        return call.cancelled

    store = store_request(SEGMENTS_SOP_CLASS_UID, f"2.25.{uuid.uuid4().int}")
    with closing(chosen.until(is_cancelled)) as entries:
        data_set = write_answer(store.sop_instance_uid, chosen.total, entries)
        association.request(context, store, data_set)
    # The end of the answer may lie in the buffers of a slow link for a long time.
    failed = call.response_to(store, association.settings.idle_seconds).has_failed
    status = Status.ALL_FAILED if failed else Status.SUCCESS
    response = call.request.response(Status.CANCELLED if call.cancelled else status)
    response.completed, response.failed, response.warnings = int(not failed), int(failed), 0
    call.respond(response)


def _contexts(call: Call) -> dict[int, Context]:
    return {
        VERSIONS[each.transfer_syntax_uid]: each
        for each in call.association.channel.contexts.values()
        if each.sop_class_uid == SEGMENTS_SOP_CLASS_UID and each.roles.provider
    }
