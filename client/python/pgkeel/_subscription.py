"""Subscriptions to notifications, blocking and for asyncio."""

from collections.abc import AsyncIterator, Iterator
from typing import Self

from pgkeel._protocol.listening import Gap, Listener, Notify
from pgkeel._transport.waiting import run, run_async


class BaseSubscription:
    def __init__(self, listener: Listener) -> None:
        self._listener = listener

    @property
    def closed(self) -> bool:
        return self._listener.closed

    def close(self) -> None:
        """Ends the subscription without waiting. Another thread or task may be reading it."""
        self._listener.close()


class Subscription(BaseSubscription):
    """Has one reader at a time. Iteration goes on until it is closed."""

    def get(self, timeout: float | None = None) -> Notify | Gap | None:
        """The next event, or None after `timeout` seconds or once it is closed."""
        return run(self._listener.next_event(timeout))

    def __iter__(self) -> Iterator[Notify | Gap]:
        return iter(self.get, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncSubscription(BaseSubscription):
    """A Subscription for asyncio."""

    async def get(self, timeout: float | None = None) -> Notify | Gap | None:
        return await run_async(self._listener.next_event(timeout))

    async def __aiter__(self) -> AsyncIterator[Notify | Gap]:
        while (event := await self.get()) is not None:
            yield event

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()
