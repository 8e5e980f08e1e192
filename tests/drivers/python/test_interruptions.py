"""Code that runs in the middle of the driver's: finalizers, signal handlers and callbacks."""

from textwrap import dedent

import pytest
from judge import BLOCKED_SQL, Judge
from programs import run_program

from pgkeel import Connection, errors

INSERT = "INSERT INTO numbers VALUES (%s)"

# The collector runs wherever memory is allocated. This has it run on the driver's thread.
COLLECTING = """
import gc, threading, weakref
from pgkeel._transport.network import network

gc.disable()

class Cycle:
    def __init__(self, content):
        self.content, self.itself = content, self

def start_collecting():
    done = threading.Event()
    network().call(lambda: (gc.collect(), done.set()))
    return done

def report(action):
    try:
        action()
        print("done")
    except pgkeel.Error as error:
        print(type(error).__name__)

def finalize(action):
    weakref.finalize(Cycle(None), report, action)
    start_collecting().wait()
"""


def run_collecting(program: str, url: str) -> list[str]:
    return run_program(COLLECTING + dedent(program), url).splitlines()


def test_a_finalizer_on_the_drivers_thread_rolls_back_and_closes(url: str, judge: Judge) -> None:
    output = run_collecting(
        """
        conn = pgkeel.connect(URL)
        for action in (conn.rollback, conn.close):
            conn.execute("INSERT INTO numbers VALUES (1)")  # waits for the rollback before it
            finalize(action)
            print(conn.info.transaction_status.name)

        pinned = pgkeel.connect(URL)
        pinned.execute("INSERT INTO numbers VALUES (1); SELECT pg_advisory_lock(2)")
        finalize(pinned.rollback)
        print(pinned.closed)
        pgkeel.connect(URL).execute("SELECT pg_advisory_xact_lock(2)")
        """,
        url,
    )
    assert output == ["done", "IDLE", "done", "UNKNOWN", "OperationalError", "True"]
    assert judge.numbers() == []


def test_a_finalizer_on_the_drivers_thread_is_refused_what_must_wait(
    url: str, judge: Judge
) -> None:
    output = run_collecting(
        """
        conn, idle = pgkeel.connect(URL), pgkeel.connect(URL)
        events = conn.listen("jobs")
        conn.execute("INSERT INTO numbers VALUES (1)")
        finalize(lambda: conn.execute("INSERT INTO numbers VALUES (2)"))
        finalize(conn.commit)
        finalize(lambda: idle.write("INSERT INTO numbers VALUES (3)", key="in a finalizer"))
        finalize(lambda: pgkeel.connect(URL))
        finalize(events.get)
        print(conn.execute("TABLE numbers").fetchall())
        conn.rollback()
        """,
        url,
    )
    assert (output, judge.numbers()) == (["InterfaceError"] * 5 + ["[(1,)]"], [])


def test_a_block_that_the_collector_leaves_is_never_committed(url: str, judge: Judge) -> None:
    output = run_collecting(
        """
        import contextlib

        def transaction(conn):
            with contextlib.suppress(pgkeel.InterfaceError), conn.transaction():
                conn.execute("INSERT INTO numbers VALUES (1)")
                yield

        def load(conn):
            with conn.cursor().copy("COPY numbers FROM STDIN") as copy:
                copy.write_row([1])
                yield

        for block, autocommit in ((transaction, True), (load, True), (transaction, False)):
            conn = pgkeel.connect(URL, autocommit=autocommit)
            conn.execute("SELECT 1")  # without autocommit, the block is then a savepoint
            next(Cycle(block(conn)).content)
            start_collecting().wait()
            report(lambda: (conn.execute("SELECT 1"), conn.commit()))
        """,
        url,
    )
    assert (output, judge.numbers()) == (["done", "done", "OperationalError"], [])


