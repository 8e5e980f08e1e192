import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";

import { type Database, FailureCode, Outcome } from "pgkeel";

import { collect, failing, judge, open, startProxy, startServer, until, untilSleeping } from "./rig.js";

await judge("CREATE TABLE events (n int)");
beforeEach(() => judge("DELETE FROM events"));

const insert = "INSERT INTO events VALUES ($1)";

/** Runs eight loops of writes without keys meanwhile. None may fail, be lost or be applied twice. */
async function underLoad(db: Database, meanwhile: (moreWrites: () => Promise<void>) => Promise<void>): Promise<number> {
  const ways = [
    (n: number) => db.query(insert, [n]),
    (n: number) => db.batch([{ sql: insert, params: [n] }]),
    (n: number) => collect(db.stream(`${insert} RETURNING n`, [n])),
    (n: number) => db.transaction((tx) => tx.query(insert, [n])),
  ];
  const state = { writes: 0, running: true, errors: [] as string[] };
  const loops = [...ways, ...ways].map(async (write) => {
    while (state.running) await write(state.writes++).catch((error: unknown) => state.errors.push(String(error)));
  });
  try {
    await meanwhile(() => {
      const goal = state.writes + 100;
      return until("more writes were made", () => state.writes >= goal);
    });
  } finally {
    state.running = false;
    await Promise.all(loops);
  }
  assert.deepEqual(state.errors, []);
  assert.deepEqual(await judge("SELECT ARRAY[count(*), count(DISTINCT n)] FROM events"), [
    `{${state.writes},${state.writes}}`,
  ]);
  return state.writes;
}

test("no call fails while the service rotates its connections", async (t) => {
  const proxy = await startProxy((await startServer({ PGKEEL_MAX_CONNECTION_AGE: "300ms" })).address);
  const writes = await underLoad(open(proxy.address), async (moreWrites) => {
    for (let count = 1; count <= 10; count++) {
      await until("it had rotated", async () => (await proxy.accepted()) > count);
      if (count % 3 === 0) await moreWrites();
    }
  });
  t.diagnostic(`${writes} writes`);
});

test("no call fails during a rolling restart", async (t) => {
  let server = await startServer();
  const balancer = await startProxy(server.address);
  const writes = await underLoad(open(balancer.address), async (moreWrites) => {
    for (let count = 0; count < 4; count++) {
      const old = server;
      server = await startServer();
      await moreWrites();
      await balancer.lead(server.address);
      await old.stop();
    }
    await moreWrites();
  });
  t.diagnostic(`${writes} writes`);
});

test("a transaction outlives its connection's rotation, the checks of liveness and a shutdown", async () => {
  const server = await startServer({ PGKEEL_MAX_CONNECTION_AGE: "300ms" });
  await open(server.address, "connect_timeout=3").transaction(async (tx) => {
    await tx.query(insert, [1]);
    server.signal("SIGTERM");
    await tx.query("SELECT pg_sleep(3.5)");
  });
  assert.deepEqual(await judge("SELECT n FROM events"), ["1"]);
});

test("with no service a write is not executed, and the first call after its return succeeds", async () => {
  const server = await startServer();
  const db = open(server.address);
  await server.stop();
  const error = await failing(db.query(insert, [1]), FailureCode.CONNECTION_FAILED, Outcome.NOT_EXECUTED);
  assert.match(error.message, new RegExp(`ECONNREFUSED ${server.address}`));
  assert.equal(error.failure.retryable, true);
  await startServer({}, server.address);
  await db.query(insert, [2]);
  assert.deepEqual(await judge("SELECT n FROM events"), ["2"]);
});

test("a frozen service fails the running calls and the new ones, until it thaws", async (t) => {
  const server = await startServer();
  t.after(() => server.signal("SIGCONT"));
  const db = open(server.address, "connect_timeout=3");
  const running = failing(
    db.query("SELECT pg_sleep(60)", [], { timeoutMs: 120_000 }),
    FailureCode.CONNECTION_FAILED,
    Outcome.UNKNOWN,
  );
  await untilSleeping(1);
  server.signal("SIGSTOP");
  assert.match((await running).message, /has stopped answering/);
  await failing(db.query(insert, [1], { timeoutMs: 200 }), FailureCode.TIMEOUT, Outcome.NOT_EXECUTED);
  server.signal("SIGCONT");
  await db.query(insert, [2]);
  assert.deepEqual(await judge("SELECT n FROM events"), ["2"]);
});
