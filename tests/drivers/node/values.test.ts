import assert from "node:assert/strict";
import { test } from "node:test";

import fc from "fast-check";
import type { Cell, Parameter } from "pgkeel";

import { collect, judge, open, refused, startServer } from "./rig.js";

const db = open((await startServer()).address);
await judge(`
  CREATE TYPE mood AS ENUM ('calm', 'cross');
  CREATE TYPE pair AS (n int8, word text);
  CREATE DOMAIN big AS int8;
  CREATE DOMAIN small AS int4;
  CREATE TABLE orders (id int8 GENERATED ALWAYS AS IDENTITY (START 9007199254740993))`);

/** The cell that comes back, and the text of the value that PostgreSQL was given. */
async function echo(type: string, param: Parameter) {
  const sql = `SELECT $1::${type} AS cell, format('%s', $1::${type}) AS text`;
  return (await db.query<{ cell: Cell; text: string }>(sql, [param])).rows[0]!;
}

/** `forJudge` is the same value as node-postgres takes it. */
async function assertRoundTrip(type: string, param: Parameter, cell: unknown, forJudge: unknown = param) {
  const [text] = await judge(`SELECT format('%s', $1::${type})`, forJudge);
  assert.deepEqual(await echo(type, param), { cell, text });
}

function property<T>(name: string, arbitrary: fc.Arbitrary<T>, check: (value: T) => Promise<void>, edges: T[] = []) {
  const settings = { seed: 1, numRuns: 100, examples: edges.map((edge): [T] => [edge]) };
  test(name, () => fc.assert(fc.asyncProperty(arbitrary, check), settings));
}

const int8 = fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n });
const text = fc.string({ unit: "binary" }).filter((value) => !value.includes("\0"));
const bytes = fc.uint8Array().map((value) => Buffer.from(value));
const floatText = (value: number) => (Object.is(value, -0) ? "-0" : String(value));

property("an int8 is a bigint", int8, (n) => assertRoundTrip("int8", n, n), [-(2n ** 63n), 2n ** 63n - 1n, 0n]);
property("a safe integer binds to int8", fc.maxSafeInteger(), (n) => assertRoundTrip("int8", n, BigInt(n)));
property("an int4 is a number", fc.integer(), (n) => assertRoundTrip("int4", n, n));
property("a float8 keeps every bit", fc.double(), (x) => assertRoundTrip("float8", x, x, floatText(x)), [
  -0,
  NaN,
  Infinity,
  -Infinity,
  5e-324,
  2 ** 53 + 2,
  2 ** 63,
]);
property("a float4 keeps every bit", fc.float(), async (x) => {
  const { cell, text: written } = await echo("float4", x);
  assert.equal(Math.fround(cell as number), x);
  assert.deepEqual([written], await judge("SELECT $1::float4", floatText(x)));
});
property("a bigint of any size is an exact numeric", fc.bigInt(), (n) => assertRoundTrip("numeric", n, String(n)), [
  2n ** 63n,
  -(2n ** 63n) - 1n,
]);
property("a numeric keeps its digits and its scale", fc.stringMatching(/^-?[1-9]\d{0,40}\.\d{1,40}$/), (n) =>
  assertRoundTrip("numeric", n, n),
);
property("text is unchanged", text, (value) => assertRoundTrip("text", value, value), [
  "",
  "\uFEFFmarked",
  "\uFFFD",
  "NULL",
]);
property("bytes are unchanged", bytes, (value) => assertRoundTrip("bytea", value, value), [Buffer.alloc(0)]);

const [firstDate, lastDate] = [new Date("-004713-11-24T00:00:00Z"), new Date(8.64e15)];
property(
  "a Date is its instant, in any year and time zone",
  fc.date({ min: firstDate, noInvalidDate: true }),
  async (date) => {
    const sql = "SELECT $1::timestamptz AS at";
    const { rows } = await db.query(sql, [date], { settings: { TimeZone: "Asia/Kathmandu" } });
    const [ms] = await judge("SELECT round(extract(epoch FROM $1::timestamptz) * 1000)", rows[0]?.at);
    assert.equal(ms, String(date.getTime()));
  },
  [
    firstDate,
    lastDate,
    new Date("0000-06-01T00:00:00Z"),
    new Date("0001-01-01T00:00:00Z"),
    new Date("0099-12-31T23:59:59.999Z"),
  ],
);

function grid<T>(element: fc.Arbitrary<T>) {
  const cell = fc.option(element);
  return fc
    .integer({ min: 1, max: 4 })
    .chain((width) => fc.array(fc.array(cell, { minLength: width, maxLength: width }), { maxLength: 4 }));
}
property("an array of int8 keeps its shape and its NULLs", grid(int8), (rows) => assertRoundTrip("int8[]", rows, rows));
property(
  "an array of text keeps its shape and its NULLs",
  grid(text),
  (rows) => assertRoundTrip("text[]", rows, rows),
  [[["NULL", null, '"{,}\\']]],
);
property("an array of bytea keeps its shape and its NULLs", grid(bytes), (rows) =>
  assertRoundTrip("bytea[]", rows, rows),
);

