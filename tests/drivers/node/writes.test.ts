import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";

import { FailureCode, Outcome, type PgkeelError, WriteState } from "pgkeel";

import {
  failing,
  judge,
  makeFolder,
  open,
  refused,
  startProxy,
  startServer,
  startServerBehindLink,
  until,
  untilJudged,
} from "./rig.js";

const { address } = await startServer();
await judge("CREATE TABLE payments (n int)");
beforeEach(() => judge("DELETE FROM payments"));

const insert = "INSERT INTO payments VALUES ($1) RETURNING n";
const stored = "SELECT n FROM payments ORDER BY n";
const lost = (call: Promise<unknown>, outcome: Outcome) => failing(call, FailureCode.CONNECTION_FAILED, outcome);

/** A client whose connection is open, and goes through a proxy. */
async function behindProxy() {
  const proxy = await startProxy(address);
  const db = open(proxy.address);
  await db.query("SELECT 1");
  return { proxy, db };
}

test("a key applies a write once, and answers for it", async () => {
  const db = open(address);
  const [first, second] = [await db.query(insert, [1], { key: "once" }), await db.query(insert, [1], { key: "once" })];
  assert.deepEqual([first.duplicate, second.duplicate, second.rows], [false, true, [{ n: 1 }]]);
  await refused(db.query(insert, [2], { key: "once" }), /key/);
  assert.deepEqual(await judge(stored), ["1"]);
  assert.equal((await db.getWrite("once")).state, WriteState.COMMITTED);
  assert.equal((await db.getWrite("never")).state, WriteState.NOT_FOUND);
});

test("a write whose answer is lost is unknown, and is not sent again", async () => {
  const { proxy, db } = await behindProxy();
  await proxy.muteAfter(insert);
  const call = lost(db.query(insert, [1]), Outcome.UNKNOWN);
  await untilJudged(stored, ["1"]);
  await proxy.cut();
  const error = await call;
  assert.equal(error.failure.retryable, false);
  assert.match(error.message, /may have been committed/);
  await db.query("SELECT 1");
  assert.deepEqual([await proxy.timesSent(insert), await judge(stored)], [1, ["1"]]);
});

test("a keyed write or batch whose answer is lost is sent again, and applied once", async () => {
  const { proxy, db } = await behindProxy();
  const options = { timeoutMs: 60_000 };
  await proxy.muteAfter(insert);
  const query = db.query(insert, [1], { ...options, key: "lost query" });
  await untilJudged(stored, ["1"]);
  await proxy.cut();
  assert.deepEqual([(await query).duplicate, (await query).rows], [true, [{ n: 1 }]]);

  await proxy.muteAfter(insert);
  const batch = db.batch(
    [2, 3].map((n) => ({ sql: insert, params: [n] })),
    { ...options, key: "lost batch" },
  );
  await untilJudged(stored, ["1", "2", "3"]);
  await proxy.cut();
  assert.deepEqual([(await batch).duplicate, (await batch).results.length], [true, 2]);
  assert.deepEqual(await judge(stored), ["1", "2", "3"]);
});

test("a keyed write stays unknown when its later attempts never run", async () => {
  const { proxy, db } = await behindProxy();
  await proxy.muteAfter(insert);
  const call = lost(db.query(insert, [1], { key: "stranded" }), Outcome.UNKNOWN);
  await untilJudged(stored, ["1"]);
  await proxy.lead(null);
  await proxy.cut();
  assert.equal((await call).failure.retryable, true);
  assert((await proxy.accepted()) > 1);
});

test("a read-only call whose answer is lost is sent again", async () => {
  const { proxy, db } = await behindProxy();
  const sql = "SELECT 'again' AS word";
  await proxy.muteAfter(sql);
  const call = db.query(sql, [], { readOnly: true, timeoutMs: 60_000 });
  await until("it was sent", async () => (await proxy.timesSent(sql)) === 1);
  await proxy.cut();
  assert.deepEqual([(await call).rows, await proxy.timesSent(sql)], [[{ word: "again" }], 2]);
});

test("a cut during a transaction's COMMIT is unknown, and nothing is repeated", async () => {
  const { proxy, db } = await behindProxy();
  let runs = 0;
  const call = db.transaction(async (tx) => {
    runs++;
    await tx.query(insert, [1]);
    await proxy.muteAfter("\0"); // any frame of HTTP/2 has one
  });
  const ended = lost(call, Outcome.UNKNOWN);
  await untilJudged(stored, ["1"]);
  await proxy.cut();
  assert.deepEqual([(await ended).failure.retryable, runs, await judge(stored)], [false, 1, ["1"]]);
});

test("a cut before a transaction's COMMIT has rolled it back", async () => {
  const { proxy, db } = await behindProxy();
  const call = db.transaction(async (tx) => {
    await tx.query(insert, [1]);
    await proxy.cut();
    await lost(tx.query(insert, [2]), Outcome.ROLLED_BACK);
  });
  assert.equal((await lost(call, Outcome.ROLLED_BACK)).failure.retryable, true);
  assert.deepEqual(await judge(stored), []);
});

test("a cut between pgkeel and PostgreSQL during COMMIT is unknown, unless the write is keyed", async () => {
  const { server, link } = await startServerBehindLink();
  const db = open(server.address);
  await db.query("SELECT 1", [], { key: "makes the ledger" });
  await judge(`
    CREATE TABLE gated (n int);
    CREATE FUNCTION gate() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
      PERFORM set_config('client_connection_check_interval', '0', true), pg_advisory_xact_lock(1);
      RETURN NULL;
    END$$;
    CREATE CONSTRAINT TRIGGER gate AFTER INSERT ON gated INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION gate()`);

  async function cutDuringCommit<T>(write: () => Promise<T>): Promise<T> {
    await judge("SELECT pg_advisory_lock(1)");
    const call = write();
    await untilJudged("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted", ["1"]);
    await link.cut();
    await judge("SELECT pg_advisory_unlock(1)");
    return call;
  }

  const options = { timeoutMs: 30_000, waitForDatabase: true };
  const sql = "INSERT INTO gated VALUES (1)";
  const error: PgkeelError = await cutDuringCommit(() =>
    lost(
      db.transaction((tx) => tx.query(sql), options),
      Outcome.UNKNOWN,
    ),
  );
  assert.deepEqual([error.failure.retryable, await link.timesSent(sql)], [false, 1]);
  await cutDuringCommit(() => db.query("INSERT INTO gated VALUES (2)", [], { ...options, key: "gated" }));
  assert.deepEqual(await judge("SELECT count(*) FROM gated WHERE n = 2"), ["1"]);
});

test("while the database is away a call fails, waits or is buffered, as it asks", async () => {
  const { server, sever, restore } = await startServerBehindLink({
    PGKEEL_SPOOL_DIR: await makeFolder(),
    PGKEEL_WAIT_FOR_DATABASE: "true",
  });
  const db = open(server.address, "wait_for_database=false&timeout=30");
  await sever();
  await assert.rejects(db.query("SELECT 1"), /\[(connection_failed|circuit_open)\]/);

  const write = await db.query(insert, [1], { key: "buffered", bufferIfUnavailable: true });
  assert.deepEqual([write.buffered, write.rows], [true, []]);
  assert.equal((await db.getWrite("buffered")).state, WriteState.BUFFERED);
  const waiting = db.query(insert, [2], { waitForDatabase: true });
  await restore();
  await waiting;
  await untilJudged(stored, ["1", "2"]);
});
