"""A tour of pgkeel from Python. docs/clients.md says how to run it."""

import os
import queue
import sys
import uuid
from pathlib import Path

import grpc
from grpc_status import rpc_status

from pgkeel.v1.call_pb2 import WriteOptions
from pgkeel.v1.database_service_pb2_grpc import DatabaseServiceStub
from pgkeel.v1.failure_pb2 import Failure, FailureCode, Outcome
from pgkeel.v1.query_pb2 import QueryRequest, StreamQueryRequest, TransactionRequest
from pgkeel.v1.statement_pb2 import Statement
from pgkeel.v1.value_pb2 import Value

TIMEOUT = 10.0
TOKEN = os.environ.get("PGKEEL_TOKEN")
METADATA = (("authorization", f"Bearer {TOKEN}"),) if TOKEN else ()


def connect() -> grpc.Channel:
    address = os.environ.get("PGKEEL_ADDRESS") or "127.0.0.1:50051"
    if ca_file := os.environ.get("PGKEEL_CLIENT_CA_FILE"):
        credentials = grpc.ssl_channel_credentials(Path(ca_file).read_bytes())
        return grpc.secure_channel(address, credentials)
    return grpc.insecure_channel(address)


def sql(text: str, *params: Value) -> Statement:
    return Statement(sql=text, params=params)


def failure_of(error: grpc.RpcError) -> Failure | None:
    """None when the status came from gRPC or a proxy, and so the outcome is unknown."""
    status = rpc_status.from_call(error) if isinstance(error, grpc.Call) else None
    failure = Failure()
    if status and any(detail.Unpack(failure) for detail in status.details):
        return failure
    return None


def parameters(database: DatabaseServiceStub) -> None:
    statement = sql("SELECT $1::int8, 9007199254740993::int8", Value(int_value=-(2**63)))
    response = database.Query(QueryRequest(statement=statement), timeout=TIMEOUT, metadata=METADATA)
    print("parameters:", *(value.int_value for value in response.result.rows[0].values))


def deadline(database: DatabaseServiceStub) -> None:
    request = QueryRequest(statement=sql("SELECT pg_sleep(60)"))
    try:
        database.Query(request, timeout=2, metadata=METADATA)
    except grpc.RpcError as error:
        failure = failure_of(error)
        if failure is None:
            raise
        print("deadline:", FailureCode.Name(failure.code), Outcome.Name(failure.outcome))


def stream(database: DatabaseServiceStub) -> None:
    statement = sql("SELECT generate_series(1, $1::int)", Value(int_value=100_000))
    request = StreamQueryRequest(statement=statement)
    responses = database.StreamQuery(request, timeout=TIMEOUT, metadata=METADATA)
    print("stream:", sum(len(response.chunk.rows) for response in responses), "rows")


def transaction(database: DatabaseServiceStub) -> None:
    requests: queue.SimpleQueue[TransactionRequest | None] = queue.SimpleQueue()
    replies = database.Transaction(iter(requests.get, None), timeout=TIMEOUT, metadata=METADATA)

    def run(statement: Statement) -> list[Value]:
        requests.put(TransactionRequest(statement=statement))
        reply = next(replies)
        if reply.HasField("failure"):
            raise RuntimeError(reply.failure.message)
        return [row.values[0] for row in reply.result.rows]

    try:
        run(sql("CREATE TABLE IF NOT EXISTS example_notes (id serial PRIMARY KEY, body text)"))
        [note] = run(sql("INSERT INTO example_notes (body) VALUES ('draft') RETURNING id"))
        run(sql("UPDATE example_notes SET body = 'final' WHERE id = $1", note))
        requests.put(TransactionRequest(commit=TransactionRequest.Commit()))
        print("transaction:", Outcome.Name(next(replies).ended))
    finally:
        requests.put(None)  # ends the stream, which rolls back unless it has committed


def keyed_write(database: DatabaseServiceStub) -> None:
    request = QueryRequest(
        statement=sql("INSERT INTO example_notes (body) VALUES ($1)", Value(text_value="once")),
        write=WriteOptions(idempotency_key=str(uuid.uuid4())),
    )
    for _ in range(2):  # as a retry would
        response = database.Query(request, timeout=TIMEOUT, metadata=METADATA)
        print("keyed write:", "duplicate" if response.info.duplicate else "applied")


def main() -> None:
    with connect() as channel:
        database = DatabaseServiceStub(channel)
        try:
            for step in (parameters, deadline, stream, transaction, keyed_write):
                step(database)
        except grpc.RpcError as error:
            if failure := failure_of(error):
                sys.exit(
                    f"{FailureCode.Name(failure.code)}: {failure.message} {failure.suggestion}"
                )
            sys.exit(f"No answer from pgkeel: {error}")


if __name__ == "__main__":
    main()
