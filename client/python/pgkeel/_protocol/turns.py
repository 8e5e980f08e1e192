"""Gives a connection to one thread or asyncio task at a time.

A lock would not do. A stream() or copy() keeps the connection between its calls, and the garbage
collector may end it on any thread. And a signal handler would wait for the code that it interrupts.
"""

import asyncio
import os
import time
import weakref
from collections import deque
from typing import Any, TypeAlias, TypeVar

from pgkeel._protocol.session import Session
from pgkeel._protocol.step import Step
from pgkeel._transport.bell import Bell
from pgkeel._transport.waiting import TICK, Task, Wait
from pgkeel.errors import ProgrammingError

T = TypeVar("T")

User: TypeAlias = int | weakref.ref[asyncio.Task[Any]]
"""A thread's identity, or a task."""

# How long an unattended stream() or copy() is waited for. Its user may be waiting for the waiter.
PATIENCE = 30.0


class _Line:
    """Runs tasks one at a time, in the order in which they came."""

    def __init__(self) -> None:
        self._places: deque[Bell] = deque()

    def join(self, task: Task[T]) -> Task[T]:
        places, place = self._places, Bell()
        try:
            places.append(place)
            while places[0] is not place:
                yield Wait(place, lambda: places[0] is place, TICK)
            return (yield from task)
        finally:
            places.remove(place)
            try:
                following = places[0]
            except IndexError:
                pass
            else:
                following.ring()


class Turns:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._process = os.getpid()
        # New work waits here, and its first also for the end of another user's stream() or copy().
        self._arrivals = _Line()
        # The calls that go on with a stream() or copy() come straight here, or it could not end.
        self._calls = _Line()
        self._users: set[User] = set()
        self._running: User | None = None
        self._running_within: Step | None = None
        self._open_step: tuple[Step, User] | None = None
        self._last_call = 0.0

    def take(
        self, user: User, task: Task[T], within: Step | None = None, may_nest: bool = False
    ) -> Task[T]:
        """Runs the task in the user's turn. `within` is as for Session.perform.

        With `may_nest` it may run between two steps of the user's own call, as it does when the
        parameters of executemany() come from a named cursor.
        """
        if self._process != os.getpid():  # a fork has none of the threads that were in line
            self._start_afresh()
        if user in self._users:
            free = not self._session.busy if within is None else within is not self._running_within
            if not (may_nest and free and self._running == user):
                raise ProgrammingError(
                    "This call interrupts another on the same connection, as from a signal "
                    "handler, a finalizer or a callback. Call cancel() or close() there, or use "
                    "another connection."
                )
            return (yield from task)
        try:
            self._users.add(user)
            left_open = self._open_step
            if within is not None or (left_open and left_open[1] == user and left_open[0].active):
                return (yield from self._calls.join(self._call(user, task, within)))
            return (yield from self._arrivals.join(self._after_open_step(user, task)))
        finally:
            self._users.discard(user)

    def _after_open_step(self, user: User, task: Task[T]) -> Task[T]:
        yield from self._calls.join(_nothing())  # the running call may leave a step open
        if self._open_step is not None:
            step, owner = self._open_step

            def over() -> bool:
                unattended = self._running is None and (
                    _has_ended(owner) or time.monotonic() - self._last_call > PATIENCE
                )
                return not step.active or self._session.closed or unattended

            while not over():
                yield Wait(step.stream.bell, over, TICK)
        return (yield from self._calls.join(self._call(user, task)))

    def _call(self, user: User, task: Task[T], within: Step | None = None) -> Task[T]:
        before = self._session.step
        try:
            self._running, self._running_within = user, within
            return (yield from task)
        finally:
            step, self._last_call, self._running = self._session.step, time.monotonic(), None
            if step is not before:
                self._open_step = None if step is None else (step, user)
                if before is not None:
                    before.stream.bell.ring()


def _nothing() -> Task[None]:
    yield from ()


def _has_ended(user: User) -> bool:
    return isinstance(user, weakref.ref) and ((task := user()) is None or task.done())
