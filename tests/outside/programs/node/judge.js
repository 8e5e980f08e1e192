// node-postgres with its default settings. It finds the target in PGHOST and the like.

import assert from "node:assert/strict";
import { once } from "node:events";
import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { test } from "node:test";
import pg from "pg";
import copy from "pg-copy-streams";
import Cursor from "pg-cursor";

const range = (length) => Array.from({ length }, (_, i) => i);

async function value(client, sql, values) {
  const { rows } = await client.query(sql, values);
  return Object.values(rows[0])[0];
}

// The body gets a function that opens a client, and a pool.
function check(name, body) {
  test(name, { timeout: 60_000 }, async (t) => {
    const pool = new pg.Pool();
    t.after(() => pool.end());
    const connect = async (options) => {
      const client = new pg.Client(options);
      await client.connect();
      t.after(() => client.end());
      return client;
    };
    await body(connect, pool);
  });
}

check("values come back as they were sent", async (_, pool) => {
  const values = [-7, "9007199254740993", "żółw 🐢", Buffer.from([0, 255]), { a: [1, null] }];
  values.push([1, null, 3], new Date("2020-02-29T12:34:56.789Z"), null, "x".repeat(3_000_000));
  const types = "int4 int8 text bytea jsonb int4[] timestamptz bool text".split(" ");
  const sql = `SELECT ${types.map((type, i) => `$${i + 1}::${type}`)}`;
  const { rows } = await pool.query({ text: sql, values, rowMode: "array" });
  assert.deepEqual(rows, [values]);
});

check("an error has its fields, and the client goes on", async (connect) => {
  const client = await connect();
  await client.query("CREATE TABLE once (id int PRIMARY KEY); INSERT INTO once VALUES (1)");
  await assert.rejects(client.query("INSERT INTO once VALUES ($1)", [1]), {
    code: "23505",
    table: "once",
    constraint: "once_pkey",
    detail: "Key (id)=(1) already exists.",
  });
  await assert.rejects(client.query("SELECT nothing"), { code: "42703", position: "8" });
  assert.equal(await value(client, "SELECT count(*) FROM once"), "1");
});

check("a query of several statements has a result for each", async (_, pool) => {
  const results = await pool.query("SELECT 1 AS a; SELECT 2 AS b");
  assert.deepEqual([results[0].rows, results[1].rows], [[{ a: 1 }], [{ b: 2 }]]);
  assert.equal((await pool.query("")).command, null);
});

check("a pool's transactions commit and roll back apart", async (_, pool) => {
  await pool.query("CREATE TABLE kept (id int)");
  const insert = async (id) => {
    const client = await pool.connect();
    try {
      await client.query("BEGIN");
      await client.query("INSERT INTO kept VALUES ($1)", [id]);
      await client.query(id % 2 ? "COMMIT" : "ROLLBACK");
    } finally {
      client.release();
    }
  };
  await Promise.all(range(60).map(insert));
  const odd = range(60).filter((id) => id % 2);
  assert.deepEqual(await value(pool, "SELECT array_agg(id ORDER BY id) FROM kept"), odd);
});

check("clients give one name to different statements", async (connect) => {
  const work = async (own) => {
    const client = await connect();
    const statement = { name: "same", text: `SELECT $1::int + ${own * 100}` };
    for (const i of range(30)) assert.equal(await value(client, statement, [i]), own * 100 + i);
  };
  await Promise.all(range(6).map(work));
});

check("each client keeps its own settings", async (connect) => {
  const work = async (own) => {
    const client = await connect({ application_name: `app${own}`, options: `-c app.id=${own}` });
    await client.query(`SET search_path = schema${own}`);
    const names = ["application_name", "app.id", "search_path"];
    const sql = "SELECT array_agg(current_setting(name)) FROM unnest($1::text[]) name";
    for (const _ of range(20)) {
      assert.deepEqual(await value(client, sql, [names]), [`app${own}`, `${own}`, `schema${own}`]);
    }
  };
  await Promise.all(range(6).map(work));
});

check("a temporary table and an advisory lock are the client's own", async (connect) => {
  const [owner, other] = [await connect(), await connect()];
  await owner.query("CREATE TEMP TABLE mine AS SELECT 5 AS n");
  await owner.query("SELECT pg_advisory_lock(1)");
  await assert.rejects(other.query("TABLE mine"), { code: "42P01" });
  assert.equal(await value(other, "SELECT pg_try_advisory_lock(1)"), false);
  assert.equal(await value(owner, "TABLE mine"), 5);
  assert.equal(await value(owner, "SELECT pg_advisory_unlock(1)"), true);
});

check("an idle listener is notified", async (connect) => {
  const [listener, sender] = [await connect(), await connect()];
  await listener.query("LISTEN news");
  const heard = once(listener, "notification", { signal: AbortSignal.timeout(20_000) });
  await sender.query("SELECT pg_notify('news', $1)", ["hello"]);
  const [{ channel, payload }] = await heard;
  assert.deepEqual([channel, payload], ["news", "hello"]);
});

check("notices arrive", async (connect) => {
  const [client, notices] = [await connect(), []];
  client.on("notice", ({ message }) => notices.push(message));
  await client.query("DO $$ BEGIN RAISE NOTICE 'one'; RAISE WARNING 'two'; END $$");
  assert.deepEqual(notices, ["one", "two"]);
});

check("a cursor is read in parts, and closed early", async (connect) => {
  const client = await connect();
  const sql = "SELECT generate_series(0, $1::int)";
  const cursor = client.query(new Cursor(sql, [999], { rowMode: "array" }));
  assert.deepEqual([...(await cursor.read(100)), ...(await cursor.read(50))].flat(), range(150));
  await cursor.close();
  assert.equal(await value(client, "SELECT 1"), 1);
});

check("COPY goes in and comes out", async (connect) => {
  const client = await connect();
  const lines = range(5000).map((i) => `${i}\tline ${i}\n`);
  await client.query("CREATE TABLE copied (id int, line text)");
  const load = (data) => pipeline(Readable.from(data), client.query(copy.from("COPY copied FROM STDIN")));
  await assert.rejects(load(["bad\trow\n"]), { code: "22P02" });
  await load(lines);
  assert.equal(await text(client.query(copy.to("COPY copied TO STDOUT"))), lines.join(""));
});

check("statement_timeout ends a statement", async (connect) => {
  const client = await connect();
  await client.query("SET statement_timeout = 500");
  await assert.rejects(client.query("SELECT pg_sleep(50)"), { code: "57014" });
});

check("the time limits of the login read back", async (connect) => {
  const client = await connect({ statement_timeout: 40_000, lock_timeout: 30_000 });
  assert.equal(await value(client, "SHOW statement_timeout"), "40s");
  assert.equal(await value(client, "SHOW lock_timeout"), "30s");
});
