import pytest

from gmctf_node.remote import server
from tests.gmctf_node.dimse.conftest import node, start_node

__all__ = ["node", "start_node"]


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(server, "RECONNECT_SECONDS", (0, 0))
