"""Every failure becomes a status with one line of text, or else a broken connection."""

import asyncio
import logging
import traceback

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gmctf_node.archive import errors
from gmctf_node.web.connection import address_of

logger = logging.getLogger(__name__)

_STATUSES = {
    errors.QueryError: 400,
    errors.MalformedError: 400,
    errors.ConversionError: 406,
    errors.TooLargeError: 413,
    errors.UnavailableError: 503,
}


class Failures:
    """Answers for the application when it raises."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        has_started = False

        async def send_noting(message: Message) -> None:
            nonlocal has_started
            has_started = True
            await send(message)

        try:
            await self._app(scope, receive, send_noting)
        except ClientDisconnect:
            pass
        except Exception as error:
            status, reason = _explain(error)
            if has_started or status >= 500:
                what = "broken off" if has_started else "failed"
                logger.error("HTTP request from %s %s: %s", address_of(scope), what, reason)
            if has_started:
                scope["state"]["connection"].reset()
                await asyncio.sleep(0)  # lets uvicorn hear of it, or it would log a line too
                return
            headers = {"Retry-After": "5"} if status == 503 else {}
            await PlainTextResponse(reason + "\n", status, headers)(scope, receive, send)


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, HTTPException):
        return error.status_code, error.detail
    if isinstance(error, errors.DamagedError):
        return 500, f"a stored file is damaged: {error}"
    if isinstance(error, errors.ArchiveError):
        statuses = (status for kind, status in _STATUSES.items() if isinstance(error, kind))
        return next(statuses, 500), str(error)
    # The message of an unforeseen error may quote a patient's name; where it arose cannot.
    frames = traceback.extract_tb(error.__traceback__)
    trail = " < ".join(f"{frame.filename}:{frame.lineno}" for frame in reversed(frames[-6:]))
    logger.error("unexpected %s at %s", type(error).__name__, trail)
    return 500, "an internal error; the node's log says where"


def refusal(error: HTTPException) -> PlainTextResponse:
    return PlainTextResponse(error.detail + "\n", error.status_code, error.headers)
