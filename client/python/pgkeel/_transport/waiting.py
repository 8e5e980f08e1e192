"""Runs the protocol's tasks, by blocking or under asyncio.

A task is a generator that yields a Wait whenever it cannot go on. Whatever interrupts the wait,
such as Ctrl-C or a cancellation, is raised inside the task, which may wait again to clean up.
"""

import asyncio
import queue
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar, cast

from pgkeel._transport.bell import Bell
from pgkeel._transport.network import refuse_on_network_thread
from pgkeel._transport.stream import Stream

T = TypeVar("T")

TICK = 1.0
"""No wait for a bell is longer, since whoever should ring it may have been stopped."""
# Ticks are counted, not seconds, so that a pause of the whole process proves nothing.
_TICKS_UNTIL_STUCK = 20


class Wait(NamedTuple):
    bell: Bell
    over: Callable[[], bool]
    seconds: float


Task: TypeAlias = Generator[Wait, None, T]


def until(stream: Stream, condition: Callable[[], bool], deadline: float | None) -> Task[bool]:
    """Waits for a condition of the stream. False if time.monotonic() reaches the deadline first."""
    pulse, silent_ticks = -1, 0
    while not condition():
        began = time.monotonic()
        left = TICK if deadline is None else deadline - began
        if left <= 0:
            return False
        yield Wait(stream.bell, condition, min(left, TICK))
        if time.monotonic() - began >= TICK / 2:
            previous, pulse = pulse, stream.network.take_pulse()
            silent_ticks = silent_ticks + 1 if pulse == previous else 0
            if silent_ticks >= _TICKS_UNTIL_STUCK:
                stream.abort(
                    reason="the driver's thread is stuck, probably in a finalizer that the garbage "
                    "collector ran there and that waits for a lock"
                )
    return True


def sleep(seconds: float) -> Task[None]:
    yield Wait(Bell(), lambda: False, max(seconds, 0))


def run(task: Task[T]) -> T:
    try:
        wait = next(task)
        while True:
            try:
                _block(wait)
            except BaseException as interruption:
                wait = task.throw(interruption)
            else:
                wait = next(task)
    except StopIteration as stop:
        return cast(T, stop.value)
    finally:
        task.close()


async def run_async(task: Task[T]) -> T:
    try:
        wait = next(task)
        while True:
            try:
                await _suspend(wait)
            except BaseException as interruption:
                wait = task.throw(interruption)
            else:
                wait = next(task)
    except StopIteration as stop:
        return cast(T, stop.value)
    finally:
        task.close()


def _block(wait: Wait) -> None:
    refuse_on_network_thread()
    rings: queue.SimpleQueue[None] = queue.SimpleQueue()
    ring = partial(rings.put, None)
    wait.bell.listeners.append(ring)
    try:
        if not wait.over():
            with suppress(queue.Empty):
                rings.get(timeout=wait.seconds)
    finally:
        wait.bell.listeners.remove(ring)


async def _suspend(wait: Wait) -> None:
    loop = asyncio.get_running_loop()
    rung = loop.create_future()

    def ring() -> None:
        if not rung.done():
            rung.set_result(None)

    def ring_from_any_thread() -> None:
        if not rung.done():
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(ring)

    timer = loop.call_later(wait.seconds, ring)
    wait.bell.listeners.append(ring_from_any_thread)
    try:
        if not wait.over():
            await rung
    finally:
        wait.bell.listeners.remove(ring_from_any_thread)
        timer.cancel()
