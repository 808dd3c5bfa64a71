"""Who gets in: the right host name, no other web site, a password, and not too many at once."""

import ipaddress
import logging
import re

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gmctf_node.settings.model import Http
from gmctf_node.web.connection import address_of
from gmctf_node.web.context import view_of
from gmctf_node.web.failures import refusal
from gmctf_node.web.logins import Logins

logger = logging.getLogger(__name__)

HEALTH_PATH = "/health"
_LONGEST_LOGGED = 200
_PREFLIGHT_SECONDS = 600
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::\d{1,5})?", re.ASCII)
_NOTHING = b"default-src 'none'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
_PAGE_POLICY = _NOTHING + (
    b"; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self';"
    b" require-trusted-types-for 'script'"
)
_PROTECTIONS = [
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"x-content-type-options", b"nosniff"),
    (b"x-frame-options", b"DENY"),
    (b"referrer-policy", b"same-origin"),
    (b"cache-control", b"no-store"),
]


class Guard:
    """Lets a request through to the application, which finds a `Login` in `scope["user"]`."""

    def __init__(self, app: ASGIApp, settings: Http, most_requests: int) -> None:
        self._app, self._most_requests, self._requests = app, most_requests, 0
        self._logins = Logins()
        self.settings = settings

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_dicomweb = view_of(scope["path"]) is not None
        policy = b"content-security-policy", _NOTHING if is_dicomweb else _PAGE_POLICY

        async def send_protected(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], policy, *_PROTECTIONS]
            await send(message)

        headers, settings = Headers(scope=scope), self.settings
        respond: ASGIApp = self._admit
        if not _is_our_host(headers.get("host", "localhost"), settings):
            respond = _refuse_site(scope, 421, "this host name is not listed in http.host_names")
        elif headers.get("origin") in settings.allowed_origins and is_dicomweb:
            respond = CORSMiddleware(  # outermost, so that the site can read a refusal too
                self._admit,
                allow_origins=settings.allowed_origins,
                allow_methods=("GET", "HEAD", "POST"),
                allow_headers=("*",),
                allow_credentials=True,
                allow_private_network=True,
                expose_headers=("Warning", "Retry-After", "Content-Disposition"),
                max_age=_PREFLIGHT_SECONDS,
            )
        elif _is_from_another_site(scope, headers):
            respond = _refuse_site(scope, 403, _why_another_site(headers))
        await respond(scope, receive, send_protected)

    async def _admit(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            if scope["path"] != HEALTH_PATH:  # load balancers have no password
                scope["user"] = await self._logins.identify(scope, self.settings.users)
                if self._requests >= self._most_requests:
                    reason = "too many requests at once (limits.associations)"
                    raise HTTPException(503, reason, {"Retry-After": "1"})
        except HTTPException as error:
            await refusal(error)(scope, receive, send)
            return
        self._requests += 1
        try:
            await self._app(scope, receive, send)
        finally:
            self._requests -= 1


def _refuse_site(scope: Scope, status: int, reason: str) -> ASGIApp:
    """A viewer seldom shows the answer, so the log has to."""
    headers = Headers(scope=scope)
    origin, host = (headers.get(name, "")[:_LONGEST_LOGGED] for name in ("origin", "host"))
    logger.warning(
        "HTTP request from %s with Origin %r and Host %r refused: %s",
        *(address_of(scope), origin, host, reason),
    )
    return refusal(HTTPException(status, reason))


def _is_our_host(header: str, settings: Http) -> bool:
    """DNS rebinding needs a name that the other site controls, so any address will do."""
    if not (match := _HOST.fullmatch(header.lower())):
        return False
    host = (match[1] or match[2]).rstrip(".")
    try:
        ipaddress.ip_address(host)
    except ValueError:
        names = ("localhost", settings.host, *settings.host_names)
        return host in (name.lower().rstrip(".") for name in names)
    return True


def _is_from_another_site(scope: Scope, headers: Headers) -> bool:
    """Browsers set both headers themselves. Another port of this host is another site."""
    origin = headers.get("origin")
    if origin is not None and origin.lower().partition("://")[2] != headers.get("host", "").lower():
        return True
    if headers.get("sec-fetch-site", "none") in ("none", "same-origin"):
        return False
    request = scope["method"], scope["path"], headers.get("sec-fetch-dest")
    return request != ("GET", "/", "document")  # a link to the page is harmless


def _why_another_site(headers: Headers) -> str:
    site = headers.get("origin", "").lower().partition("://")[2]
    if site.rpartition(":")[0] == headers.get("host", "localhost").lower():
        return (
            "Origin has a port and Host has none; a proxy must pass Host on whole"
            " (nginx: Host $http_host), or list the origin in http.allowed_origins"
        )
    return (
        "requests from other web sites are refused; those in http.allowed_origins may use DICOMweb"
    )
