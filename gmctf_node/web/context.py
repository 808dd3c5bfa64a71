"""From a request to the archive."""

import logging
from urllib.parse import unquote

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.model import Caller, StoredInstance, View
from gmctf_node.archive.session import Session
from gmctf_node.settings import Right
from gmctf_node.web.connection import address_of

logger = logging.getLogger(__name__)

ROOTS = {
    View.ORIGINAL: "/dicom-web",
    View.PREVIEW: "/dicom-web-preview",
    View.QUICK: "/dicom-web-quick",
}
_PATH_KEYS = {
    "study": "StudyInstanceUID",
    "series": "SeriesInstanceUID",
    "instance": "SOPInstanceUID",
}


def keeping_escaped_slashes(app: ASGIApp) -> ASGIApp:
    """The archive takes UIDs that hold a slash; routing must not cut them in two."""

    async def escaped(scope: Scope, receive: Receive, send: Send) -> None:
        steps = map(unquote, scope["raw_path"].decode().split("/"))
        scope["path"] = "/".join(step.replace("%", "%25").replace("/", "%2F") for step in steps)
        await app(scope, receive, send)

    return escaped


def archive_of(request: Request) -> Archive:
    archive: Archive = request.app.state.archive
    return archive


def view_of(path: str) -> View | None:
    """None outside DICOMweb."""
    return next((view for view, root in ROOTS.items() if path.startswith(f"{root}/")), None)


def may(request: Request, right: Right, view: View = View.ORIGINAL) -> bool:
    """As for a peer, `previews` stands for find and retrieve in the views that are derived."""
    rights = request.user.rights
    return right in rights or (view is not View.ORIGINAL and Right.PREVIEWS in rights)


def session_of(request: Request, right: Right, view: View | None = None) -> Session:
    """The only way to a study, so that no route can leave out the rights."""
    view = view or view_of(request.scope["path"]) or View.ORIGINAL
    caller = Caller(request.user.name, address_of(request.scope), "http")
    if not may(request, right, view):
        logger.warning(
            "HTTP user %s at %s lacks the right to %s", caller.name, caller.address, right
        )
        raise HTTPException(403, f"this user lacks the right to {right}")
    return archive_of(request).session(caller, view)


def path_keys(request: Request) -> dict[str, str]:
    """The UIDs in the path, each of which names one thing."""
    given = request.path_params
    keys = {keyword: unquote(given[name]) for name, keyword in _PATH_KEYS.items() if name in given}
    for keyword, uid in keys.items():
        if not uid.strip(' "') or set(uid) & set("*?\\"):
            raise HTTPException(400, f"{keyword} in the path is empty, a list or a wildcard")
    return keys


def selected(session: Session, request: Request) -> list[StoredInstance]:
    if found := session.select(path_keys(request)):
        return found
    raise HTTPException(404, "no such study, series or instance")


def integer_parameter(request: Request, name: str, least: int, most: int) -> int | None:
    text = request.query_params.get(name)
    if text is None:
        return None
    if not (text.isascii() and text.isdecimal() and len(text) < 20 and least <= int(text) <= most):
        raise HTTPException(400, f"{name} must be a whole number from {least} to {most}")
    return int(text)
