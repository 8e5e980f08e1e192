// A tour of pgkeel from Node.js. docs/clients.md says how to run it.
import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { PassThrough } from "node:stream";

import { ConnectError, createClient } from "@connectrpc/connect";
import { createGrpcTransport } from "@connectrpc/connect-node";

import { DatabaseService } from "./gen/pgkeel/v1/database_service_pb.js";
import { FailureCodeSchema, FailureSchema, OutcomeSchema } from "./gen/pgkeel/v1/failure_pb.js";

/** @import { MessageInitShape } from "@bufbuild/protobuf" */
/** @import { TransactionRequestSchema } from "./gen/pgkeel/v1/query_pb.js" */
/** @import { ValueSchema } from "./gen/pgkeel/v1/value_pb.js" */
/** @typedef {MessageInitShape<typeof ValueSchema>} Value */

const { PGKEEL_ADDRESS, PGKEEL_TOKEN, PGKEEL_CLIENT_CA_FILE: caFile } = process.env;

const database = createClient(
  DatabaseService,
  createGrpcTransport({
    baseUrl: `${caFile ? "https" : "http"}://${PGKEEL_ADDRESS || "127.0.0.1:50051"}`,
    nodeOptions: caFile ? { ca: readFileSync(caFile) } : {},
    defaultTimeoutMs: 10_000,
    interceptors: [
      (next) => (request) => {
        if (PGKEEL_TOKEN) request.header.set("authorization", `Bearer ${PGKEEL_TOKEN}`);
        return next(request);
      },
    ],
  }),
);

/** @type {(text: string, ...params: Value[]) => {sql: string, params: Value[]}} */
const sql = (text, ...params) => ({ sql: text, params });
/** @type {(value: bigint) => Value} */
const integer = (value) => ({ kind: { case: "intValue", value } });
/** @type {(value: string) => Value} */
const text = (value) => ({ kind: { case: "textValue", value } });

/**
 * Undefined when the status came from gRPC or a proxy, and so the outcome is unknown.
 * @param {unknown} error
 */
const failureOf = (error) => ConnectError.from(error).findDetails(FailureSchema).at(0);

async function parameters() {
  const statement = sql("SELECT $1::int8, 9007199254740993::int8", integer(-(2n ** 63n)));
  const { result } = await database.query({ statement });
  // Integers are BigInts. A Number would round 9007199254740993 down.
  console.log(`parameters: ${result?.rows[0].values.map(({ kind }) => kind.value).join(" ")}`);
}

async function deadline() {
  try {
    await database.query({ statement: sql("SELECT pg_sleep(60)") }, { timeoutMs: 2000 });
  } catch (error) {
    const failure = failureOf(error);
    if (!failure) throw error;
    const code = FailureCodeSchema.value[failure.code].name;
    console.log(`deadline: ${code} ${OutcomeSchema.value[failure.outcome].name}`);
  }
}

async function stream() {
  const statement = sql("SELECT generate_series(1, $1::int)", integer(100_000n));
  let rows = 0;
  for await (const { chunk } of database.streamQuery({ statement })) {
    rows += chunk?.rows.length ?? 0;
  }
  console.log(`stream: ${rows} rows`);
}

async function transaction() {
  const requests = new PassThrough({ objectMode: true });
  const replies = database.transaction(requests)[Symbol.asyncIterator]();

  /** @param {MessageInitShape<typeof TransactionRequestSchema>["step"]} step */
  async function send(step) {
    requests.write({ step });
    const next = await replies.next();
    if (next.done) throw new Error("The transaction has ended.");
    const { reply } = next.value;
    if (reply.case === "failure") throw new Error(reply.value.message);
    return reply;
  }
  /** @type {(text: string, ...params: Value[]) => Promise<Value[]>} */
  const run = async (text, ...params) => {
    const reply = await send({ case: "statement", value: sql(text, ...params) });
    return reply.case === "result" ? reply.value.rows.map((row) => row.values[0]) : [];
  };

  try {
    await run("CREATE TABLE IF NOT EXISTS example_notes (id serial PRIMARY KEY, body text)");
    const [note] = await run("INSERT INTO example_notes (body) VALUES ('draft') RETURNING id");
    await run("UPDATE example_notes SET body = 'final' WHERE id = $1", note);
    const reply = await send({ case: "commit", value: {} });
    if (reply.case === "ended") console.log(`transaction: ${OutcomeSchema.value[reply.value].name}`);
  } finally {
    requests.end(); // rolls back unless it has committed
    await replies.next().catch(() => {}); // reading the status releases the stream
  }
}

async function keyedWrite() {
  const request = {
    statement: sql("INSERT INTO example_notes (body) VALUES ($1)", text("once")),
    write: { idempotencyKey: randomUUID() },
  };
  // Twice, as a retry would.
  for (let attempt = 0; attempt < 2; attempt++) {
    const { info } = await database.query(request);
    console.log(`keyed write: ${info?.duplicate ? "duplicate" : "applied"}`);
  }
}

try {
  for (const step of [parameters, deadline, stream, transaction, keyedWrite]) await step();
} catch (error) {
  const failure = failureOf(error);
  const code = failure && FailureCodeSchema.value[failure.code].name;
  console.error(failure ? `${code}: ${failure.message} ${failure.suggestion}` : `${error}`);
  process.exitCode = 1;
}
