import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { test } from "node:test";

import { fromBinary, toBinary, create } from "@bufbuild/protobuf";
import { Client, credentials, Metadata, type ServiceError } from "@grpc/grpc-js";
import { AdminService, DatabaseService, FailureCode, failureOf, Outcome, PgkeelError } from "pgkeel";
import { QueryRequestSchema, QueryResponseSchema } from "pgkeel/v1/query_pb";

import { collect, failing, judge, open, refused, startServer, until, untilAllIdle, untilSleeping } from "./rig.js";

const { address } = await startServer({ PGKEEL_MAX_RESPONSE_BYTES: "8MiB" });
const db = open(address);
const endlessRows = "SELECT generate_series(1, 1000000000) AS n, repeat('x', 500) AS filler";

test("a result has rows, columns, a count, a tag and notices", async () => {
  const result = await db.query("SELECT $1::int8 + 1 AS n", [41n], { timeoutMs: 20_000 });
  assert.deepEqual([result.rows, result.rowCount, result.commandTag], [[{ n: 42n }], 1, "SELECT 1"]);
  assert.deepEqual([result.columns[0]?.typeName, result.duplicate, result.buffered], ["int8", false, false]);
  assert.equal((await db.query("DO $$BEGIN RAISE NOTICE 'hello'; END$$")).notices[0]?.message, "hello");
});

test("a column may have any name", async () => {
  const { rows } = await db.query('SELECT ARRAY[1] AS "__proto__", 2 AS "constructor"');
  assert.deepEqual(Object.entries(rows[0]!), [
    ["__proto__", [1]],
    ["constructor", 2],
  ]);
});

test("a repeated column name is an error of the reader, and not of the write", async () => {
  await judge("CREATE TABLE twice (n int)");
  const result = await db.query("INSERT INTO twice VALUES (1) RETURNING n, n + 1 AS n");
  assert.deepEqual(await judge("SELECT n FROM twice"), ["1"]);
  assert.throws(() => result.rows, /Two columns are named "n"/);
  await assert.rejects(collect(db.stream(`${endlessRows}, 1 AS n`)), /Two columns are named "n"/);
  await untilAllIdle(db);
});

test("a response may be as large as the service allows", async () => {
  const { rows } = await db.query<{ text: string }>("SELECT repeat('x', 6000000) AS text");
  assert.equal(rows[0]?.text.length, 6_000_000);
});

test("an error carries PostgreSQL's fields", async () => {
  const error = await failing(db.query("SELECT 1/0"), FailureCode.QUERY_ERROR, Outcome.ROLLED_BACK);
  assert.deepEqual([error.failure.postgres?.sqlstate, error.failure.retryable], ["22012", false]);
  assert.match(String(error), /^PgkeelError: \[query_error\] /);
});

test("failureOf reads the Failure of a plain grpc-js call", async (t) => {
  const client = new Client(address, credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });
  t.after(() => client.close());
  const error = await new Promise<ServiceError | null>((resolve) => {
    client.makeUnaryRequest(
      "/pgkeel.v1.DatabaseService/Query",
      (request) => Buffer.from(toBinary(QueryRequestSchema, request)),
      (bytes) => fromBinary(QueryResponseSchema, bytes),
      create(QueryRequestSchema, { statement: { sql: "SELECT 1/0" } }),
      resolve,
    );
  });
  assert.equal(failureOf(error!)?.postgres?.sqlstate, "22012");

  const metadata = new Metadata();
  assert.equal(failureOf({ metadata }), undefined);
  metadata.set("grpc-status-details-bin", error!.metadata.get("grpc-status-details-bin")[0]!.slice(0, 9));
  assert.equal(failureOf({ metadata }), undefined);
});

test("a time limit, of the call or of the URL, becomes PostgreSQL's", async () => {
  const limit = "SELECT setting::int AS ms FROM pg_settings WHERE name = 'statement_timeout'";
  const limited = open(address, "timeout=0.25min");
  const [ofUrl, ofCall] = [await limited.query(limit), await limited.query(limit, [], { timeoutMs: 29_000 })];
  const [first, second] = [Number(ofUrl.rows[0]?.ms), Number(ofCall.rows[0]?.ms)];
  assert(first > 10_000 && first < 15_000 && second > 15_000 && second < 29_000, `${first} and ${second}`);
});

