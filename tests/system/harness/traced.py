"""A server that sends its spans to a collector, and the ways to call it in a trace."""

import re
import secrets
import urllib.request
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import grpc
import psycopg
from opentelemetry.proto.common.v1.common_pb2 import KeyValue
from opentelemetry.proto.trace.v1.trace_pb2 import Span

from harness.collector import Collector
from harness.postgres import Postgres
from harness.processes import Environment
from harness.server import Server, serve
from pgkeel.v1.database_service_pb2_grpc import DatabaseServiceStub
from pgkeel.v1.query_pb2 import QueryRequest
from pgkeel.v1.statement_pb2 import Statement

Headers = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Parent:
    """A caller's span, in a trace of its own."""

    trace_id: str = field(default_factory=lambda: secrets.token_hex(16))
    span_id: str = field(default_factory=lambda: secrets.token_hex(8))
    flags: str = "01"

    @property
    def traceparent(self) -> str:
        return f"00-{self.trace_id}-{self.span_id}-{self.flags}"

    @property
    def comment(self) -> str:
        """As sqlcommenter writes it."""
        return f"/*controller='index',traceparent='{self.traceparent}'*/"


def attributes(pairs: Iterable[KeyValue]) -> dict[str, object]:
    return {pair.key: pair.value.ListFields()[0][1] for pair in pairs}


@dataclass
class Traced:
    server: Server
    collector: Collector
    stub: DatabaseServiceStub
    token: str | None

    def headers(self, parent: Parent | None = None) -> Headers:
        access = (("authorization", f"Bearer {self.token}"),) if self.token else ()
        return access + ((("traceparent", parent.traceparent),) if parent else ())

    def query(self, sql: str, parent: Parent | None = None) -> str:
        """The text of its first cell. The parent goes in the header."""
        request = QueryRequest(statement=Statement(sql=sql))
        result = self.stub.Query(request, metadata=self.headers(parent), timeout=60).result
        return result.rows[0].values[0].text_value if result.rows else ""

    @property
    def url(self) -> str:
        return f"pgkeel://{self.server.address}" + (f"?token={self.token}" if self.token else "")

    def connect_to_port(self) -> psycopg.Connection[tuple[object, ...]]:
        address = self.server.events("listening")[0]["postgres_address"]
        return psycopg.connect(
            f"postgresql://example@{address}/postgres", password=self.token, autocommit=True
        )

    def children(self, parent: Parent, count: int) -> list[Span]:
        """Waits for the spans of the parent's trace, and returns them in order of their starts."""

        def in_trace() -> list[Span]:
            return [s for s in self.collector.spans if s.trace_id.hex() == parent.trace_id]

        self.server.daemon.wait_for(f"{count} spans", lambda: len(in_trace()) >= count)
        spans = sorted(in_trace(), key=lambda span: span.start_time_unix_nano)
        assert [span.parent_span_id.hex() for span in spans] == [parent.span_id] * count, spans
        return spans

    def stop_after(self, count: int) -> None:
        """Waits for so many spans, and then has the server send any others as it shuts down."""
        self.server.daemon.wait_for(f"{count} spans", lambda: len(self.collector.spans) >= count)
        self.server.stop()

    def metric(self, name: str) -> int:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{self.server.metrics_address}/metrics", timeout=60) as page:
            (value,) = re.findall(rf"^{name} (\S+)$", page.read().decode(), re.MULTILINE)
        return int(float(value))


@contextmanager
def traced(
    postgres: Postgres, collector: Collector, env: Environment, token: str | None = None
) -> Iterator[Traced]:
    """`env` is all that the server is told of the collector."""
    patient = {"PGKEEL_CONNECT_TIMEOUT": "60s", "PGKEEL_STALL_TIMEOUT": "60s"}
    basics = {"DATABASE_URL": postgres.url, "PGKEEL_POSTGRES_LISTEN": "127.0.0.1:0"}
    with (
        serve({**basics, "POOL_MIN_SIZE": "1", **patient, **env}) as server,
        grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel,
    ):
        yield Traced(server, collector, DatabaseServiceStub(channel), token)
