"""The page's own files, from the package."""

from functools import cache
from importlib.resources import files

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from gmctf_node.web.streaming import whole_response

_MEDIA_TYPES = {"css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


@cache
def _contents() -> dict[str, bytes]:
    """Read once, so that an upgrade on disk cannot pair a new script with the running node."""
    return {file.name: file.read_bytes() for file in (files(__package__) / "static").iterdir()}


def index(_: Request) -> Response:
    return whole_response(_contents()["index.html"], "text/html")


def static(request: Request) -> Response:
    name = request.path_params["name"]
    media_type = _MEDIA_TYPES.get(name.rpartition(".")[2])
    if media_type is None or name not in _contents():
        raise HTTPException(404, "no such file")
    return whole_response(_contents()[name], media_type)
