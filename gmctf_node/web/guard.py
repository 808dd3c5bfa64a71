"""Who gets in: the right host name, no other web site, a password, and not too many at once."""

import base64
import hashlib
import hmac
import ipaddress
import logging
import re

from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gmctf_node.settings.model import Http

logger = logging.getLogger(__name__)

ANONYMOUS = "anonymous"
HEALTH_PATH = "/health"
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::\d{1,5})?", re.ASCII)
_PROTECTIONS = [
    (
        b"content-security-policy",
        b"default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
        b" connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none';"
        b" require-trusted-types-for 'script'",
    ),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"x-content-type-options", b"nosniff"),
    (b"x-frame-options", b"DENY"),
    (b"referrer-policy", b"same-origin"),
    (b"cache-control", b"no-store"),
]


class Guard:
    """Wraps every response. The application finds the user's name in `scope["user"]`."""

    def __init__(self, app: ASGIApp, settings: Http, most_requests: int) -> None:
        self._app, self._most_requests, self._requests = app, most_requests, 0
        self.settings = settings

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_protected(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_PROTECTIONS]
            await send(message)

        if refusal := self._refusal(scope):
            await refusal(scope, receive, send_protected)
            return
        self._requests += 1
        try:
            await self._app(scope, receive, send_protected)
        finally:
            self._requests -= 1

    def _refusal(self, scope: Scope) -> Response | None:
        headers, settings = Headers(scope=scope), self.settings
        if not _is_our_host(headers.get("host", "localhost"), settings):
            return _no(421, "this host name is not listed in http.host_names")
        if _is_from_another_site(scope, headers):
            return _no(403, "requests from other web sites are refused")
        if scope["path"] == HEALTH_PATH:  # load balancers have no password
            return None
        credentials = headers.get("authorization", "")
        scope["user"] = _user(credentials, settings) if settings.users else ANONYMOUS
        if scope["user"] is None:
            if credentials:  # the name stays out: people type passwords there
                logger.warning("wrong HTTP credentials from %s", address_of(scope))
            challenge = {"WWW-Authenticate": 'Basic realm="gmctf-node", charset="UTF-8"'}
            return _no(401, "a user name and password from [http.users] are needed", challenge)
        if self._requests >= self._most_requests:
            return _no(503, "too many requests at once (limits.associations)", {"Retry-After": "1"})
        return None


def address_of(scope: Scope) -> str:
    return str(scope["client"][0]).removeprefix("::ffff:") if scope["client"] else ""


def _no(status: int, reason: str, headers: dict[str, str] | None = None) -> Response:
    return PlainTextResponse(reason + "\n", status, headers)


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


def _user(credentials: str, settings: Http) -> str | None:
    scheme, _, encoded = credentials.partition(" ")
    try:
        name, _, password = base64.b64decode(encoded.strip()).decode().partition(":")
    except ValueError:
        return None
    known = settings.users.get(name)
    expected = known.password.get_secret_value() if known and known.password else ""
    # Digests have one length, so the time taken tells nothing of the password's.
    digests = (hashlib.sha256(text.encode()).digest() for text in (password, expected))
    is_right = hmac.compare_digest(*digests)
    return name if is_right and expected and scheme.lower() == "basic" else None
