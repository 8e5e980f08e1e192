"""Wakes those who wait for something to change."""

from collections.abc import Callable


class Bell:
    """Any thread may use it. It has no lock, which a finalizer or a signal could find taken."""

    def __init__(self) -> None:
        self.listeners: list[Callable[[], object]] = []

    def ring(self) -> None:
        for listener in self.listeners.copy():
            listener()
