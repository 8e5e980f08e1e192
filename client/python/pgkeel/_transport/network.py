"""The one thread that does a process's gRPC work.

Blocking and asyncio connections share it. It sees a stream end while the program is busy elsewhere,
and neither Ctrl-C nor a cancelled task can interrupt it in the middle of a message.

The garbage collector runs on it too, and with it the program's finalizers. They must never wait
for this thread, and may keep it waiting for a lock of the program's.

gRPC does not survive a fork, but shuts itself down with its last channel. So before a fork the
thread closes everything, if that loses nothing, and each process then connects afresh.
"""

import asyncio
import atexit
import contextvars
import ctypes
import os
import sys
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress

from pgkeel._transport import grpc_runtime
from pgkeel._transport.channels import Channels
from pgkeel.errors import InterfaceError, NotSupportedError

_LONGEST_WAIT = 10.0


class Network:
    def __init__(self) -> None:
        self.channels = Channels()
        self.stopped = False
        self.inherited = False
        """This process is a fork of the one that has the thread."""
        self._grpc_is_down = False
        self._pulse = 0
        self._forked = threading.Event()
        self._loop = asyncio.new_event_loop()
        self._tasks: dict[asyncio.Task[None], Callable[[], bool]] = {}
        self._thread = threading.Thread(target=self._loop.run_forever, name="pgkeel", daemon=True)
        self._thread.start()

    def check_process(self) -> None:
        if self.inherited and not self._grpc_is_down:
            raise InterfaceError(
                "This process was forked while gRPC was in use, which gRPC does not survive. End "
                "transactions, subscriptions and connections that are pinned or carry settings "
                "before forking, or start processes with multiprocessing's spawn or forkserver "
                "method."
            )

    def call(self, function: Callable[[], object]) -> None:
        """Has the thread call the function, after those given before. Safe in a finalizer."""
        if not self.inherited:
            with suppress(RuntimeError):  # the interpreter is exiting, and the loop is closed
                # A copy of the caller's context would keep its variables for as long as a stream
                # lives, and then have this thread run their finalizers.
                self._loop.call_soon_threadsafe(function, context=contextvars.Context())

    def is_current_thread(self) -> bool:
        return not self.inherited and threading.get_ident() == self._thread.ident

    def take_pulse(self) -> int:
        """A number that will have changed by the next call, unless the thread is stuck."""
        pulse = self._pulse
        self.call(self._beat)
        return pulse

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
        if self.is_current_thread():
            return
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

    def _beat(self) -> None:
        self._pulse += 1

    async def _close_all(self) -> None:
        for task in self._tasks:
            task.cancel()
        # gRPC's own tasks too, each of which keeps a call alive until its status has come.
        if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(tasks, timeout=_LONGEST_WAIT / 2)
        await self.channels.close()


_changing = threading.RLock()  # a finalizer or a signal handler may connect while it is held
_network: Network | None = None


def network() -> Network:
    global _network
    _refuse_green_threads()
    refuse_on_network_thread()
    if _network is None:
        with _changing:
            if _network is None:
                started = Network()
                _network = _network or started
                if _network is not started:
                    started.stop()
    _network.check_process()
    if _network.stopped:
        raise InterfaceError("The interpreter is exiting, and the driver has stopped.")
    return _network


def on_network_thread() -> bool:
    return _network is not None and _network.is_current_thread()


def refuse_on_network_thread() -> None:
    if on_network_thread():
        raise InterfaceError(
            "The garbage collector ran a finalizer on the driver's own thread, where nothing can "
            "wait for the server. There, use only close(), rollback() and cancel(); do other work "
            "in a with block, or hand it to another thread."
        )


def _refuse_green_threads() -> None:
    """gRPC polls in a thread of Python's, which as a greenlet would stop the whole process.

    Nor do gevent's selectors and queues work between real threads.
    """
    gevent, eventlet = sys.modules.get("gevent.monkey"), sys.modules.get("eventlet.patcher")
    needed = ("threading", "select", "selectors", "queue")
    if gevent is not None and any(map(gevent.is_module_patched, needed)):
        library = "gevent"
    elif eventlet is not None and eventlet.is_monkey_patched("thread"):
        library = "eventlet"
    else:
        return
    raise NotSupportedError(
        f"pgkeel needs real threads, and cannot run under {library}'s monkey patching. Use threads "
        "or asyncio, as with gunicorn's gthread worker or Celery's prefork or threads pool."
    )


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