test("a statement is stopped when its time runs out", async () => {
  const error = await db.query("SELECT pg_sleep(60)", [], { timeoutMs: 1500 }).catch((thrown: unknown) => thrown);
  assert(error instanceof PgkeelError);
  assert.equal(error.failure.code, FailureCode.TIMEOUT);
  await untilAllIdle(db);
});

test("the options of the URL and of the call reach PostgreSQL", async () => {
  const names = ["transaction_read_only", "transaction_isolation", "transaction_deferrable", "app.a", "app.b"];
  const sql = "SELECT array_agg(current_setting(name)) AS found FROM unnest($1::text[]) name";
  const client = open(address, "read_only=true&settings.app.a=x+y%26z&settings.app.b=url&pinning=when_needed");
  const options = {
    readOnly: false,
    isolation: "serializable",
    deferrable: true,
    settings: { "app.b": "call" },
  } as const;
  const rows = [{ found: ["on", "serializable", "on", "x y&z", "call"] }];
  assert.deepEqual((await client.query(sql, [names], options)).rows, rows);
  assert.deepEqual(await collect(client.stream(sql, [names], options)), rows);
  assert.deepEqual((await client.transaction((tx) => tx.query(sql, [names]), options)).rows, rows);
});

test("bad arguments are refused by name", async () => {
  await refused(db.query("SELECT 1", [], { idempotencyKey: "k" } as never), /no option idempotencyKey/);
  await refused(db.query("SELECT 1", { timeoutMs: 1 } as never), /parameters must be an array/);
  await refused(db.query({ text: "SELECT 1" } as never), /SQL must be a string/);
  await refused(db.query("SELECT 1", [], { isolation: "snapshot" as never }), /isolation must be one of/);
  await refused(db.query("SELECT 1", [], { settings: { "app.n": undefined as never } }), /app\.n must be a string/);
  await refused(db.query("SELECT 1", [], { headers: { "x-request-id": "a\nb" } }), /header x-request-id/);
  await refused(db.query("SELECT 1", [], { key: "" }), /needs a key/);
  await refused(db.query("SELECT 1", [], { bufferIfUnavailable: true }), /needs a key/);
  await refused(db.batch(["SELECT 1" as never]), /SQL must be a string/);
  await refused(db.batchIndependent([{ sql: "SELECT 1" }], { key: "k" } as never), /no option key/);
  await refused(collect(db.listen("jobs" as never)), /must be an array/);
  for (const timeoutMs of [0, -1, NaN, Infinity, "5" as never]) {
    await refused(db.query("SELECT 1", [], { timeoutMs }), /timeoutMs must be/);
  }
});

test("an abort stops the statement", async () => {
  const controller = new AbortController();
  const call = db.query("SELECT pg_sleep(60)", [], { signal: controller.signal, timeoutMs: 30_000 });
  await untilSleeping(1);
  controller.abort("enough");
  assert.equal((await failing(call, FailureCode.CANCELLED, Outcome.UNKNOWN)).cause, "enough");
  await untilAllIdle(db);
});

test("a call whose signal has been aborted is not sent", async () => {
  const call = db.query("CREATE TABLE never ()", [], { signal: AbortSignal.abort() });
  await failing(call, FailureCode.CANCELLED, Outcome.NOT_EXECUTED);
  assert.deepEqual(await judge("SELECT to_regclass('never')"), [null]);
});

test("finished calls leave no listener on their signal", async () => {
  const { signal } = new AbortController();
  await db.query("SELECT 1", [], { signal });
  await collect(db.stream("SELECT 1", [], { signal }));
  await db.transaction((tx) => tx.query("SELECT 1"), { signal });
  await until("the listeners were gone", () => getEventListeners(signal, "abort").length === 0);
});

test("a stream gives every row in order, across chunks and silent seconds", async () => {
  const sql = "SELECT n, repeat('x', 20) FROM pg_sleep(1.1), generate_series(1, 30000) n";
  const numbers = (await collect(db.stream<{ n: number }>(sql))).map(({ n }) => n);
  assert.deepEqual(
    numbers,
    Array.from({ length: 30_000 }, (_, index) => index + 1),
  );
  assert.deepEqual(await collect(db.stream("SELECT 1 WHERE false")), []);
});

