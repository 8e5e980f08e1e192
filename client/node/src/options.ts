// A call's options, and what they and the URL's come to in a request.
import { durationFromMs } from "@bufbuild/protobuf/wkt";

import { refusal } from "./failure.js";
import { Isolation } from "./gen/pgkeel/v1/call_pb.js";
import { type Config, longestTimeoutMs } from "./url.js";
import { checkedText } from "./values.js";

export interface CallOptions {
  /** The limit on the whole call, with connecting and retries. It replaces the URL's `timeout`. */
  timeoutMs?: number;
  signal?: AbortSignal;
  /** Such as `x-request-id`, or a `traceparent` in place of the active OpenTelemetry span's. */
  headers?: Record<string, string>;
}

export interface SqlOptions extends CallOptions {
  readOnly?: boolean;
  isolation?: keyof typeof isolations;
  deferrable?: boolean;
  /** PostgreSQL settings for this call alone, on top of the URL's. */
  settings?: Record<string, string>;
  waitForDatabase?: boolean;
}

export interface WriteOptions extends SqlOptions {
  /** Names the write, so that sending it again cannot apply it again. */
  key?: string;
  /** Lets pgkeel keep a keyed write on its disk while the database is away. */
  bufferIfUnavailable?: boolean;
}

/** What ends a call early, and the headers that it carries. The deadline is as Date.now() counts. */
export type Context = Omit<CallOptions, "timeoutMs"> & { deadline: number };

const isolations = {
  "read committed": Isolation.READ_COMMITTED,
  "repeatable read": Isolation.REPEATABLE_READ,
  serializable: Isolation.SERIALIZABLE,
};
export const callNames = ["timeoutMs", "signal", "headers"];
export const sqlNames = [...callNames, "readOnly", "isolation", "deferrable", "settings", "waitForDatabase"];
export const writeNames = [...sqlNames, "key", "bufferIfUnavailable"];

/** Refuses any option but those named, since a misspelt `key` would leave a write unprotected. */
export function toContext(config: Config, options: CallOptions, names: string[]): Context {
  const unknown = Object.keys(options).find((name) => !names.includes(name));
  if (unknown !== undefined) throw refusal(`This call has no option ${unknown}. It takes ${names.join(", ")}.`);
  const { timeoutMs = config.timeoutMs, signal, headers } = options;
  if (timeoutMs !== undefined && !(Number.isFinite(timeoutMs) && timeoutMs > 0 && timeoutMs <= longestTimeoutMs)) {
    throw refusal("timeoutMs must be a positive number of milliseconds, up to 24 days.");
  }
  return { deadline: Date.now() + (timeoutMs ?? Infinity), signal, headers };
}

/** Gives a function to call for each attempt, so that each request says how much time is left. */
export function toCallOptions(config: Config, options: SqlOptions, { deadline }: Context) {
  const { isolation, deferrable, waitForDatabase = config.waitForDatabase } = options;
  if (isolation !== undefined && !Object.hasOwn(isolations, isolation)) {
    throw refusal(`isolation must be one of: ${Object.keys(isolations).join(", ")}.`);
  }
  const settings = { ...config.settings, ...options.settings };
  for (const [name, value] of Object.entries(settings)) checkedText(`The setting ${name}`, value);
  const fixed = {
    readOnly: config.readOnly || options.readOnly,
    isolation: isolation && isolations[isolation],
    deferrable,
    settings,
    waitForDatabase,
    failFast: waitForDatabase === false,
  };
  if (deadline === Infinity) return () => fixed;
  return () => ({ ...fixed, timeout: durationFromMs(Math.max(1, Math.ceil(deadline - Date.now()))) });
}

export function toWrite({ key, bufferIfUnavailable }: WriteOptions) {
  if (key === undefined && !bufferIfUnavailable) return undefined;
  // pgkeel would take an empty key for none, and a retry could then apply the write twice.
  if (!key) throw refusal("A keyed or buffered write needs a key that is not empty.");
  return { idempotencyKey: checkedText("The key", key), bufferIfUnavailable };
}
