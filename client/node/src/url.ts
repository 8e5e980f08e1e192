// Reads a pgkeel:// URL. No message quotes a value, since any of them may be a stray token.
import { refusal } from "./failure.js";

export type Config = ReturnType<typeof parseUrl>;

const optionNames = [
  "token",
  "token_file",
  "tls",
  "ca_file",
  "cert_file",
  "key_file",
  "server_name",
  "timeout",
  "connect_timeout",
  "read_only",
  "wait_for_database",
  "pinning",
  "pin",
];
const millisecondsIn: Record<string, number> = { us: 1e-3, ms: 1, s: 1e3, m: 6e4, min: 6e4, h: 3.6e6 };
/** Node's timers go no further than 24.8 days. */
export const longestTimeoutMs = 24 * 24 * 3.6e6;

export const badUrl = (why: string) => refusal(`The URL is not valid: ${why}.`);
const escapingAdvice = "write pgkeel://host:port?option=value, and percent-encode any punctuation in a value";

export function parseUrl(text: string) {
  if (!URL.canParse(text) || text.includes("#")) throw badUrl(escapingAdvice);
  const url = new URL(text);
  if (url.protocol !== "pgkeel:") throw badUrl("it must start with pgkeel://");
  if (!url.hostname) throw badUrl("it names no host");
  if (url.port === "0") throw badUrl("the port must be from 1 to 65535");
  if (url.pathname.length > 1) throw badUrl("it has a path, but the service's DATABASE_URL chooses the database");
  if (url.username && !url.password) throw badUrl("it has a user but no password; write pgkeel://:TOKEN@host");

  const options = readOptions(url);
  const needsTls = ["ca_file", "cert_file", "server_name"].some((name) => options.has(name));
  const tls = flag(options, "tls") ?? needsTls;
  if (needsTls && !tls) throw badUrl("tls is false, but ca_file, cert_file and server_name need it");
  if (options.has("token") && options.has("token_file")) throw badUrl("it has both a token and a token_file");
  if (options.has("cert_file") !== options.has("key_file")) throw badUrl("cert_file and key_file go together");
  if (flag(options, "pin") || !["when_needed", "sticky"].includes(options.get("pinning") ?? "sticky")) {
    throw badUrl("this package keeps no session to pin, so pinning can only be when_needed or sticky");
  }
  const settings = [...options].filter(([name]) => name.startsWith("settings."));
  return {
    address: `${url.hostname}:${url.port || 50051}`,
    token: options.get("token"),
    tokenFile: options.get("token_file"),
    tls,
    caFile: options.get("ca_file"),
    certFile: options.get("cert_file"),
    keyFile: options.get("key_file"),
    serverName: options.get("server_name"),
    timeoutMs: milliseconds(options, "timeout"),
    connectTimeoutMs: milliseconds(options, "connect_timeout") ?? 10_000,
    readOnly: flag(options, "read_only") ?? false,
    waitForDatabase: flag(options, "wait_for_database"),
    settings: Object.fromEntries(settings.map(([name, value]) => [name.slice("settings.".length), value])),
  };
}

// URLSearchParams would replace a bad escape silently, and turn the + of a base64 token into a space.
function readOptions(url: URL): Map<string, string> {
  const options = new Map(url.password ? [["token", decode(url.password)]] : []);
  for (const pair of url.search.slice(1).split("&").filter(Boolean)) {
    const [written = "", ...rest] = pair.split("=");
    const name = decode(written);
    const value = decode(name === "token" ? rest.join("=") : rest.join("=").replaceAll("+", " "));
    const isSetting = /^settings\../.test(name);
    if (!isSetting && !optionNames.includes(name)) {
      const which = value && /^[a-z_.-]{1,24}$/i.test(name) ? `the option ${name}` : "an option";
      throw badUrl(`${which} is unknown; the options are ${optionNames.join(", ")} and settings.NAME`);
    }
    if (options.has(name)) throw badUrl(`${name} is given twice`);
    if (!value && !isSetting) throw badUrl(`${name} has no value`);
    options.set(name, value);
  }
  return options;
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw badUrl(escapingAdvice);
  }
}

function flag(options: Map<string, string>, name: string): boolean | undefined {
  const text = options.get(name);
  if (text === undefined) return undefined;
  if (!/^(true|t|1|false|f|0)$/i.test(text)) throw badUrl(`${name} must be true or false`);
  return /^[t1]/i.test(text);
}

function milliseconds(options: Map<string, string>, name: string): number | undefined {
  const text = options.get(name)?.replace(/^[\d.]+$/, "$&s");
  if (text === undefined) return undefined;
  let sum = 0;
  const rest = text.replaceAll(/(\d+\.?\d*|\.\d+)(us|ms|s|min|m|h)/gy, (_, count: string, unit: string) => {
    sum += Number(count) * (millisecondsIn[unit] ?? NaN);
    return "";
  });
  if (rest || !(sum > 0 && sum <= longestTimeoutMs)) {
    throw badUrl(`${name} must be a positive time of up to 24 days, in seconds (2.5) or with a unit (250ms)`);
  }
  return sum;
}
