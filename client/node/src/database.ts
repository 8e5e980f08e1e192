// The client: one method for each kind of call.
import type { DescMessage, MessageInitShape, MessageShape } from "@bufbuild/protobuf";

import { aborted, type Call, type Method } from "./call.js";
import { Channel } from "./channel.js";
import { PgkeelError, refusal } from "./failure.js";
import { type CallInfo, WriteState } from "./gen/pgkeel/v1/call_pb.js";
import { DatabaseService } from "./gen/pgkeel/v1/database_service_pb.js";
import { Outcome } from "./gen/pgkeel/v1/failure_pb.js";
import type { GetWriteResponse } from "./gen/pgkeel/v1/query_pb.js";
import type { Column } from "./gen/pgkeel/v1/statement_pb.js";
import { listen, type ListenEvent } from "./listen.js";
import type { CallOptions, Context, SqlOptions, WriteOptions } from "./options.js";
import { callNames, sqlNames, toCallOptions, toContext, toWrite, writeNames } from "./options.js";
import { type Result, type Row, toResult, toRows } from "./results.js";
import { retrying } from "./retry.js";
import { runTransaction, type Transaction } from "./transaction.js";
import { type Config, parseUrl } from "./url.js";
import { checkedText, type Parameter, toStatement } from "./values.js";

const methods = DatabaseService.method;

export interface Statement {
  sql: string;
  params?: readonly Parameter[];
}

export interface WriteInfo {
  /** The key had committed before, and this is that call's answer. */
  readonly duplicate: boolean;
  /** The write is on pgkeel's disk. It has not run, and so has no result yet. */
  readonly buffered: boolean;
}

function toWriteInfo(info: CallInfo | undefined): WriteInfo {
  return { duplicate: info?.duplicate ?? false, buffered: info?.writeState === WriteState.BUFFERED };
}

function toStatements(statements: readonly Statement[]) {
  if (!Array.isArray(statements)) throw refusal("A batch must be an array of { sql, params }.");
  return Array.from(statements, (statement?: Statement) => toStatement(statement?.sql as string, statement?.params));
}

/** Checks the URL and its files. The first call connects. */
export function connect(url: string): Database {
  return new Database(url);
}

/** Share one in a process. It runs any number of calls at once. */
export class Database {
  readonly #config: Config;
  readonly #channel: Channel;

  constructor(url: string) {
    this.#config = parseUrl(url);
    this.#channel = new Channel(this.#config);
  }

  /** Runs one statement in a transaction of its own. */
  async query<R = Row>(
    sql: string,
    params?: readonly Parameter[],
    options: WriteOptions = {},
  ): Promise<Result<R> & WriteInfo> {
    const request = { statement: toStatement(sql, params), write: toWrite(options) };
    const { response } = await this.#run(methods.query, request, options, writeNames);
    return Object.assign(toResult<R>(response.result), toWriteInfo(response.info));
  }

