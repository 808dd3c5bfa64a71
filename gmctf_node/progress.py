"""How long work tells its caller how far it is."""

from collections.abc import Callable

Progress = Callable[[int, int], None]
"""Called with the amount that is done and the amount in all."""


def unwatched(done: int, total: int) -> None:
    """The progress of work that nobody waits for."""