test("a stream that fails after some rows throws", async () => {
  let rows = 0;
  async function read() {
    for await (const _ of db.stream("SELECT 1 / (30000 - generate_series(1, 30000)), repeat('x', 20)")) rows++;
  }
  await failing(read(), FailureCode.QUERY_ERROR, Outcome.ROLLED_BACK);
  assert(rows > 0);
});

test("a reader that waits holds PostgreSQL back", async () => {
  await judge("CREATE SEQUENCE produced");
  for await (const _ of db.stream(`${endlessRows}, nextval('produced')`)) {
    let last: unknown;
    await until("the sequence stood still", async () => {
      const before = last;
      [last] = await judge("SELECT last_value FROM produced, pg_sleep(0.3)");
      return last === before;
    });
    assert(Number(last) < 200_000, `${String(last)} rows were made`);
    break;
  }
  await untilAllIdle(db);
});

test("leaving a stream frees its connection", async () => {
  for (let count = 0; count < 9; count++) {
    for await (const _ of db.stream(endlessRows, [], { timeoutMs: 120_000 })) break;
  }
  await untilAllIdle(db);
});

test("an abort ends a stream at the next row", async () => {
  const controller = new AbortController();
  let rows = 0;
  async function read() {
    for await (const _ of db.stream(endlessRows, [], { signal: controller.signal })) {
      if (++rows === 2) controller.abort();
    }
  }
  await failing(read(), FailureCode.CANCELLED, Outcome.UNKNOWN);
  assert.equal(rows, 2);
  await untilAllIdle(db);
});

test("a batch is all or nothing, and an independent one is not", async () => {
  await judge("CREATE TABLE batched (n int PRIMARY KEY)");
  const inserts = (...numbers: number[]) =>
    numbers.map((n) => ({ sql: "INSERT INTO batched VALUES ($1) RETURNING n", params: [n] }));
  assert.deepEqual(
    (await db.batch(inserts(1, 2))).results.map(({ rows }) => rows),
    [[{ n: 1 }], [{ n: 2 }]],
  );
  const error = await failing(db.batch(inserts(3, 1)), FailureCode.QUERY_ERROR, Outcome.ROLLED_BACK);
  assert.equal(error.failure.statementIndex, 1);

  const entries = await db.batchIndependent(inserts(4, 1, 5));
  const summary = entries.map((entry) =>
    entry instanceof PgkeelError ? entry.failure.postgres?.sqlstate : entry.rowCount,
  );
  assert.deepEqual(summary, [1, "23505", 1]);
  assert.deepEqual(await judge("SELECT n FROM batched ORDER BY n"), ["1", "2", "4", "5"]);
});

test("the stubs make the other unary calls, and headers reach the service", async () => {
  const controller = new AbortController();
  const running = db.query("SELECT pg_sleep(60)", [], {
    signal: controller.signal,
    headers: { "x-request-id": "r-17" },
  });
  await untilSleeping(1);
  const { calls } = await db.call(AdminService.method.listCalls, {});
  controller.abort();
  await failing(running, FailureCode.CANCELLED, Outcome.UNKNOWN);
  assert.deepEqual(
    calls.map(({ requestId }) => requestId),
    ["r-17"],
  );
  await untilAllIdle(db);
});

test("the stubs make the other streaming calls", async () => {
  await judge("CREATE TABLE copied (n int)");
  const load = await db.open(DatabaseService.method.copyIn);
  await load.send({ sql: "COPY copied FROM STDIN" });
  for (let count = 0; count < 100; count++) await load.send({ data: Buffer.from("7\n".repeat(1000)) });
  await load.send({ commit: true });
  load.end();
  assert.equal((await load.receive())?.rowsAffected, 100_000n);
  assert.deepEqual(await judge("SELECT sum(n) FROM copied"), ["700000"]);

  const dump = await db.open(DatabaseService.method.copyOut);
  await dump.send({ sql: `COPY (${endlessRows}) TO STDOUT` });
  dump.end();
  for await (const { data } of dump) {
    assert.match(Buffer.from(data).toString(), /^1\txxx/);
    break;
  }
  await untilAllIdle(db);
});

test("close cancels what is running, and refuses what comes later", async () => {
  const client = open(address);
  const running = client.query("SELECT pg_sleep(60)", [], { timeoutMs: 30_000 });
  await untilSleeping(1);
  client.close();
  await failing(running, FailureCode.CANCELLED, Outcome.UNKNOWN);
  await refused(client.query("SELECT 1"), /has been closed/);
  await untilAllIdle(db);
});