def test_a_finalizer_that_waits_for_the_callers_lock_fails_the_statement(
    url: str, judge: Judge
) -> None:
    output = run_collecting(
        """
        conn, lock = pgkeel.connect(URL, autocommit=True), threading.Lock()
        conn.execute("SELECT 1")
        waiting = pgkeel._transport.waiting
        with lock:
            weakref.finalize(Cycle(None), lock.acquire)
            start_collecting()
            waiting.TICK = 0.02
            try:
                conn.execute("INSERT INTO numbers VALUES (1)")
            except pgkeel.OperationalError as error:
                print(error.outcome.name, "finalizer" in str(error))
            waiting.TICK = 1
        conn.execute("INSERT INTO numbers VALUES (2)")
        """,
        url,
    )
    assert (output, judge.numbers()) == (["NOT_EXECUTED True"], [2])


def test_a_session_keeps_none_of_its_callers_context_variables(url: str) -> None:
    output = run_collecting(
        """
        import contextvars

        def serve():
            request = Cycle(None)
            contextvars.ContextVar("request").set(request)
            conn.execute("SELECT 1")
            return weakref.ref(request)

        conn = pgkeel.connect(URL)
        request = contextvars.Context().run(serve)
        gc.collect()
        print(request())
        """,
        url,
    )
    assert output == ["None"]


@pytest.mark.parametrize(
    ("action", "expected"),
    [
        ("conn.close()", "done"),
        ("conn.cancel()", "done"),
        ("conn.rollback()", "ProgrammingError"),
        ("conn.execute('SELECT 1')", "ProgrammingError"),
    ],
)
def test_a_signal_handler_stops_a_statement_or_is_refused(
    url: str, judge: Judge, action: str, expected: str
) -> None:
    with judge.blocking():
        output = run_collecting(
            f"""
            import signal

            def handle(*_):
                if other.execute("SELECT FROM pg_locks WHERE NOT granted").rowcount:
                    report(lambda: {action})
                    conn.cancel()
                else:
                    signal.setitimer(signal.ITIMER_REAL, 0.02)

            conn, other = pgkeel.connect(URL), pgkeel.connect(URL, autocommit=True)
            conn.execute("INSERT INTO numbers VALUES (1)")
            signal.signal(signal.SIGALRM, handle)
            signal.setitimer(signal.ITIMER_REAL, 0.02)
            report(lambda: conn.execute({BLOCKED_SQL!r}))
            """,
            url,
        )
        judge.await_waiters(0)
    assert (output, judge.numbers()) == ([expected, "QueryCanceled"], [])


def test_parameters_may_be_read_from_the_same_connection_but_not_commit(
    url: str, judge: Judge
) -> None:
    with Connection.connect(url) as conn:
        source = conn.cursor("source").execute("SELECT generate_series(1, 2500)")
        conn.cursor().executemany(INSERT, source)
        conn.cursor().executemany(INSERT, conn.cursor().stream("SELECT 2501"))
        conn.commit()
        with pytest.raises(errors.ProgrammingError, match="interrupts another"):
            conn.cursor().executemany(INSERT, ([conn.rollback()] for _ in range(1)))  # type: ignore[func-returns-value]
        with pytest.raises(errors.ProgrammingError, match="middle of a stream"):
            endless = conn.cursor().stream("SELECT generate_series(3000, 1e9::int)")
            conn.cursor().executemany(INSERT, endless)
        conn.rollback()
    assert judge.numbers() == list(range(1, 2502))


@pytest.mark.parametrize(
    ("library", "patch"),
    [
        ("gevent", "gevent.monkey.patch_all()"),
        ("gevent", "gevent.monkey.patch_all(thread=False)"),
        ("eventlet", "eventlet.monkey_patch()"),
    ],
)
def test_green_threads_are_refused_at_once(url: str, library: str, patch: str) -> None:
    module = patch.rpartition(".")[0]
    output = run_program(
        """
        try:
            pgkeel.connect(URL)
        except pgkeel.NotSupportedError as error:
            print(error)
        """,
        url,
        prelude=f"import warnings\nwarnings.simplefilter('ignore')\nimport {module}\n{patch}",
    )
    assert library in output and "Use threads or asyncio" in output
