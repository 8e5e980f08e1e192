// What a test file runs against: its own PostgreSQL, servers and proxies, on free loopback ports.
// The tests run from the top of the checkout.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { after } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import pg from "pg";
import { connect, type Database, DatabaseService, FailureCode, Outcome, PgkeelError } from "pgkeel";

const child = spawn("python3", ["tests/drivers/node/rig.py"], {
  env: { ...process.env, PYTHONPATH: "tests/system" },
  stdio: ["pipe", "pipe", "inherit"],
});
const answers = createInterface(child.stdout)[Symbol.asyncIterator]();
const clients: Database[] = [];

async function ask<T = void>(...request: unknown[]): Promise<T> {
  child.stdin.write(`${JSON.stringify(request)}\n`);
  const answer = await answers.next();
  assert(!answer.done, "rig.py has failed");
  return JSON.parse(answer.value) as T;
}

export const databaseUrl = await ask<string>("postgres");

/** A direct connection, which gives every value as the text that PostgreSQL writes for pgkeel. */
const direct = new pg.Client({
  connectionString: databaseUrl,
  options: "-c DateStyle=ISO -c TimeZone=UTC -c IntervalStyle=postgres -c extra_float_digits=1 -c bytea_output=hex",
  types: { getTypeParser: () => (text: string) => text },
});
await direct.connect();

after(async () => {
  for (const client of clients) client.close();
  await direct.end();
  child.stdin.end();
  assert.deepEqual(await once(child, "exit"), [0, null]);
});

/** The first column of what the direct connection gets. */
export async function judge(text: string, ...values: unknown[]): Promise<(string | null)[]> {
  const result = await direct.query<[string | null]>({ text, values, rowMode: "array" });
  // Several statements give an array of results, and are only ever run for their effect.
  return Array.isArray(result) ? [] : result.rows.map(([first]) => first);
}

/** A client that is closed at the end of the file. */
export function open(address: string, options = ""): Database {
  const client = connect(`pgkeel://${address}?${options}`);
  clients.push(client);
  return client;
}

export const makeFolder = () => ask<string>("folder");
export const makeCredentials = (serverName: string) =>
  ask<{ folder: string; token: string }>("credentials", serverName);

export async function startServer(settings: Record<string, string> = {}, listen = "127.0.0.1:0") {
  const env = { DATABASE_URL: databaseUrl, POOL_MIN_SIZE: "1", ...settings };
  const { address, metrics, pid } = await ask<{ address: string; metrics: string; pid: number }>("server", env, listen);
  return { address, metrics, signal: (name: NodeJS.Signals) => process.kill(pid, name), stop: () => ask("stop", pid) };
}

export async function startProxy(backend: string | null) {
  const address = await ask<string>("proxy", backend);
  return {
    address,
    /** Sends new connections elsewhere. With null they are closed at once. */
    lead: (to: string | null) => ask("lead", address, to),
    cut: () => ask("cut", address),
    /** The next client to send this text gets it through, and then hears nothing more. */
    muteAfter: (cue: string) => ask("mute_after", address, cue),
    accepted: () => ask<number>("accepted", address),
    timesSent: (text: string) => ask<number>("times_sent", address, text),
  };
}

/** A server that reaches PostgreSQL through a proxy, and is quick to reconnect. */
export async function startServerBehindLink(settings: Record<string, string> = {}) {
  const { host } = new URL(databaseUrl);
  const link = await startProxy(host);
  const server = await startServer({
    DATABASE_URL: databaseUrl.replace(host, link.address),
    PGKEEL_RECONNECT_MIN_DELAY: "50ms",
    PGKEEL_RECONNECT_MAX_DELAY: "200ms",
    ...settings,
  });
  return { server, link, sever: () => link.lead(null).then(link.cut), restore: () => link.lead(host) };
}

/** The bound is below the 30 s and 60 s after which pgkeel itself ends a silent transaction or stream. */
export async function until(what: string, condition: () => boolean | Promise<boolean>): Promise<void> {
  for (const deadline = Date.now() + 25_000; !(await condition()); await sleep(10)) {
    assert(Date.now() < deadline, `Gave up waiting until ${what}.`);
  }
}

export function untilJudged(sql: string, expected: string[]): Promise<void> {
  return until(`${sql} gave ${expected.join()}`, async () => (await judge(sql)).join() === expected.join());
}

export function untilSleeping(count: number): Promise<void> {
  return untilJudged("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'", [String(count)]);
}

export async function untilAllIdle(db: Database): Promise<void> {
  const stats = () => db.call(DatabaseService.method.stats, {});
  await until("no connection was lent", async () => (await stats()).pool?.activeConnections === 0);
  await untilJudged("SELECT count(*) FROM pg_stat_activity WHERE application_name ~ '^pgkeel' AND state <> 'idle'", [
    "0",
  ]);
}

/** The error of a call that must fail in this way. */
export async function failing(call: Promise<unknown>, code: FailureCode, outcome: Outcome): Promise<PgkeelError> {
  const error = await call.then(
    () => "The call succeeded.",
    (thrown: unknown) => thrown,
  );
  assert(error instanceof PgkeelError, String(error));
  const { failure } = error;
  assert.deepEqual(
    [FailureCode[failure.code], Outcome[failure.outcome], error.message],
    [FailureCode[code], Outcome[outcome], error.message],
  );
  return error;
}

export async function refused(call: Promise<unknown>, words: RegExp): Promise<void> {
  assert.match((await failing(call, FailureCode.INVALID_REQUEST, Outcome.NOT_EXECUTED)).message, words);
}

export async function collect<T>(items: AsyncIterable<T>): Promise<T[]> {
  const all = [];
  for await (const item of items) all.push(item);
  return all;
}
