// What an HTTP/2 proxy may do that pgkeel never does. A server in this process plays the proxy.
import assert from "node:assert/strict";
import { once } from "node:events";
import { constants, createServer, type IncomingHttpHeaders, type ServerHttp2Stream } from "node:http2";
import type { AddressInfo } from "node:net";
import { test, type TestContext } from "node:test";

import { connect, DatabaseService, FailureCode, Outcome, PgkeelError } from "pgkeel";

const grpcHeaders = { ":status": 200, "content-type": "application/grpc" };
const emptyMessage = Buffer.alloc(5);

function accept(stream: ServerHttp2Stream): ServerHttp2Stream {
  stream.respond(grpcHeaders, { waitForTrailers: true });
  return stream.on("wantTrailers", () => stream.sendTrailers({ "grpc-status": 0 }));
}

/** The gateway answers the first call, by which a client connects, and leaves the rest to `handle`. */
async function behindGateway(
  t: TestContext,
  options: string,
  handle: (stream: ServerHttp2Stream, headers: IncomingHttpHeaders) => void,
) {
  let calls = 0;
  const gateway = createServer().on("stream", (stream, headers) => {
    stream.on("error", () => {}).resume();
    if (calls++ === 0) accept(stream).end(emptyMessage);
    else handle(stream, headers);
  });
  await once(gateway.listen(0, "127.0.0.1"), "listening");
  const db = connect(`pgkeel://127.0.0.1:${(gateway.address() as AddressInfo).port}?${options}`);
  t.after(() => {
    db.close();
    gateway.close();
  });
  return db;
}

test("a refused stream is tried again, and an UNAVAILABLE is not", async (t) => {
  let calls = 0;
  const db = await behindGateway(t, "token=s3cret&connect_timeout=60", (stream, { authorization }) => {
    if (++calls <= 3) return stream.close(constants.NGHTTP2_REFUSED_STREAM);
    stream.respond({ ...grpcHeaders, "grpc-status": 14, "grpc-message": `lost ${authorization}` }, { endStream: true });
  });
  const error = await db.query("DELETE FROM events").catch((thrown: unknown) => thrown);
  assert(error instanceof PgkeelError);
  assert.deepEqual(
    [error.failure.code, error.failure.outcome, calls],
    [FailureCode.CONNECTION_FAILED, Outcome.UNKNOWN, 4],
  );
  assert.match(error.message, /lost Bearer \[token\]/);
});

test("a check that is held up ends no call, while other answers come", async (t) => {
  let checksGivenUp = 0;
  const db = await behindGateway(t, "connect_timeout=2", (stream, headers) => {
    if (headers[":path"]?.endsWith("/Health")) return void stream.on("close", () => checksGivenUp++);
    accept(stream);
    const progress = setInterval(() => stream.write(emptyMessage), 20);
    stream.on("close", () => clearInterval(progress));
  });
  let since = 0;
  for await (const _ of await db.open(DatabaseService.method.streamQuery)) {
    if (checksGivenUp > 0 && ++since === 5) break;
  }
  assert.equal(since, 5);
});
