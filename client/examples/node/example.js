// A tour of pgkeel from Node.js. docs/clients.md says how to run it.
import { randomUUID } from "node:crypto";

import { connect, FailureCode, Outcome, PgkeelError } from "pgkeel";

const { PGKEEL_ADDRESS, PGKEEL_TOKEN, PGKEEL_CLIENT_CA_FILE } = process.env;

const options = new URLSearchParams({ timeout: "10s" });
if (PGKEEL_TOKEN) options.set("token", PGKEEL_TOKEN);
if (PGKEEL_CLIENT_CA_FILE) options.set("ca_file", PGKEEL_CLIENT_CA_FILE);
const db = connect(`pgkeel://${PGKEEL_ADDRESS || "127.0.0.1:50051"}?${options.toString()}`);

async function parameters() {
  const { rows } = await db.query("SELECT $1::int8 AS least, 9007199254740993::int8 AS odd", [-(2n ** 63n)]);
  // An int8 is a bigint. A number would round 9007199254740993 down.
  console.log(`parameters: ${Object.values(rows[0]).join(" ")}`);
}

async function deadline() {
  try {
    await db.query("SELECT pg_sleep(60)", [], { timeoutMs: 2000 });
  } catch (error) {
    if (!(error instanceof PgkeelError)) throw error;
    console.log(`deadline: FAILURE_CODE_${FailureCode[error.failure.code]} OUTCOME_${Outcome[error.failure.outcome]}`);
  }
}

async function stream() {
  let rows = 0;
  for await (const _ of db.stream("SELECT generate_series(1, $1::int)", [100_000])) rows++;
  console.log(`stream: ${rows} rows`);
}

async function transaction() {
  await db.transaction(async (tx) => {
    await tx.query("CREATE TABLE IF NOT EXISTS example_notes (id serial PRIMARY KEY, body text)");
    const { rows } = await tx.query("INSERT INTO example_notes (body) VALUES ('draft') RETURNING id");
    await tx.query("UPDATE example_notes SET body = 'final' WHERE id = $1", [rows[0].id]);
  });
  console.log("transaction: OUTCOME_COMMITTED"); // any other outcome throws
}

async function keyedWrite() {
  const key = randomUUID();
  // Twice, as a retry would.
  for (let attempt = 0; attempt < 2; attempt++) {
    const { duplicate } = await db.query("INSERT INTO example_notes (body) VALUES ($1)", ["once"], { key });
    console.log(`keyed write: ${duplicate ? "duplicate" : "applied"}`);
  }
}

try {
  for (const step of [parameters, deadline, stream, transaction, keyedWrite]) await step();
} catch (error) {
  if (!(error instanceof PgkeelError)) throw error;
  const { code, message, suggestion } = error.failure;
  console.error(`FAILURE_CODE_${FailureCode[code]}: ${message} ${suggestion}`);
  process.exitCode = 1;
} finally {
  db.close();
}
