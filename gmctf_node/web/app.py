"""All the routes."""

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.model import View
from gmctf_node.web.context import ROOTS, keeping_escaped_slashes
from gmctf_node.web.dicomweb import bulk_data, rendered, retrieve, search, store
from gmctf_node.web.failures import Failures, refusal
from gmctf_node.web.guard import HEALTH_PATH
from gmctf_node.web.monitoring import Checks, Monitor
from gmctf_node.web.page import files, studies
from gmctf_node.web.page.player import Player

_STUDY = "/studies/{study}"
_SERIES = _STUDY + "/series/{series}"
_INSTANCE = _SERIES + "/instances/{instance}"
_FRAMES = _INSTANCE + "/frames/{frames}"


def build_app(archive: Archive, checks: Checks) -> Starlette:
    monitor, player = Monitor(archive, checks), Player()
    storing = [Route(path, store.store, methods=["POST"]) for path in ("/studies", _STUDY)]
    app = Starlette(
        routes=[
            Mount(ROOTS[View.ORIGINAL], routes=[*_reading_routes(), *storing]),
            Mount(ROOTS[View.PREVIEW], routes=_reading_routes()),
            Mount(ROOTS[View.QUICK], routes=_reading_routes()),
            Route(HEALTH_PATH, monitor.health),
            Route("/metrics", monitor.metrics),
            Route("/", files.index),
            Route("/page/static/{name}", files.static),
            Route("/page/status", monitor.overview),
            Route("/page/studies", studies.search),
            Route("/page/studies/{study}", player.stacks),
            Route("/page/studies/{study}/zip", studies.download),
            Route("/page/studies/{study}/{stack}/{slice:int}", player.loop),
        ],
        middleware=[Middleware(Failures), Middleware(keeping_escaped_slashes)],
        exception_handlers={HTTPException: _refuse},
    )
    app.state.archive = archive
    return app


def _reading_routes() -> list[Route]:
    objects = _STUDY, _SERIES, _INSTANCE
    return [
        Route("/studies", search.studies),
        *(Route(f"{path}/series", search.series) for path in ("", _STUDY)),
        *(Route(f"{path}/instances", search.instances) for path in ("", _STUDY, _SERIES)),
        *(Route(path, retrieve.instances) for path in objects),
        *(Route(f"{path}/metadata", retrieve.metadata) for path in objects),
        *(Route(f"{path}/rendered", rendered.rendered) for path in (*objects, _FRAMES)),
        *(Route(f"{path}/thumbnail", rendered.thumbnail) for path in (*objects, _FRAMES)),
        Route(_FRAMES, bulk_data.frames),
        Route(_INSTANCE + "/bulkdata/{attribute:path}", bulk_data.value),
    ]


async def _refuse(_: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    return refusal(error)
