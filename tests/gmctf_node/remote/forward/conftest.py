import pytest

from gmctf_node.archive.index import outbox
from gmctf_node.remote.forward import route
from gmctf_node.remote.forward.forwarder import Forwarder
from tests.support.environment import wait_for


class Sender:
    """A node with a rule for each peer. Its forwarder is attended only while a test waits."""

    def __init__(self, start_node, peers, **rule):
        rules = [{"to": each["ae_title"], **rule} for each in peers]
        self.node = start_node("sender", peers=peers, forward=rules)
        self.archive = self.node.archive
        self.start()

    def start(self):
        self.forwarder = Forwarder(self.node.settings, self.archive)
        self.forwarder.start()

    def until(self, condition, what):
        wait_for(lambda: self.forwarder.attend() or condition(), what, timeout=30)

    def until_queued(self, count):
        self.until(lambda: self.archive.status().queued == count, f"{count} in the outbox")

    def until_problem(self, words):
        def problems():
            return [problem.detail for problem in self.archive.status().problems]

        self.until(lambda: any(words in problem for problem in problems()), words)


@pytest.fixture
def sender_to(start_node, monkeypatch):
    monkeypatch.setattr(outbox, "RETRY_SECONDS", (0.05, 0.05))
    monkeypatch.setattr(route, "PAUSE_SECONDS", (0.05,))
    senders = []

    def start(*peers, **rule):
        senders.append(Sender(start_node, peers, **rule))
        return senders[-1]

    yield start
    for sender in senders:
        sender.forwarder.stop(5)
