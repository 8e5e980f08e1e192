"""Runs the protocol's tasks, by blocking or under asyncio.

A task is a generator that yields a Wait whenever it cannot go on. Whatever interrupts the wait,
such as Ctrl-C or a cancellation, is raised inside the task, which may wait again to clean up.
"""

import asyncio
import queue
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from typing import NamedTuple, TypeAlias, TypeVar, cast

from pgkeel._transport.stream import Stream

T = TypeVar("T")


class Wait(NamedTuple):
    stream: Stream | None
    over: Callable[[], bool]
    seconds: float | None


Task: TypeAlias = Generator[Wait, None, T]


def until(stream: Stream, condition: Callable[[], bool], deadline: float | None) -> Task[bool]:
    """Waits for a condition of the stream. False if time.monotonic() reaches the deadline first."""
    while not condition():
        left = None if deadline is None else deadline - time.monotonic()
        if left is not None and left <= 0:
            return False
        yield Wait(stream, condition, left)
    return True


def sleep(seconds: float) -> Task[None]:
    yield Wait(None, lambda: False, max(seconds, 0))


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
    bell: queue.SimpleQueue[None] = queue.SimpleQueue()
    if wait.stream is not None:
        wait.stream.on_change = lambda: bell.put(None)
    if not wait.over():
        with suppress(queue.Empty):
            bell.get(timeout=wait.seconds)


async def _suspend(wait: Wait) -> None:
    loop = asyncio.get_running_loop()
    bell = loop.create_future()

    def ring() -> None:
        if not bell.done():
            bell.set_result(None)

    def ring_from_the_network() -> None:
        if not bell.done():
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(ring)

    if wait.stream is not None:
        wait.stream.on_change = ring_from_the_network
    timer = None if wait.seconds is None else loop.call_later(wait.seconds, ring)
    try:
        if not wait.over():
            await bell
    finally:
        if timer is not None:
            timer.cancel()
