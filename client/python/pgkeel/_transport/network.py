"""The one thread that does a process's gRPC work.

Blocking and asyncio connections share it. It sees a stream end while the program is busy elsewhere,
and neither Ctrl-C nor a cancelled task can interrupt it in the middle of a message.

gRPC does not survive a fork, but shuts itself down with its last channel. So before a fork the
thread closes everything, if that loses nothing, and each process then connects afresh.
"""

import asyncio
import atexit
import ctypes
import os
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress

from pgkeel._transport import grpc_runtime
from pgkeel._transport.channels import Channels
from pgkeel.errors import InterfaceError

_LONGEST_WAIT = 10.0


class Network:
    def __init__(self) -> None:
        self.channels = Channels()
        self.stopped = False
        self.inherited = False
        """This process is a fork of the one that has the thread."""
        self._grpc_is_down = False
        self._forked = threading.Event()
        self._loop = asyncio.new_event_loop()
        self._tasks: dict[asyncio.Task[None], Callable[[], bool]] = {}
        self._thread = threading.Thread(target=self._loop.run_forever, name="pgkeel", daemon=True)
        self._thread.start()

    def check_process(self) -> None:
        if self.inherited and not self._grpc_is_down:
            raise InterfaceError(
                "This process was forked while gRPC was in use, which gRPC does not survive. End "
                "transactions, pinned connections and subscriptions before forking, or start "
                "processes with multiprocessing's spawn or forkserver method."
            )

    def call(self, function: Callable[[], object]) -> None:
        """Has the thread call the function, after those given before. Safe in a finalizer."""
        if not self.inherited:
            with suppress(RuntimeError):  # the interpreter is exiting, and the loop is closed
                self._loop.call_soon_threadsafe(function)

    def spawn(
        self, work: Coroutine[None, None, None], expendable: Callable[[], bool]
    ) -> asyncio.Task[None]:
        """Only for the thread itself. A fork may cancel the work while it is expendable."""
        task = self._loop.create_task(work)
        self._tasks[task] = expendable
        task.add_done_callback(self._tasks.pop)
        return task

    def stop(self) -> None:
        async def wind_down() -> None:
            await self._close_all()
            self._loop.stop()

        self.stopped = True
        self.call(lambda: self._loop.create_task(wind_down()))
        self._thread.join(_LONGEST_WAIT)
        if not self._thread.is_alive():
            self._loop.close()

    def prepare_to_fork(self) -> None:
        prepared, forked = threading.Event(), threading.Event()
        self._forked = forked

        async def prepare() -> None:
            if all(expendable() for expendable in self._tasks.values()):
                await self._close_all()
                await grpc_runtime.shutdown()
            self._grpc_is_down = not self._tasks and not grpc_runtime.is_running()
            prepared.set()
            forked.wait(_LONGEST_WAIT)  # blocks the thread, so that no stream starts meanwhile
            self._grpc_is_down = False

        self.call(lambda: self._loop.create_task(prepare()))
        prepared.wait(_LONGEST_WAIT)

    def resume_after_fork(self) -> None:
        self._forked.set()

    def disown(self) -> bool:
        """For the child of a fork. Returns whether it may start a network of its own."""
        self.inherited = True
        # Never freed, not even at exit: finalizers would act on the parent's threads and sockets.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))
        return self._grpc_is_down

    async def _close_all(self) -> None:
        for task in self._tasks:
            task.cancel()
        # gRPC's own tasks too, each of which keeps a call alive until its status has come.
        if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(tasks, timeout=_LONGEST_WAIT / 2)
        await self.channels.close()


_changing = threading.Lock()
_network: Network | None = None


def network() -> Network:
    global _network
    if _network is None:
        with _changing:
            if _network is None:
                _network = Network()
    _network.check_process()
    if _network.stopped:
        raise InterfaceError("The interpreter is exiting, and the driver has stopped.")
    return _network


def _before_fork() -> None:
    _changing.acquire()
    if _network is not None and not _network.inherited:
        _network.prepare_to_fork()


def _after_fork_in_parent() -> None:
    if _network is not None and not _network.inherited:
        _network.resume_after_fork()
    _changing.release()


def _after_fork_in_child() -> None:
    global _network
    if _network is not None and _network.disown():
        _network = None
    _changing.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=_after_fork_in_parent,
        after_in_child=_after_fork_in_child,
    )


# Registered on import, so that it runs after the exit handlers of the code that uses the driver.
@atexit.register
def _stop() -> None:
    if _network is not None and not _network.inherited:
        _network.stop()
