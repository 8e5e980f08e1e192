import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";

import { FailureCode, Outcome, type Transaction } from "pgkeel";

import { failing, judge, open, refused, startServer, untilAllIdle, untilSleeping } from "./rig.js";

const db = open((await startServer()).address);
await judge("CREATE TABLE notes (id serial, n int UNIQUE DEFERRABLE INITIALLY DEFERRED)");
beforeEach(() => judge("DELETE FROM notes"));

const insert = (tx: Transaction, n: number) => tx.query("INSERT INTO notes (n) VALUES ($1) RETURNING n", [n]);
const stored = () => judge("SELECT n FROM notes ORDER BY id");

test("a transaction commits when its function returns, and gives its value", async () => {
  const value = await db.transaction(async (tx) => {
    await insert(tx, 1);
    assert.deepEqual(await stored(), []);
    return "done";
  });
  assert.deepEqual([value, await stored()], ["done", ["1"]]);
  assert.equal(await db.transaction(() => "empty"), "empty");
});

test("a function that throws has rolled back by the time its error arrives", async () => {
  const mine = new Error("mine");
  const call = db.transaction(async (tx) => {
    await insert(tx, 1);
    throw mine;
  });
  await assert.rejects(call, (error) => error === mine);
  assert.deepEqual(
    await judge("SELECT mode FROM pg_locks WHERE relation = 'notes'::regclass AND mode = 'RowExclusiveLock'"),
    [],
  );
  assert.deepEqual(await stored(), []);
  await untilAllIdle(db);
});

test("a function that throws during a statement stops it", async () => {
  let sleeping: Promise<unknown> | undefined;
  const call = db.transaction(async (tx) => {
    await insert(tx, 1);
    sleeping = failing(tx.query("SELECT pg_sleep(600)"), FailureCode.CANCELLED, Outcome.ROLLED_BACK);
    await untilSleeping(1);
    throw new Error("mine");
  });
  await assert.rejects(call, /mine/);
  await sleeping;
  await untilAllIdle(db);
  assert.deepEqual(await stored(), []);
});

test("an abort frees the connection while the function is still busy", async () => {
  const controller = new AbortController();
  async function body(tx: Transaction) {
    await insert(tx, 1);
    controller.abort();
    await untilAllIdle(db);
  }
  await failing(db.transaction(body, { signal: controller.signal }), FailureCode.CANCELLED, Outcome.ROLLED_BACK);
  assert.deepEqual(await stored(), []);
});

test("a failure that the function swallows fails the commit", async () => {
  const call = db.transaction(async (tx) => {
    await insert(tx, 1);
    await tx.query("SELECT 1/0").catch(() => {});
  });
  await failing(call, FailureCode.QUERY_ERROR, Outcome.ROLLED_BACK);
  assert.deepEqual(await stored(), []);
});

test("a savepoint recovers from a failure", async () => {
  await db.transaction(async (tx) => {
    await insert(tx, 1);
    await tx.query("SAVEPOINT s");
    await failing(tx.query("SELECT 1/0"), FailureCode.QUERY_ERROR, Outcome.ROLLED_BACK);
    await tx.query("ROLLBACK TO SAVEPOINT s");
    await insert(tx, 2);
  });
  assert.deepEqual(await stored(), ["1", "2"]);
});

test("a commit that PostgreSQL rejects throws", async () => {
  const call = db.transaction((tx) => Promise.all([insert(tx, 1), insert(tx, 1)]));
  assert.equal((await failing(call, FailureCode.QUERY_ERROR, Outcome.ROLLED_BACK)).failure.postgres?.sqlstate, "23505");
  assert.deepEqual(await stored(), []);
});

test("statements that are started together run in order, and each gets its own result", async () => {
  const numbers = Array.from({ length: 40 }, (_, index) => 40 - index);
  const results = await db.transaction((tx) => Promise.all(numbers.map((n) => insert(tx, n))));
  assert.deepEqual(
    results.map(({ rows }) => rows[0]?.n),
    numbers,
  );
  assert.deepEqual(await stored(), numbers.map(String));
});

test("a statement is refused after the end, and with options", async () => {
  const leaked = await db.transaction(async (tx) => {
    await refused((tx as typeof db).query("SELECT 1", [], { key: "k" }), /takes no options/);
    return tx;
  });
  await refused(insert(leaked, 1), /transaction has ended/);
});

test("a time limit covers the whole transaction", async () => {
  async function body(tx: Transaction) {
    await insert(tx, 1);
    await untilAllIdle(db);
  }
  await assert.rejects(db.transaction(body, { timeoutMs: 1500 }), /\[timeout\]/);
  assert.deepEqual(await stored(), []);
});
