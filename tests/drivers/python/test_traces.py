"""The driver sends the program's OpenTelemetry context."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from judge import BLOCKED_SQL, Judge
from opentelemetry.trace import NonRecordingSpan, SpanContext, use_span
from programs import run_program

import pgkeel
from harness.server import Server
from pgkeel.v1.admin_service_pb2 import ListCallsRequest
from pgkeel.v1.admin_service_pb2_grpc import AdminServiceStub

FIRST, SECOND, NONE = "0af7651916cd43dd8448eb211c80319c", "000000000000000000000000000000ff", ""

TraceSeen = Callable[[str, Callable[[], object]], str]


@pytest.fixture
def trace_seen(server: Server, judge: Judge, threads: ThreadPoolExecutor) -> Iterator[TraceSeen]:
    """Runs work that blocks, in a trace, and gives the trace id that the server lists for it."""

    def run_in(trace_id: str, work: Callable[[], object]) -> None:
        with use_span(NonRecordingSpan(SpanContext(int(trace_id or "0", 16), 7, is_remote=False))):
            work()

    def trace_seen(trace_id: str, work: Callable[[], object]) -> str:
        with judge.blocking():
            running = threads.submit(run_in, trace_id, work)
            judge.await_waiters(1)
            calls = AdminServiceStub(channel).ListCalls(ListCallsRequest()).calls
        running.result()
        (call,) = (call for call in calls if "pg_advisory_xact_lock" in call.sql)
        return call.trace_id

    with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
        yield trace_seen


def test_each_step_has_its_own_trace_or_none(
    auto: pgkeel.Connection, trace_seen: TraceSeen
) -> None:
    for trace_id in (FIRST, NONE, SECOND):
        assert trace_seen(trace_id, lambda: auto.execute(BLOCKED_SQL)) == trace_id


def test_a_keyed_write_has_its_trace(
    auto: pgkeel.Connection, trace_seen: TraceSeen, request: pytest.FixtureRequest
) -> None:
    sql = f"INSERT INTO numbers SELECT 1 FROM ({BLOCKED_SQL}) AS blocked"
    assert trace_seen(FIRST, lambda: auto.write(sql, key=request.node.name)) == FIRST


def test_the_driver_does_not_import_opentelemetry(url: str) -> None:
    program = """
        import sys
        with pgkeel.connect(URL) as connection:
            connection.execute("SELECT 1")
        print("opentelemetry" in sys.modules)
    """
    assert run_program(program, url) == "False\n"
