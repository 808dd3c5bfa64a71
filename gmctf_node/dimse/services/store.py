"""C-STORE (PS3.4 annex B): the bytes go from the socket to the archive untouched."""

from gmctf_node.dimse.errors import StatusError
from gmctf_node.dimse.protocol.status import Status
from gmctf_node.dimse.services.call import Call


def store(call: Call) -> None:
    request, context = call.request, call.context
    if not (request.has_data_set and request.sop_instance_uid):
        raise StatusError(
            Status.CANNOT_UNDERSTAND, "the request lacks a data set or its SOP Instance UID"
        )
    with call.association.session.receive(
        context.sop_class_uid, request.sop_instance_uid, context.transfer_syntax_uid
    ) as intake:
        for chunk in call.association.channel.data_set():
            intake.write(chunk)
        intake.commit()
    call.respond(request.response(Status.SUCCESS))
