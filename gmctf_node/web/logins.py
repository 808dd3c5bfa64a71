"""Checking HTTP Basic credentials: at once for a user, slowly for one who guesses."""

import asyncio
import base64
import hmac
import ipaddress
import logging
import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import Scope

from gmctf_node.passwords import PasswordHash
from gmctf_node.settings.model import Right, User
from gmctf_node.web.connection import address_of

logger = logging.getLogger(__name__)

# Longer than a hash takes, so the time of a refusal does not tell whether the name exists.
FIRST_DELAY_SECONDS = 0.5
LONGEST_DELAY_SECONDS = 4.0
LONGEST_WAIT_SECONDS = 10.0
_FAILURES_TO_DOUBLE = 3
_FORGET_SECONDS = 900
_MOST_RECORDS = 10_000
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="gmctf-node", charset="UTF-8"'}


class Login(NamedTuple):
    """Who made a request, and what they may do."""

    name: str
    rights: frozenset[Right]


ANONYMOUS = Login("anonymous", frozenset(Right))


@dataclass
class _Attempts:
    """Those on one name from one address. Each waits for the delay of the one before it."""

    is_user: bool
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    failures: int = 0
    forget_at: float = 0

    def delay_after_failure(self) -> float:
        now = time.monotonic()
        earlier = self.failures if now < self.forget_at else 0
        self.failures, self.forget_at = earlier + 1, now + _FORGET_SECONDS
        doublings = min(earlier // _FAILURES_TO_DOUBLE, 32)
        return min(FIRST_DELAY_SECONDS * 2.0**doublings, LONGEST_DELAY_SECONDS)


class Logins:
    """Tells who made a request. Lives in the event loop, where waiting costs no thread."""

    def __init__(self) -> None:
        self._secret = secrets.token_bytes(32)
        self._proven: dict[str, bytes] = {}  # by name: a viewer sends the password for each frame
        self._attempts: dict[tuple[str, bytes], _Attempts] = {}
        self._hashing = asyncio.Lock()

    async def identify(self, scope: Scope, users: Mapping[str, User]) -> Login:
        """Raises 401, or 429 if guesses at the same name keep this one from being looked at."""
        if not users:
            return ANONYMOUS
        header = Headers(scope=scope).get("authorization", "")
        if credentials := _credentials(header):
            name, password = credentials
            user, connection = users.get(name), scope["state"]["connection"]
            proof = self._digest(name, password, repr(_secrets_of(user)))
            # A connection that is logged in goes on while another guesses at its name.
            earlier, connection.login_proof = connection.login_proof, b""
            is_right = hmac.compare_digest(earlier, proof) or await self._try(
                address_of(scope), name, password, user, proof
            )
            if user and is_right:
                connection.login_proof = proof
                return Login(name, user.rights)
        if header:  # the name stays out: people type passwords there
            logger.warning("wrong HTTP credentials from %s", address_of(scope))
        raise HTTPException(
            401, "a user name and password from [http.users] are needed", _CHALLENGE
        )

    async def _try(
        self, address: str, name: str, password: str, user: User | None, proof: bytes
    ) -> bool:
        """A right password waits its turn too, or a guesser would not need the answer."""
        attempts = self._attempts_on(address, name, user is not None)
        try:
            async with asyncio.timeout(LONGEST_WAIT_SECONDS):
                await attempts.turn.acquire()
        except TimeoutError:
            reason = "too many wrong passwords for this name from this address"
            raise HTTPException(429, reason, {"Retry-After": "10"}) from None
        try:
            started = time.monotonic()
            is_proven = hmac.compare_digest(self._proven.get(name, b""), proof)
            if is_proven or (user and await self._is_password_of(user, password)):
                self._proven[name] = proof
                return True
            await asyncio.sleep(started + attempts.delay_after_failure() - time.monotonic())
            return False
        finally:
            attempts.turn.release()

    async def _is_password_of(self, user: User, password: str) -> bool:
        plain, hashed = _secrets_of(user)
        if plain:  # digests have one length, so the time taken tells nothing of the password's
            return hmac.compare_digest(self._digest(plain), self._digest(password))
        async with self._hashing:
            return await asyncio.to_thread(PasswordHash.parse(hashed).matches, password)

    def _attempts_on(self, address: str, name: str, is_user: bool) -> _Attempts:
        if len(self._attempts) >= _MOST_RECORDS:  # made-up names must not push out a user's count
            now = time.monotonic()
            self._attempts = {
                key: each
                for key, each in self._attempts.items()
                if each.is_user and (each.turn.locked() or now < each.forget_at)
            }
        if ":" in address:  # one IPv6 host can have all of its network's addresses
            address = str(ipaddress.ip_network((address.partition("%")[0], 64), strict=False))
        return self._attempts.setdefault((address, self._digest(name)), _Attempts(is_user))

    def _digest(self, *texts: str) -> bytes:
        return hmac.digest(self._secret, repr(texts).encode(), "sha256")


def _secrets_of(user: User | None) -> tuple[str, str]:
    """The plain password and the hash."""
    held = (user.password, user.password_hash) if user else (None, None)
    plain, hashed = (secret.get_secret_value() if secret else "" for secret in held)
    return plain, hashed


def _credentials(header: str) -> tuple[str, str] | None:
    scheme, _, encoded = header.partition(" ")
    try:
        name, colon, password = base64.b64decode(encoded.strip()).decode().partition(":")
    except ValueError:
        return None
    return (name, password) if colon and scheme.lower() == "basic" else None