const asText: Record<string, string> = {
  bit: "1",
  "bit varying": "0101",
  box: "(1,1),(0,0)",
  bpchar: "a ",
  '"char"': "x",
  cid: "7",
  cidr: "10.0.0.0/8",
  circle: "<(0,0),1>",
  date: "0044-03-15 BC",
  daterange: "[2024-01-01,2024-02-01)",
  inet: "::1",
  int2vector: "1 2",
  int4multirange: "{[1,3),[5,7)}",
  int8range: "[9007199254740993,)",
  interval: "1 mon -2 days +00:00:00.000001",
  json: '{"n":  9007199254740993}',
  jsonb: '{"n": 0.10000000000000000001}',
  jsonpath: '$."a"',
  line: "{1,2,3}",
  lseg: "[(0,0),(1,1)]",
  macaddr: "08:00:2b:01:02:03",
  macaddr8: "08:00:2b:01:02:03:04:05",
  money: "12",
  mood: "calm",
  name: "a",
  numeric: "NaN",
  numrange: "empty",
  oidvector: "1 2",
  pair: '(9007199254740993,"a b")',
  path: "[(0,0),(1,1)]",
  pg_lsn: "16/B374D848",
  pg_snapshot: "10:20:14",
  point: "(0.1,2)",
  polygon: "((0,0),(1,1),(1,0))",
  regclass: "pg_class",
  tid: "(1,2)",
  time: "24:00:00",
  timestamp: "2024-03-31 02:30:00.123456",
  timestamptz: "2024-03-31 02:30:00.123456+05:45",
  timetz: "01:02:03+05:45",
  tsquery: "a & b",
  tstzrange: "[-infinity,infinity]",
  tsvector: "a:1 b:2",
  uuid: "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
  varchar: "a",
  xid: "7",
  xid8: "18446744073709551615",
  xml: "<a/>",
};

test("every other type is PostgreSQL's own text, alone and in an array", async () => {
  for (const [type, literal] of Object.entries(asText)) {
    const [written] = await judge(`SELECT $1::${type}`, literal);
    await assertRoundTrip(type, literal, written);
    const { cell } = await echo(`${type}[]`, [literal, null]);
    assert.deepEqual(cell, [written, null], type);
  }
});

test("booleans, NULL, small integers and domains have their own kinds", async () => {
  const cases: [string, Parameter, Cell][] = [
    ["bool", true, true],
    ["bool", false, false],
    ["int4", null, null],
    ["int2", -32768, -32768],
    ["oid", 4294967295, 4294967295],
    ["int2[]", [1], [1]],
    ["int4[]", [], []],
    ["oid[]", [1], [1]],
    ["float8[]", [1, 1.5], [1, 1.5]],
    ["small", 1, 1],
    ["big", 1, 1n],
    ["big[]", [2n ** 53n + 1n], [2n ** 53n + 1n]],
    ["small[]", [1], [1n]],
  ];
  for (const [type, param, cell] of cases) await assertRoundTrip(type, param, cell);
});

test("a number above 2^53 is not changed on its way to an int8", async () => {
  await assertRoundTrip("int8", 2 ** 60, 2n ** 60n, 2n ** 60n);
});

test("a Date is its day and its wall clock in UTC", async () => {
  const date = new Date("2024-03-31T23:30:00.125Z");
  await assertRoundTrip("timestamp", date, "2024-03-31 23:30:00.125", "2024-03-31 23:30:00.125");
  await assertRoundTrip("date", date, "2024-03-31", "2024-03-31");
});

test("an array that does not start at 1 keeps its bounds", async () => {
  const literal = "[0:1][-1:-1]={{7},{8}}";
  const { cell } = await echo("int4[]", literal);
  assert.deepEqual(cell, Object.assign([[7], [8]], { lowerBounds: [0, -1] }));
  await assertRoundTrip("int4[]", cell, cell, literal);
});

test("only the viewed part of a buffer is sent", async () => {
  await assertRoundTrip("bytea", new Uint8Array([1, 2, 3, 4]).subarray(1, 3), Buffer.from([2, 3]), Buffer.from([2, 3]));
});

test("an insert returns an id above 2^53 as a bigint", async () => {
  const { rows } = await db.query("INSERT INTO orders DEFAULT VALUES RETURNING id");
  assert.deepEqual(rows, [{ id: 9007199254740993n }]);
  assert.deepEqual(await judge("SELECT id FROM orders"), ["9007199254740993"]);
});

test("a stream, a batch and a transaction give the same cells as a query", async () => {
  const sql = "SELECT 1 AS a, 2::int8 AS b, 0.10 AS c, '\\x00'::bytea AS d, ARRAY[3] AS e";
  const rows = [{ a: 1, b: 2n, c: "0.10", d: Buffer.from([0]), e: [3] }];
  assert.deepEqual((await db.query(sql)).rows, rows);
  assert.deepEqual(await collect(db.stream(sql)), rows);
  assert.deepEqual((await db.batch([{ sql }])).results[0]?.rows, rows);
  assert.deepEqual((await db.transaction((tx) => tx.query(sql))).rows, rows);
});

test("a parameter that would be changed is refused, with its number", async () => {
  const endless: unknown[] = [];
  endless.push(endless);
  const holed: unknown[] = [];
  holed[1] = 1;
  const cases: [unknown, RegExp][] = [
    [undefined, /\$2 is or holds undefined/],
    [holed, /\$2 is or holds undefined/],
    ["\uD800", /\$2 has half of a surrogate pair/],
    [new Date(NaN), /\$2 is an invalid Date/],
    [{ n: 1 }, /\$2 .* type object.*JSON\.stringify/],
    [new Float64Array(1), /type object/],
    [Symbol("s"), /type symbol/],
    [endless, /\$2 has more than six dimensions/],
    ["a\0b", /NUL/],
    [[[1], [2, 3]], /rectangular|ragged/],
  ];
  for (const [param, words] of cases) await refused(db.query("SELECT $1, $2", [1, param as Parameter]), words);
});
