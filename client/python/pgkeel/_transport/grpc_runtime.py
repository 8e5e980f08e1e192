"""What a fork has to know of gRPC's own threads."""

import asyncio
import gc
import threading
import time
from contextlib import suppress
from pathlib import Path

_THREADS = Path("/proc/self/task")
_THREAD_NAMES = ("event_engine", "lifeguard", "grpc")
_LONGEST_SHUTDOWN = 3.0


def is_running() -> bool:
    """True, too, on a system that does not list its threads."""
    if _has_asyncio_users() or not _THREADS.is_dir():
        return True
    for thread in _THREADS.iterdir():
        with suppress(OSError):  # it has just ended
            if (thread / "comm").read_text(errors="replace").startswith(_THREAD_NAMES):
                return True
    return False


async def shutdown() -> None:
    """Waits while gRPC shuts itself down, which it does once it has no channel and no call."""
    if _has_asyncio_users():
        gc.collect()  # a finished call is in a cycle
    if _has_asyncio_users() or not _THREADS.is_dir():
        return
    deadline = time.monotonic() + _LONGEST_SHUTDOWN
    while is_running() and time.monotonic() < deadline:
        await asyncio.sleep(0.002)


def _has_asyncio_users() -> bool:
    return any("_poll_wrapper" in thread.name for thread in threading.enumerate())
