// Turns parameters into the API's values, and its values into cells.
import { create } from "@bufbuild/protobuf";
import { NullValue } from "@bufbuild/protobuf/wkt";

import { refusal } from "./failure.js";
import { type Statement, StatementSchema } from "./gen/pgkeel/v1/statement_pb.js";
import { ArrayValueSchema, type Value, ValueSchema } from "./gen/pgkeel/v1/value_pb.js";

type Scalar = null | boolean | number | bigint | string | Uint8Array;
/** The first index of each dimension, on an array where any is not 1. */
type Bounded = { lowerBounds?: number[] };
export type Cell = Scalar | (Cell[] & Bounded);
export type Parameter = Scalar | Date | (readonly Parameter[] & Bounded);

/** Protobuf would silently replace half of a surrogate pair, and make text of what is none. */
export function checkedText(what: string, text: string): string {
  if (typeof text !== "string") throw refusal(`${what} must be a string.`);
  if (!text.isWellFormed()) throw refusal(`${what} has half of a surrogate pair, which UTF-8 cannot hold.`);
  return text;
}

export function toStatement(sql: string, params: readonly Parameter[] = []): Statement {
  if (!Array.isArray(params)) throw refusal("The parameters must be an array. Options come after them.");
  const values = Array.from(params, (param, index) => toValue(param, `Parameter $${index + 1}`, 0));
  return create(StatementSchema, { sql: checkedText("The SQL", sql), params: values });
}

function toValue(param: unknown, what: string, depth: number): Value {
  return create(ValueSchema, { kind: kindOf(param, what, depth) });
}

function kindOf(param: unknown, what: string, depth: number): Value["kind"] {
  if (param === null) return { case: "nullValue", value: NullValue.NULL_VALUE };
  if (typeof param === "boolean") return { case: "boolValue", value: param };
  if (typeof param === "string") return { case: "textValue", value: checkedText(what, param) };
  if (typeof param === "number") {
    const whole = Number.isSafeInteger(param) && !Object.is(param, -0);
    return whole ? { case: "intValue", value: BigInt(param) } : { case: "doubleValue", value: param };
  }
  if (typeof param === "bigint") {
    const fits = BigInt.asIntN(64, param) === param;
    return fits ? { case: "intValue", value: param } : { case: "textValue", value: String(param) };
  }
  if (param instanceof Uint8Array) return { case: "bytesValue", value: param };
  if (param instanceof Date) return { case: "textValue", value: dateText(param, what) };
  if (Array.isArray(param)) {
    if (depth === 6) throw refusal(`${what} has more than six dimensions.`);
    const elements = Array.from(param, (element) => toValue(element, what, depth + 1));
    const { lowerBounds } = param as Bounded;
    return { case: "arrayValue", value: create(ArrayValueSchema, { elements, lowerBounds }) };
  }
  if (param === undefined) throw refusal(`${what} is or holds undefined. For NULL, pass null.`);
  throw refusal(`${what} is or holds a value of type ${typeof param}. Pass its text, such as JSON.stringify gives.`);
}

// PostgreSQL has no year 0, and reads no sign before a year.
function dateText(date: Date, what: string): string {
  if (Number.isNaN(date.getTime())) throw refusal(`${what} is an invalid Date.`);
  const year = date.getUTCFullYear();
  const digits = String(year > 0 ? year : 1 - year).padStart(4, "0");
  return date.toISOString().replace(/^[+-]?\d+/, digits) + (year > 0 ? "" : " BC");
}

// int2, int4, oid and their arrays. Any other integer may be too large for a number.
const narrowIntegers = new Set([21, 23, 26, 1005, 1007, 1028]);

export function toCell({ kind }: Value, typeOid: number): Cell {
  switch (kind.case) {
    case "nullValue":
      return null;
    case "intValue":
      return narrowIntegers.has(typeOid) ? Number(kind.value) : kind.value;
    case "bytesValue":
      return Buffer.from(kind.value); // a copy, so that the cell does not keep its whole message alive
    case "arrayValue": {
      const { elements, lowerBounds } = kind.value;
      const cells = elements.map((element) => toCell(element, typeOid));
      return lowerBounds.length === 0 ? cells : Object.assign(cells, { lowerBounds });
    }
    case undefined:
      throw new TypeError("pgkeel sent a kind of value that this package does not know. Upgrade the package.");
    default:
      return kind.value;
  }
}
