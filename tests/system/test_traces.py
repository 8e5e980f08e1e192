"""What pgkeel's spans say, and whose children they are."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import grpc
import psycopg
import pytest
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

import pgkeel
from harness.collector import collect
from harness.credentials import Credentials
from harness.postgres import Postgres
from harness.traced import Parent, Traced, attributes, traced
from pgkeel.v1.call_pb2 import CallOptions, WriteOptions
from pgkeel.v1.copy_pb2 import CopyInRequest, CopyOutRequest
from pgkeel.v1.health_pb2 import StatsRequest
from pgkeel.v1.multiplex_pb2 import MultiplexCall, MultiplexRequest
from pgkeel.v1.query_pb2 import BatchRequest, QueryRequest, StreamQueryRequest, TransactionRequest
from pgkeel.v1.session_pb2 import SessionRequest
from pgkeel.v1.statement_pb2 import Statement
from pgkeel.v1.value_pb2 import Value

READ, WRITE = "SELECT item FROM orders WHERE id = 7", "INSERT INTO orders (item) VALUES ('pen')"
TRACER = TracerProvider().get_tracer("shop")


@contextmanager
def start(postgres: Postgres, credentials: Credentials, **settings: str) -> Iterator[Traced]:
    postgres.query("CREATE TABLE IF NOT EXISTS orders (id int UNIQUE, item text)")
    with collect() as collector:
        env = {**collector.settings, "PGKEEL_TOKENS_FILE": credentials.path("tokens"), **settings}
        with traced(postgres, collector, env, credentials.token) as site:
            yield site


@pytest.fixture(scope="module")
def site(postgres: Postgres, credentials: Credentials) -> Iterator[Traced]:
    with start(postgres, credentials) as site:
        yield site


@contextmanager
def program_span() -> Iterator[Parent]:
    """A current span of the OpenTelemetry SDK, as its own propagator describes it."""
    with TRACER.start_as_current_span("request"):
        carrier: dict[str, str] = {}
        TraceContextTextMapPropagator().inject(carrier)
        yield Parent(*carrier["traceparent"].split("-")[1:])


def names(spans: list[Span]) -> list[str]:
    return [span.name for span in spans]


def failure_of(span: Span) -> tuple[object, ...]:
    assert span.status == Status(code=Status.STATUS_CODE_ERROR)
    keys = ("error.type", "db.response.status_code", "pgkeel.failure_code", "pgkeel.outcome")
    return tuple(map(attributes(span.attributes).get, keys))


def run_step(site: Traced, sql: str, field: str, header: Parent | None) -> None:
    step = SessionRequest(statement=Statement(sql=sql), traceparent=field)
    *_, last = site.stub.Session(iter([step]), metadata=site.headers(header))
    assert not last.ready.HasField("failure"), last


def run_multiplexed(site: Traced, sql: str, field: str, header: Parent | None) -> None:
    call = MultiplexCall(id=1, query=QueryRequest(statement=Statement(sql=sql)), traceparent=field)
    requests = iter([MultiplexRequest(calls=[call])])
    (response,) = site.stub.Multiplex(requests, metadata=site.headers(header))
    assert response.answers[0].HasField("query"), response


def test_a_span_follows_the_conventions_for_postgresql(site: Traced) -> None:
    parent, before = Parent(), time.time_ns()
    site.query("SELECT count(*), pg_sleep(0.05) FROM orders WHERE item = 'pen'", parent)
    (span,) = site.children(parent, 1)
    found = attributes(span.attributes)
    waited = found.pop("pgkeel.queue_seconds")
    assert isinstance(waited, float) and 0 <= waited < 60
    assert type(found["pgkeel.attempts"]) is int
    assert found == {
        "db.system.name": "postgresql",
        "db.namespace": "postgres",
        "db.query.text": "SELECT count(*), pg_sleep(?) FROM orders WHERE item = ?",
        "db.query.summary": "SELECT orders",
        "pgkeel.rpc": "Query",
        "pgkeel.caller": "example",
        "pgkeel.attempts": 1,
    }
    assert (span.name, span.kind, span.status) == ("SELECT orders", Span.SPAN_KIND_CLIENT, Status())
    assert len(span.span_id) == 8 and span.span_id not in (bytes(8), span.parent_span_id)
    second = 10**9  # of slack, since the clock may be adjusted meanwhile
    assert before - second < span.start_time_unix_nano < time.time_ns() + second
    assert second / 20 <= span.end_time_unix_nano - span.start_time_unix_nano < 60 * second


def test_every_kind_of_call_is_one_span(site: Traced) -> None:
    parent, stub = Parent(), site.stub
    headers, read, write = site.headers(parent), Statement(sql=READ), Statement(sql=WRITE)
    site.query("SELECT 1", parent)
    stub.Batch(BatchRequest(statements=[read, write]), metadata=headers)
    list(stub.StreamQuery(StreamQueryRequest(statement=read), metadata=headers))
    load = CopyInRequest(sql="COPY orders (item) FROM STDIN", data=b"ink\n", commit=True)
    stub.CopyIn(iter([load]), metadata=headers)
    list(stub.CopyOut(CopyOutRequest(sql="COPY orders TO STDOUT"), metadata=headers))
    run_multiplexed(site, WRITE, "", parent)
    run_step(site, READ, "", parent)
    stub.Stats(StatsRequest(), metadata=headers)  # which has no SQL, and so no span
    steps = [TransactionRequest(statement=write), TransactionRequest(statement=read)]
    steps.append(TransactionRequest(commit=TransactionRequest.Commit()))
    list(stub.Transaction(iter(steps), metadata=headers))

    spans = site.children(parent, 10)
    found = [attributes(span.attributes) for span in spans]
    assert [each["pgkeel.rpc"] for each in found] == [
        *("Query", "Batch", "StreamQuery", "CopyIn", "CopyOut", "Query", "Session"),
        *["Transaction"] * 3,
    ]
    assert names(spans[:3]) == ["SELECT", "BATCH", "SELECT orders"]
    assert all(name.startswith("COPY") for name in names(spans[3:5]))
    assert names(spans[5:9]) == ["INSERT orders", "SELECT orders"] * 2
    assert [each.get("db.operation.batch.size") for each in found] == [None, 2, *[None] * 8]
    assert len({span.span_id for span in spans}) == len(spans)
    assert all(span.status == Status() for span in spans)


def test_a_batch_of_like_statements_is_named_after_them(site: Traced) -> None:
    parent = Parent()
    request = BatchRequest(statements=[Statement(sql=WRITE)] * 3)
    site.stub.Batch(request, metadata=site.headers(parent))
    (span,) = site.children(parent, 1)
    assert span.name == "BATCH INSERT orders"
    assert attributes(span.attributes)["db.operation.batch.size"] == 3


def test_a_failed_statement_has_its_sqlstate_and_outcome(site: Traced) -> None:
    parent, sql = Parent(), "SELECT 1 / 0"
    with pytest.raises(grpc.RpcError):
        site.query(sql, parent)
    with pytest.raises(pgkeel.DataError), pgkeel.connect(site.url, autocommit=True) as connection:
        connection.execute(f"{sql} {parent.comment}")
    expected = ("22012", "22012", "query_error", "rolled_back")
    assert list(map(failure_of, site.children(parent, 2))) == [expected] * 2


@pytest.mark.parametrize("params", [None, [0]], ids=["simple", "extended"])
def test_a_failed_statement_on_the_port_has_its_sqlstate(
    site: Traced, params: list[int] | None
) -> None:
    parent = Parent()
    with site.connect_to_port() as client, pytest.raises(psycopg.DataError):
        client.execute(f"SELECT 1 / {'%s' if params else 0} {parent.comment}", params)
    (span,) = site.children(parent, 1)
    assert failure_of(span) == ("22012", "22012", "query_error", "rolled_back")


def test_a_span_on_the_port_is_true_of_a_script_and_of_a_failed_parse(site: Traced) -> None:
    parent = Parent()
    with site.connect_to_port() as client:
        script = f"BEGIN; {WRITE}; COMMIT; {'SELECT 1; ' * 146} SELECT 1 / 0 {parent.comment}"
        client.pgconn.exec_(script.encode())
        client.pgconn.prepare(b"", f"SELECT * FROM absent {parent.comment}".encode())
    of_script, of_parse = site.children(parent, 2)
    assert failure_of(of_script) == ("22012", "22012", "query_error", None)
    assert attributes(of_script.attributes)["db.operation.batch.size"] == 150
    assert (of_parse.name, failure_of(of_parse)[0]) == ("SELECT absent", "42P01")


def test_every_statement_of_a_sessions_script_keeps_its_comments(site: Traced) -> None:
    script = "/* a */ SELECT current_query(); /* b */ SELECT current_query(); /* c */"
    answers = site.stub.Session(iter([SessionRequest(script=script)]), metadata=site.headers())
    seen = [row.values[0].text_value for answer in answers for row in answer.chunk.rows]
    assert len(seen) == 2 and "".join(seen) == script


def test_a_call_that_is_refused_has_a_span(site: Traced) -> None:
    parent = Parent()
    with pytest.raises(grpc.RpcError):
        site.stub.Batch(BatchRequest(), metadata=site.headers(parent))
    (span,) = site.children(parent, 1)
    assert span.name == "Batch"
    assert failure_of(span) == ("invalid_request", None, "invalid_request", "not_executed")


def test_a_call_that_gets_no_connection_shows_its_wait(
    postgres: Postgres, credentials: Credentials
) -> None:
    parent = Parent()
    with start(postgres, credentials, POOL_MAX_SIZE="1", POOL_TIMEOUT="300ms") as site:
        with closing(pgkeel.connect(site.url)) as holder:
            holder.execute("SELECT 1")
            with pytest.raises(grpc.RpcError):
                site.query(READ, parent)
        (span,) = site.children(parent, 1)
    assert failure_of(span) == ("pool_exhausted", None, "pool_exhausted", "not_executed")
    found = attributes(span.attributes)
    assert (span.name, found["pgkeel.attempts"]) == ("SELECT orders", 0)
    assert isinstance(waited := found["pgkeel.queue_seconds"], float) and waited > 0.2


def test_the_steps_of_one_session_are_children_of_the_programs_spans(site: Traced) -> None:
    with closing(pgkeel.connect(site.url, autocommit=True)) as connection:
        with program_span() as first:
            connection.execute(READ)
        connection.execute("SELECT 'untraced' AS between_traces")
        with program_span() as second:
            connection.execute(WRITE)
            connection.write("DELETE FROM orders WHERE id = 8", key=second.trace_id)
    assert names(site.children(second, 2)) == ["INSERT orders", "DELETE orders"]
    assert names(site.children(first, 1)) == ["SELECT orders"]
    (untraced,) = (span for span in site.collector.spans if "between_traces" in str(span))
    assert untraced.parent_span_id == b""


@pytest.mark.parametrize(
    "form", ["{sql} {comment}", "{sql} {comment};", "{comment} {sql}"], ids=["end", "end;", "start"]
)
@pytest.mark.parametrize("params", [None, [7]], ids=["simple", "extended"])
def test_a_comment_on_the_port_names_the_parent_and_reaches_postgresql(
    site: Traced, form: str, params: list[int] | None
) -> None:
    sql = f"SELECT current_query(), count(*) FROM orders WHERE id = {'%s' if params else 7}"
    parents = []
    with site.connect_to_port() as client:
        for _ in range(2):
            with program_span() as parent:
                text = form.format(sql=sql, comment=parent.comment)
                assert client.execute(text, params).fetchall()[0][0] == text.replace("%s", "$1")
            client.execute("SELECT 1")
            parents.append(parent)
    for parent in reversed(parents):
        (span,) = site.children(parent, 1)
        found = attributes(span.attributes)
        assert (span.name, found["pgkeel.rpc"]) == ("SELECT orders", "Postgres")
        assert found["pgkeel.caller"] == "example"


def test_a_prepared_statements_comment_counts_whenever_it_runs(site: Traced) -> None:
    parent, last = Parent(), Parent()
    with site.connect_to_port() as client:
        client.pgconn.prepare(b"kept", f"{READ} {parent.comment}".encode())  # which is no span
        for _ in range(3):
            assert client.pgconn.exec_prepared(b"kept", []).command_status == b"SELECT 0"
        client.execute(f"SELECT 1 {last.comment}")
    site.children(last, 1)
    assert names(site.children(parent, 3)) == ["SELECT orders"] * 3


@pytest.mark.parametrize("run", [run_step, run_multiplexed])
def test_the_field_wins_over_a_comment_and_that_over_the_header(
    postgres: Postgres,
    credentials: Credentials,
    run: Callable[[Traced, str, str, Parent | None], None],
) -> None:
    field, comment, header = Parent(), Parent(), Parent()
    with start(postgres, credentials, PGKEEL_SLOW_CALL_TIME="1us") as site:
        run(site, f"SELECT 1 {comment.comment}", field.traceparent, header)
        run(site, f"SELECT 1 {comment.comment}", "", header)
        run(site, f"SELECT 1 {comment.comment}", "malformed", header)
        run(site, "SELECT 1", "", header)
        run(site, f"SELECT $${comment.comment}$$", "", header)  # a literal, and no comment
        winners = [field, comment, comment, header, header]
        site.stop_after(len(winners))
        spans = [(span.trace_id.hex(), span.parent_span_id.hex()) for span in site.collector.spans]
        assert spans == [(winner.trace_id, winner.span_id) for winner in winners]
        logged = [line.get("trace") for line in site.server.events("slow_call")]
        assert logged == [winner.trace_id for winner in winners]


def test_the_log_has_the_trace_of_a_comment_on_a_query_or_on_the_port(
    postgres: Postgres, credentials: Credentials
) -> None:
    on_query, on_port = Parent(), Parent()
    with start(postgres, credentials, PGKEEL_SLOW_CALL_TIME="1us") as site:
        site.query(f"SELECT 1 {on_query.comment}", Parent())
        with site.connect_to_port() as client:
            client.execute(f"SELECT 1 {on_port.comment}")
        site.query("SELECT 1")
        site.stop_after(3)
        logged = [line.get("trace") for line in site.server.events("slow_call")]
        assert logged[:2] == [on_query.trace_id, on_port.trace_id]
        assert logged == [span.trace_id.hex() for span in site.collector.spans]


def test_comments_reach_postgresql_and_leave_the_statement_cache_to_others(
    postgres: Postgres, credentials: Credentials
) -> None:
    one_lasting_cache = {"POOL_MAX_SIZE": "1", "PGKEEL_STATEMENT_CACHE_LIFETIME": "1h"}
    with start(postgres, credentials, **one_lasting_cache) as site:

        def hits_of(sql: str) -> int:
            before = site.stub.Stats(StatsRequest(), metadata=site.headers())
            site.query(sql)
            after = site.stub.Stats(StatsRequest(), metadata=site.headers())
            return after.statement_cache_hits - before.statement_cache_hits

        assert [hits_of(READ) for _ in range(3)][-1] == 1
        for request in range(300):
            comment = Parent().comment if request % 2 else f"/*request='{request}'*/"
            sql = f"SELECT current_query() {comment}"
            assert [site.query(sql), site.query(sql)] == [sql, sql]
        assert hits_of(READ) == 1
        # A full cache admits nothing, so this shows that the comments have taken no room.
        assert [hits_of(WRITE) for _ in range(3)][-1] == 1


def test_no_span_holds_a_value_a_comment_or_a_token(
    postgres: Postgres, credentials: Credentials
) -> None:
    texts = [
        "SELECT 'hush', 918273645, $$hush$$, E'hush' /* hush */ FROM orders -- hush",
        f"SELECT 1 /*route='hush',traceparent='{Parent().traceparent}',tracestate='a%3Dhush'*/",
        "/* hush */ INSERT /* hush */ INTO /* hush */ orders (item) VALUES ('hush')",
        "SELECT 'hush'::int",
        "SELECT 1 FROM 'hush'",
        "SELECT 'hush",
        "'hush'",
        "INSERT INTO orders VALUES (918273645), (918273645)",
        "DO $$BEGIN RAISE NOTICE 'hush'; RAISE 'hush'; END$$",
        "SET application_name = hush",
        "ALTER ROLE nobody PASSWORD 'hush'",
        "ALTER ROLE nobody SET app.user = hush",
        "SELECT 'it's; hush'",
        "SELECT 'it's; hush, isn't it'",
        r"SELECT 'O\'Brien; hush; O\'Neil'",
    ]
    bound = ["SELECT $1::text", "SELECT $1::text::int"]
    statements = [Statement(sql=sql) for sql in texts]
    statements += [Statement(sql=sql, params=[Value(text_value="hush")]) for sql in bound]
    options = CallOptions(settings={"app.user": "hush"})
    with start(postgres, credentials) as site:
        stub, headers = site.stub, site.headers()
        for statement in statements:
            request = QueryRequest(statement=statement, options=options)
            stub.Query.future(request, metadata=headers).exception()
        keyed = BatchRequest(statements=statements[2:4], write=WriteOptions(idempotency_key="hush"))
        assert stub.Batch.future(keyed, metadata=headers).exception()
        load = CopyInRequest(sql="COPY orders (id) FROM STDIN", data=b"hush\n", commit=True)
        assert stub.CopyIn.future(iter([load]), metadata=headers).exception()
        steps = [SessionRequest(statement=statement) for statement in statements]
        steps += [SessionRequest(script=sql) for sql in texts]
        list(stub.Session(iter(steps), metadata=headers))
        with site.connect_to_port() as client:
            for sql in texts:
                client.pgconn.exec_(sql.encode())
            for sql in bound:
                client.pgconn.exec_params(sql.encode(), [b"hush"])
        stranger = (("authorization", "Bearer hush"),)
        assert stub.Query.future(request, metadata=stranger).exception()
        site.stop_after(3 * len(statements) + 3)

    sent = b"".join(export.body for export in site.collector.exports)
    for secret in ("hush", "918273645", credentials.token, postgres.password):
        assert secret.encode() not in sent.lower()
