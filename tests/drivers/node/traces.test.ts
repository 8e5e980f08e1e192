import assert from "node:assert/strict";
import { test } from "node:test";

import { context, trace, TraceFlags } from "@opentelemetry/api";
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks";
import { AdminService, DatabaseService } from "pgkeel";

import { collect, judge, open, startServer, untilAllIdle, untilJudged } from "./rig.js";

context.setGlobalContextManager(new AsyncLocalStorageContextManager());
const db = open((await startServer()).address);
const [active, other] = ["0af7651916cd43dd8448eb211c80319c", "000000000000000000000000000000ff"];
const blocked = "SELECT pg_advisory_xact_lock(1)";

function traced<T>(work: () => T): T {
  const span = { traceId: active, spanId: "b7ad6b7169203331", traceFlags: TraceFlags.SAMPLED };
  return context.with(trace.setSpanContext(context.active(), span), work);
}

/** The trace id that the server lists for work that runs `blocked`. */
async function traceSeen(work: () => Promise<unknown>): Promise<string> {
  await judge("SELECT pg_advisory_lock(1)");
  const running = work();
  await untilJudged("SELECT count(*) FROM pg_locks WHERE NOT granted", ["1"]);
  const { calls } = await db.call(AdminService.method.listCalls, {});
  await judge("SELECT pg_advisory_unlock(1)");
  await running;
  await untilAllIdle(db);
  assert.equal(calls.length, 1);
  return calls[0]!.traceId;
}

test("a call has the trace of the active span, or none", async () => {
  assert.equal(await traceSeen(() => traced(() => db.query(blocked))), active);
  assert.equal(await traceSeen(() => traced(() => collect(db.stream(blocked)))), active);
  assert.equal(await traceSeen(() => traced(() => db.transaction((tx) => tx.query(blocked)))), active);
  assert.equal(await traceSeen(() => db.query(blocked)), "");
});

test("a header that the program sets wins, however it is spelt", async () => {
  const headers = { TraceParent: `00-${other}-b7ad6b7169203331-01` };
  assert.equal(await traceSeen(() => traced(() => db.query(blocked, [], { headers }))), other);
});

test("a session does not keep the trace in which it was opened", async () => {
  const session = await traced(() => db.open(DatabaseService.method.session));
  async function step() {
    await session.send({ step: { case: "script", value: blocked } });
    session.end();
    await collect(session);
  }
  assert.equal(await traceSeen(step), "");
});
