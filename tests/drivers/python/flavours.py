"""Lets one test body drive both the blocking API and the asyncio one."""

import asyncio
import inspect
import threading
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import pgkeel


class Connect(Protocol):
    def __call__(self, url: str = ..., **options: Any) -> pgkeel.Connection: ...  # noqa: ANN401


@contextmanager
def running_loop() -> Iterator[asyncio.AbstractEventLoop]:
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield loop
    finally:
        asyncio.run_coroutine_threadsafe(loop.shutdown_asyncgens(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


class Awaited:
    """Stands for an object of the asyncio API, and awaits its methods on a loop elsewhere."""

    _target: Any
    _loop: asyncio.AbstractEventLoop

    def __init__(self, target: object, loop: asyncio.AbstractEventLoop) -> None:
        vars(self).update(_target=target, _loop=loop)

    def __getattr__(self, name: str) -> object:
        value = getattr(self._target, name)
        if not inspect.ismethod(value):
            return value
        return lambda *args, **keywords: self._resolve(value(*args, **keywords))

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._target, name, value)

    def __repr__(self) -> str:
        return repr(self._target)

    def __enter__(self) -> object:
        return self._resolve(self._target.__aenter__())

    def __exit__(self, *error: object) -> object:
        return self._resolve(self._target.__aexit__(*error))

    def __iter__(self) -> "Awaited":
        return Awaited(aiter(self._target), self._loop)

    def __next__(self) -> object:
        try:
            return self._resolve(anext(self._target))
        except StopAsyncIteration:
            raise StopIteration from None

    def _resolve(self, value: object) -> object:
        if inspect.isawaitable(value):
            value = asyncio.run_coroutine_threadsafe(_await(value), self._loop).result()
        if value is self._target:
            return self
        if hasattr(value, "__aenter__") or hasattr(value, "__aiter__"):
            return Awaited(value, self._loop)
        return value


async def _await(awaitable: Awaitable[object]) -> object:
    return await awaitable
