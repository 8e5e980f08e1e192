"""The one thread that does a process's gRPC work.

Blocking and asyncio connections share it. It sees a stream end while the program is busy elsewhere,
and neither Ctrl-C nor a cancelled task can interrupt it in the middle of a message.
"""

import asyncio
import atexit
import os
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress

from pgkeel._transport.channels import Channels
from pgkeel.errors import InterfaceError

_STOP_LIMIT = 5.0


class Network:
    def __init__(self) -> None:
        self.channels = Channels()
        self._process = os.getpid()
        self._loop = asyncio.new_event_loop()
        self._tasks: set[asyncio.Task[None]] = set()
        self._thread = threading.Thread(target=self._loop.run_forever, name="pgkeel", daemon=True)
        self._thread.start()

    @property
    def inherited(self) -> bool:
        """This process is a fork of the one that has the thread."""
        return os.getpid() != self._process

    def check_process(self) -> None:
        if self.inherited:
            raise InterfaceError(
                "This process was forked from one that had already used pgkeel, and gRPC does not "
                "survive a fork. Make the first connection after forking, or start processes with "
                "multiprocessing's spawn or forkserver method."
            )

    def call(self, function: Callable[[], object]) -> None:
        """Has the thread call the function, after those given before. Safe in a finalizer."""
        if not self.inherited:
            with suppress(RuntimeError):  # the interpreter is exiting, and the loop is closed
                self._loop.call_soon_threadsafe(function)

    def spawn(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        """Only for the thread itself."""
        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def stop(self) -> None:
        if self.inherited:
            return
        self.call(lambda: self._loop.create_task(self._wind_down()))
        self._thread.join(_STOP_LIMIT)
        if not self._thread.is_alive():
            self._loop.close()

    async def _wind_down(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self.channels.close()
        self._loop.stop()


_starting = threading.Lock()
_network: Network | None = None


def network() -> Network:
    global _network
    if _network is None:
        with _starting:
            if _network is None:
                _network = Network()
    _network.check_process()
    return _network


# Registered on import, so that it runs after the exit handlers of the code that uses the driver.
@atexit.register
def _stop() -> None:
    if _network is not None:
        _network.stop()