  /** Gives rows as fast as they are read. They count only once the loop has ended without an error. */
  async *stream<R = Row>(
    sql: string,
    params?: readonly Parameter[],
    options: SqlOptions = {},
  ): AsyncGenerator<R, void> {
    const { call, response } = await this.#run(
      methods.streamQuery,
      { statement: toStatement(sql, params) },
      options,
      sqlNames,
    );
    try {
      let columns: Column[] | undefined;
      for (let next: typeof response | undefined = response; next; next = await call.receive()) {
        if (!next.chunk) continue; // it only reports progress
        for (const row of toRows<R>((columns ??= next.chunk.columns), next.chunk.rows)) {
          if (options.signal?.aborted) throw aborted(options.signal, Outcome.UNKNOWN);
          yield row;
        }
      }
    } finally {
      call.cancel();
    }
  }

  /** Commits all of the statements or none, in one round trip. */
  async batch(
    statements: readonly Statement[],
    options: WriteOptions = {},
  ): Promise<{ results: Result[] } & WriteInfo> {
    const request = { statements: toStatements(statements), write: toWrite(options) };
    const { response } = await this.#run(methods.batch, request, options, writeNames);
    const results = response.entries.map(({ entry }) =>
      toResult<Row>(entry.case === "result" ? entry.value : undefined),
    );
    return { results, ...toWriteInfo(response.info) };
  }

  /** Commits each statement alone, in one round trip, and gives a result or an error for each. */
  async batchIndependent(
    statements: readonly Statement[],
    options: SqlOptions = {},
  ): Promise<(Result | PgkeelError)[]> {
    const request = { statements: toStatements(statements), independent: true };
    const { response } = await this.#run(methods.batch, request, options, sqlNames);
    return response.entries.map(({ entry }) =>
      entry.case === "failure" ? new PgkeelError(entry.value) : toResult(entry.value),
    );
  }

  /** Commits when the function returns, and rolls back when it throws. The function runs at most once. */
  async transaction<T>(body: (tx: Transaction) => T | Promise<T>, options: SqlOptions = {}): Promise<T> {
    const context = toContext(this.#config, options, sqlNames);
    const callOptions = toCallOptions(this.#config, options, context);
    // The options go alone, so that the stream is on a replica before anything has run.
    const request = () => ({ options: callOptions() });
    const { call } = await this.#ask(methods.transaction, request, context, false, Outcome.NOT_EXECUTED);
    return runTransaction(call, body);
  }

  /** Subscribes to channels, named exactly as pg_notify is given them, until the loop is left. */
  async *listen(
    channels: readonly string[],
    options: Omit<CallOptions, "timeoutMs"> = {},
  ): AsyncGenerator<ListenEvent, void> {
    if (!Array.isArray(channels)) throw refusal("The channels must be an array of names.");
    const names = Array.from(channels, (name: string) => checkedText("A channel's name", name));
    const context = toContext(this.#config, options, ["signal", "headers"]);
    yield* listen(this.#channel, names, { ...context, deadline: Infinity });
  }

  /** Says what became of a keyed write. */
  async getWrite(key: string, options: CallOptions = {}): Promise<GetWriteResponse> {
    const request = { idempotencyKey: checkedText("The key", key) };
    const context = toContext(this.#config, options, callNames);
    return (await this.#ask(methods.getWrite, () => request, context, true, Outcome.NOT_EXECUTED)).response;
  }

  /** Makes any unary call of the stubs. It is never repeated once it may have run. */
  async call<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O> & { methodKind: "unary" },
    request: MessageInitShape<I>,
    options: CallOptions = {},
  ): Promise<MessageShape<O>> {
    return (await this.#ask(method, () => request, toContext(this.#config, options, callNames), false)).response;
  }

  /** Starts any streaming call of the stubs. Read it to its end, or cancel it. */
  async open<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O>,
    options: CallOptions = {},
  ): Promise<Call<I, O>> {
    const context = toContext(this.#config, options, callNames);
    return retrying(context, false, () => this.#channel.open(method, context));
  }

  /** Cancels the calls that are still running, and ends the subscriptions. */
  close(): void {
    this.#channel.close();
  }

  /** Sends SQL, with the options of the call and of the URL. */
  #run<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O>,
    request: MessageInitShape<I>,
    options: WriteOptions,
    names: string[],
  ) {
    const context = toContext(this.#config, options, names);
    const repeatable = options.key !== undefined || this.#config.readOnly || options.readOnly === true;
    const callOptions = toCallOptions(this.#config, options, context);
    return this.#ask(method, () => ({ ...request, options: callOptions() }), context, repeatable);
  }

  /** Starts a call and waits for its first response, with the retries that are safe. */
  #ask<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O>,
    request: () => MessageInitShape<I>,
    context: Context,
    repeatable: boolean,
    ifLost = Outcome.UNKNOWN,
  ) {
    return retrying(context, repeatable, async () => {
      const call = await this.#channel.open(method, context);
      call.ifLost = ifLost;
      try {
        await call.send(request());
        if (method.methodKind !== "bidi_streaming") call.end();
        return { call, response: await call.expect() };
      } catch (error) {
        call.cancel();
        throw error;
      }
    });
  }
}
