import asyncio
import hashlib
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from gmctf_node.passwords import PasswordHash
from gmctf_node.settings import Settings
from gmctf_node.web import logins
from tests.support.environment import wait_for
from tests.support.node import settings_for

USERS = {"ada": {"password_hash": str(PasswordHash.of("pä:ss"))}, "bob": "plain"}
ADA, BOB = ("ada", "pä:ss"), ("bob", "plain")


class Delays(list):
    """The delays that the node serves. They take no time, or last until `over` is set."""

    def __init__(self):
        self.over, self._sleep = threading.Event(), asyncio.sleep
        self.over.set()

    async def __call__(self, seconds):
        if asyncio.current_task().get_coro().__name__ != "run_asgi":
            return await self._sleep(seconds)
        self.append(seconds)
        while not self.over.is_set():
            await self._sleep(0.01)
        return None


@pytest.fixture
def delays(monkeypatch):
    monkeypatch.setattr(asyncio, "sleep", served := Delays())
    yield served
    served.over.set()


def status(node, auth, address="127.0.0.1"):
    """On a connection of its own."""
    transport = httpx.HTTPTransport(verify=False, local_address=address)
    with httpx.Client(transport=transport, trust_env=False, timeout=60) as client:
        return client.get(node.url, auth=auth).status_code


def test_only_the_right_password_gets_in(make_node, delays, caplog):
    node = make_node(http={"users": USERS})
    hashed = USERS["ada"]["password_hash"]
    for right in (ADA, BOB):
        for wrong in ((right[0], ""), ("ada", hashed), ("bob", "pä:ss"), ("nobody", right[1])):
            assert node.http.get("/", auth=right).status_code == 200
            assert node.http.get("/", auth=wrong).status_code == 401
    for garbled in (b"Basic", b"Basic !", b"Basic /w==", b"Bearer Ym9iOnBsYWlu", b"Basic \xff"):
        assert node.http.get("/", headers={"Authorization": garbled}).status_code == 401
    assert "wrong HTTP credentials from 127.0.0.1" in caplog.text
    assert "nobody" not in caplog.text


def test_a_viewers_many_requests_cost_one_hash(make_node, monkeypatch):
    node, calls, scrypt = make_node(http={"users": USERS}), [], hashlib.scrypt
    monkeypatch.setattr(hashlib, "scrypt", lambda *a, **k: calls.append(1) or scrypt(*a, **k))
    with ThreadPoolExecutor(6) as browser:
        assert set(browser.map(lambda _: status(node, ADA), range(20))) == {200}
    assert len(calls) == 1


def test_a_changed_password_or_right_holds_at_once(make_node, tmp_path, delays):
    node = make_node(http={"users": USERS})

    def reload(ada):
        users = {"ada": ada}
        node.server.reload(Settings.model_validate(settings_for(tmp_path, http={"users": users})))
        return node.http.get("/dicom-web/studies", auth=ADA).status_code

    assert reload(USERS["ada"]) == 204
    assert reload(USERS["ada"] | {"rights": ["store"]}) == 403
    assert reload("another") == 401


@pytest.mark.parametrize("name", ["bob", "nobody"])
def test_delays_grow_and_a_login_between_does_not_reset_them(make_node, delays, name):
    node = make_node(http={"users": USERS})
    for _ in range(14):
        assert node.http.get("/", auth=(name, "guess")).status_code == 401
        assert node.http.get("/", auth=BOB).status_code == 200
    assert delays == pytest.approx([0.5] * 3 + [1] * 3 + [2] * 3 + [4] * 5, abs=0.24)


def test_guesses_take_turns_and_hold_up_nobody_else(make_node, delays, monkeypatch):
    monkeypatch.setattr(logins, "LONGEST_WAIT_SECONDS", 0.05)
    node = make_node(http={"users": USERS}, limits={"associations": 1})
    assert node.http.get("/", auth=BOB).status_code == 200
    delays.over.clear()
    with ThreadPoolExecutor() as guessers:
        first = guessers.submit(status, node, ("bob", "guess"))
        wait_for(lambda: delays, "the first delay")
        try:
            # The right one is not told from the wrong one.
            assert [status(node, auth) for auth in (("bob", "other"), BOB)] == [429, 429]
            assert status(node, ADA) == status(node, BOB, "127.0.0.2") == 200
            assert node.http.get("/", auth=BOB).status_code == 200
        finally:
            delays.over.set()
    assert (first.result(), status(node, BOB)) == (401, 200)
