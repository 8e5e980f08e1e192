import assert from "node:assert/strict";
import { test } from "node:test";

import { type Database, FailureCode, GapCause, type ListenEvent, Outcome } from "pgkeel";

import { failing, judge, open, refused, startProxy, startServer, startServerBehindLink, until } from "./rig.js";

const { address, metrics } = await startServer();
type Events = AsyncGenerator<ListenEvent, void>;

async function subscribe(db: Database, signal?: AbortSignal): Promise<Events> {
  const events = db.listen(["Jobs", "other"], { signal });
  assert.deepEqual((await events.next()).value, { type: "listening" });
  return events;
}

async function assertDelivers(events: Events, ...payloads: string[]) {
  await judge(
    "SELECT pg_notify('Jobs', payload), pg_notify('jobs', 'stray') FROM unnest($1::text[]) payload",
    payloads,
  );
  for (const payload of payloads) {
    assert.deepEqual((await events.next()).value, { type: "notification", channel: "Jobs", payload });
  }
}

async function assertGap(next: ReturnType<Events["next"]>, cause: GapCause) {
  const { value } = await next;
  assert.equal(value?.type === "gap" && value.cause, cause);
}

async function subscribers(): Promise<number> {
  const page = await (await fetch(`http://${metrics}/metrics`)).text();
  return Number(/^pgkeel_subscribers (\d+)$/m.exec(page)?.[1]);
}

const untilNobodyListens = () => until("nobody listened", async () => (await subscribers()) === 0);

test("notifications come in order, past the URL's timeout, until the loop is left", async () => {
  const events = await subscribe(open(address, "timeout=1ms"));
  await judge("SELECT pg_sleep(0.3)");
  assert.equal(await subscribers(), 1);
  await assertDelivers(events, "a", "", "ü");
  await events.return();
  await untilNobodyListens();
});

test("leaving at the first event ends the subscription", async () => {
  await (await subscribe(open(address))).return();
  await untilNobodyListens();
});

test("the loss of the database is a gap", async () => {
  const { server, link } = await startServerBehindLink();
  const events = await subscribe(open(server.address));
  await link.cut();
  await assertGap(events.next(), GapCause.CONNECTION_LOST);
  await assertDelivers(events, "after");
  await events.return();
});

test("a subscription waits for another replica, and then reports a gap", async () => {
  const server = await startServer();
  const balancer = await startProxy(server.address);
  const events = await subscribe(open(balancer.address));
  const next = events.next();
  await server.stop();
  await until("it had tried again", async () => (await balancer.accepted()) > 3);
  await balancer.lead(address);
  await assertGap(next, GapCause.RESUBSCRIBED);
  await assertDelivers(events, "after");
  await events.return();
});

test("an abort throws from the loop, and close ends it", async () => {
  const [db, controller] = [open(address), new AbortController()];
  const [aborted, closed] = [(await subscribe(db, controller.signal)).next(), (await subscribe(db)).next()];
  controller.abort();
  await failing(aborted, FailureCode.CANCELLED, Outcome.NOT_EXECUTED);
  db.close();
  assert.equal((await closed).done, true);
  await untilNobodyListens();
});

test("a subscription that the service refuses throws", async () => {
  await refused(open(address).listen([]).next(), /channel/);
});
