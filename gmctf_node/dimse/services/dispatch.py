"""From a request to its service: the rights it needs, and the status for each way it can fail."""

import logging
from collections.abc import Callable

from gmctf_node.archive import errors
from gmctf_node.dimse.errors import LinkError, StatusError, log_bug
from gmctf_node.dimse.protocol.command import Operation
from gmctf_node.dimse.protocol.status import Status
from gmctf_node.dimse.services.call import Call
from gmctf_node.dimse.services.commitment import Commitments
from gmctf_node.dimse.services.find import find
from gmctf_node.dimse.services.retrieve import get, move
from gmctf_node.dimse.services.store import store
from gmctf_node.dimse.sop_classes import operation_for
from gmctf_node.settings import Right

NEEDED_RIGHTS = {
    Operation.C_STORE: Right.STORE,
    Operation.N_ACTION: Right.STORE,
    Operation.C_FIND: Right.FIND,
    Operation.C_GET: Right.RETRIEVE,
    Operation.C_MOVE: Right.RETRIEVE,
}
_STATUS_OF_ERROR: dict[type[Exception], Status] = {
    errors.UnavailableError: Status.OUT_OF_RESOURCES,
    errors.TooLargeError: Status.TOO_LARGE,
    errors.MalformedError: Status.CANNOT_UNDERSTAND,
    errors.MismatchError: Status.DOES_NOT_MATCH_CLASS,
    errors.QueryError: Status.DOES_NOT_MATCH_CLASS,
    errors.PreviewRefusedError: Status.PREVIEW_REFUSED,
}
# Where a service has its own code for the same cause.
_RETRIEVE_STATUSES = dict.fromkeys(
    (Status.OUT_OF_RESOURCES, Status.TOO_LARGE), Status.CANNOT_COUNT_MATCHES
)
_OWN_STATUSES: dict[int, dict[Status, Status]] = {
    Operation.C_FIND: {Status.TOO_LARGE: Status.OUT_OF_RESOURCES},
    Operation.C_GET: _RETRIEVE_STATUSES,
    Operation.C_MOVE: _RETRIEVE_STATUSES,
    Operation.N_ACTION: {
        Status.OUT_OF_RESOURCES: Status.RESOURCE_LIMITATION,
        Status.TOO_LARGE: Status.RESOURCE_LIMITATION,
        Status.CANNOT_UNDERSTAND: Status.INVALID_ARGUMENT,
    },
}

log = logging.getLogger(__name__)


def answer(call: Call, rights: frozenset[Right], commitments: Commitments) -> None:
    """Always ends in a final response, unless the association is lost."""
    services: dict[Operation, Callable[[Call], None]] = {
        Operation.C_ECHO: lambda echo: echo.respond(echo.request.response(Status.SUCCESS)),
        Operation.C_STORE: store,
        Operation.C_FIND: find,
        Operation.C_GET: get,
        Operation.C_MOVE: move,
        Operation.N_ACTION: commitments.request,
    }
    operation = operation_for(call.context.sop_class_uid)
    try:
        _admit(call, operation, rights)
        services[operation](call)
    except LinkError:
        raise
    except StatusError as error:
        _refuse(call, operation, Status(error.status), str(error))
    except errors.ArchiveError as error:
        statuses = (status for kind, status in _STATUS_OF_ERROR.items() if isinstance(error, kind))
        _refuse(call, operation, next(statuses, Status.PROCESSING_FAILURE), str(error))
    except Exception as error:
        _refuse(call, operation, Status.PROCESSING_FAILURE, log_bug(call.association, error))


def _admit(call: Call, operation: Operation, rights: frozenset[Right]) -> None:
    request = call.request
    if request.operation != operation or not call.context.roles.user:
        raise StatusError(
            Status.UNRECOGNIZED_OPERATION, "this presentation context is not for that request"
        )
    if (request.sop_class_uid or request.requested_class_uid) != call.context.sop_class_uid:
        raise StatusError(
            Status.CLASS_NOT_SUPPORTED, "the SOP class is not that of the presentation context"
        )
    needed = NEEDED_RIGHTS.get(operation)
    if call.association.previews and needed is Right.STORE:
        raise StatusError(Status.NOT_AUTHORIZED, f"{call.association.called_title} is read-only")
    if (
        needed
        and needed not in rights
        and not (call.association.previews and Right.PREVIEWS in rights)
    ):
        raise StatusError(Status.NOT_AUTHORIZED, f"this peer lacks the right to {needed}")


def _refuse(call: Call, operation: Operation, status: Status, cause: str) -> None:
    """Answers at once, even while the data set is still arriving (PS3.7 9.3.1.3)."""
    status = _OWN_STATUSES.get(operation, {}).get(status, status)
    subject = f"{operation.label} {call.request.sop_instance_uid}".rstrip()
    log.warning("%s: refused %s with %04X: %s", call.association, subject, status, cause)
    response = call.request.response(status, cause)
    if call.request.operation in (Operation.C_GET, Operation.C_MOVE):
        response.completed = response.failed = response.warnings = 0
    call.respond(response)
