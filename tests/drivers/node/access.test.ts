import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { test } from "node:test";
import { inspect } from "node:util";

import { connect, type Database, FailureCode, Outcome, PgkeelError } from "pgkeel";

import { failing, makeCredentials, open, startServer } from "./rig.js";

const { folder, token } = await makeCredentials("pgkeel.test");
const tls = { PGKEEL_TLS_CERT_FILE: `${folder}/server.crt`, PGKEEL_TLS_KEY_FILE: `${folder}/server.key` };
writeFileSync(`${folder}/tokens`, `example:${token}\nother:a+b/${token}==\n`);
const { address } = await startServer({ ...tls, PGKEEL_TOKENS_FILE: `${folder}/tokens` });
const trust = `ca_file=${folder}/ca.crt`;

async function caller(db: Database) {
  return (await db.query("SELECT current_setting('application_name') AS name")).rows[0]?.name;
}

const unreachable = (db: Database) => failing(caller(db), FailureCode.CONNECTION_FAILED, Outcome.NOT_EXECUTED);

test("a token may be an option or the password", async () => {
  assert.equal(await caller(open(address, `${trust}&token=${token}`)), "pgkeel/example");
  assert.equal(await caller(open(`:${token}@${address}`, trust)), "pgkeel/example");
  assert.equal(await caller(open(address, `${trust}&token=a+b%2F${token}==`)), "pgkeel/other");
});

test("a token's file is read for each call", async () => {
  const file = `${folder}/token`;
  writeFileSync(file, "wrong\n");
  const db = open(address, `${trust}&token_file=${file}`);
  await failing(caller(db), FailureCode.UNAUTHENTICATED, Outcome.NOT_EXECUTED);
  writeFileSync(file, `${token}\n`);
  assert.equal(await caller(db), "pgkeel/example");
});

test("the service's certificate must have the right authority and name", async () => {
  assert.equal(await caller(open(address, `${trust}&token=${token}&server_name=pgkeel.test`)), "pgkeel/example");
  const [name, authority] = await Promise.all([
    unreachable(open(address, `${trust}&token=${token}&server_name=elsewhere.test`)),
    unreachable(open(address, `tls=true&token=${token}`)),
    unreachable(open(address, `token=${token}`)),
  ]);
  assert.match(name.message, /elsewhere\.test/);
  assert.match(authority.message, /certificate/);
});

test("a client certificate is shown to a service that asks for one", async () => {
  const server = await startServer({ ...tls, PGKEEL_TLS_CLIENT_CA_FILE: `${folder}/ca.crt` });
  const identity = `cert_file=${folder}/operator.crt&key_file=${folder}/operator.key`;
  assert.equal(await caller(open(server.address, `${trust}&${identity}`)), "pgkeel/operator");
  await failing(caller(open(server.address, trust)), FailureCode.UNAUTHENTICATED, Outcome.NOT_EXECUTED);
});

test("a printed client shows no token", () => {
  assert.doesNotMatch(inspect(open(address, "token=secret"), { depth: null, showHidden: true }), /secret/);
});

test("a bad URL is explained without its token", () => {
  const empty = `${folder}/empty`;
  writeFileSync(empty, "");
  const host = "127.0.0.1";
  const cases: [string, RegExp][] = [
    [`postgres://:secret@${host}`, /must start with pgkeel:/],
    [undefined as never, /write pgkeel:/],
    ["pgkeel://?token=secret", /no host/],
    [`pgkeel://secret@${host}`, /no password/],
    [`pgkeel://:secret@${host}:0`, /port must be/],
    [`pgkeel://:secret@${host}:70000`, /host:port/],
    [`pgkeel://:secret%zz@${host}`, /percent-encode/],
    [`pgkeel://:secret@${host}/shop`, /DATABASE_URL/],
    [`pgkeel://:secret@${host}?token=secret`, /token is given twice/],
  ];
  const options: Record<string, RegExp> = {
    "token=a#secret": /percent-encode/,
    "settings.a=%ff": /percent-encode/,
    "sslmode=disable": /sslmode is unknown/,
    "token=a&secret": /an option is unknown/,
    "settings.=secret": /is unknown/,
    "token=": /token has no value/,
    "token=secret%0Ax": /printable/,
    "tls=secret": /true or false/,
    "timeout=secret": /positive time/,
    "timeout=0": /positive time/,
    "timeout=1.2.3": /positive time/,
    "connect_timeout=600h": /up to 24 days/,
    "pinning=secret": /when_needed or sticky/,
    "pinning=always": /no session/,
    "pin=true": /no session/,
    "token_file=secret": /token_file cannot be read \(ENOENT\)/,
    "token=secret&token_file=f": /both/,
    "key_file=k": /go together/,
    "tls=false&ca_file=c": /tls is false/,
    [`token_file=${empty}`]: /not empty/,
    [`ca_file=${empty}`]: /no PEM/,
    [`cert_file=${folder}/operator.crt&key_file=${folder}/server.key`]: /cannot be used/,
    [`cert_file=${empty}&key_file=${empty}`]: /cannot be used/,
  };
  for (const [option, words] of Object.entries(options)) cases.push([`pgkeel://${host}?${option}`, words]);
  for (const [url, words] of cases) {
    const explained = (error: unknown) =>
      error instanceof PgkeelError && words.test(error.message) && !inspect(error).includes("secret");
    assert.throws(() => connect(url), explained, url);
  }
});
