// One gRPC call of any shape, with promises in place of events.
import { create, type DescMessage, type DescMethod, fromBinary, toBinary } from "@bufbuild/protobuf";
import type { MessageInitShape, MessageShape } from "@bufbuild/protobuf";
import { type Client, type ClientDuplexStream, Metadata, status as Status, type StatusObject } from "@grpc/grpc-js";

import { localError, type PgkeelError, refusal, statusError } from "./failure.js";
import { FailureCode, Outcome } from "./gen/pgkeel/v1/failure_pb.js";
import type { Context } from "./options.js";

export type Method<I extends DescMessage, O extends DescMessage> = DescMethod & { input: I; output: O };

export class Call<I extends DescMessage = DescMessage, O extends DescMessage = DescMessage> {
  /** The outcome to report if the call ends without pgkeel's account of it. */
  ifLost = Outcome.UNKNOWN;
  /** Resolves when gRPC has finished with the call. Responses may still be unread. */
  readonly finished: Promise<void>;
  readonly #input: I;
  readonly #stream: ClientDuplexStream<Uint8Array, MessageShape<O>>;
  #status?: StatusObject;
  #stopped?: PgkeelError;
  #waiters: (() => void)[] = [];

  constructor(
    client: Client,
    method: Method<I, O>,
    context: Context,
    token: string | undefined,
    onResponse: () => void,
  ) {
    const { deadline, signal, headers = {} } = context;
    if (signal?.aborted) throw aborted(signal, Outcome.NOT_EXECUTED);
    this.#input = method.input;
    this.#stream = client.makeBidiStreamRequest(
      `/${method.parent.typeName}/${method.name}`,
      (bytes: Uint8Array) => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length),
      (bytes) => {
        onResponse();
        return fromBinary<O>(method.output, bytes);
      },
      toMetadata(token === undefined ? headers : { ...headers, authorization: `Bearer ${token}` }),
      { deadline },
    );
    const abort = () => this.stop(aborted(signal, this.ifLost));
    signal?.addEventListener("abort", abort);
    this.#stream.on("error", () => {}); // the status follows, and says the same
    this.#stream.on("readable", () => this.#wake()).on("drain", () => this.#wake());
    this.finished = new Promise((resolve) => {
      this.#stream.on("status", (status: StatusObject) => {
        // A proxy may quote the request's headers.
        this.#status = token ? { ...status, details: status.details.replaceAll(token, "[token]") } : status;
        signal?.removeEventListener("abort", abort);
        this.#wake();
        resolve();
      });
    });
  }

  /** Whether a request that is sent now may still reach pgkeel. */
  get isOpen(): boolean {
    return !this.#status && !this.#stopped;
  }

  /** Waits while pgkeel reads more slowly than this sends. If the call has failed, `receive` says why. */
  async send(request: MessageInitShape<I>): Promise<void> {
    if (this.isOpen) this.#stream.write(toBinary(this.#input, create(this.#input, request)));
    while (this.isOpen && this.#stream.writableNeedDrain) await this.#change();
  }

  /** Says that there are no more requests. */
  end(): void {
    this.#stream.end();
  }

  /** The next response, or undefined once the call has ended with OK. */
  async receive(): Promise<MessageShape<O> | undefined> {
    for (; ; await this.#change()) {
      if (this.#stopped) throw this.#stopped;
      const response = this.#stream.read() as MessageShape<O> | null;
      if (response !== null) return response;
      if (this.#status?.code === Status.OK) return undefined;
      if (this.#status) throw statusError(this.#status, this.ifLost);
    }
  }

  /** The next response, where there must be one. */
  async expect(): Promise<MessageShape<O>> {
    const response = await this.receive();
    if (!response) throw localError(FailureCode.INTERNAL, this.ifLost, "The call ended without an answer.");
    return response;
  }

  /** Leaving the loop cancels the call. */
  async *[Symbol.asyncIterator](): AsyncGenerator<MessageShape<O>, void> {
    try {
      for (let response; (response = await this.receive());) yield response;
    } finally {
      this.cancel();
    }
  }

  /** Does nothing once the call has ended. */
  cancel(): void {
    if (this.isOpen) this.stop(localError(FailureCode.CANCELLED, this.ifLost, "The call was cancelled."));
  }

  /** Cancels the call, and has `receive` throw this error. */
  stop(error: PgkeelError): void {
    if (!this.isOpen) return;
    this.#stopped = error;
    this.#stream.cancel();
    this.#wake();
  }

  #change(): Promise<void> {
    return new Promise((resolve) => this.#waiters.push(resolve));
  }

  #wake(): void {
    for (const resolve of this.#waiters.splice(0)) resolve();
  }
}

export function aborted(signal: AbortSignal | undefined, outcome: Outcome): PgkeelError {
  return localError(FailureCode.CANCELLED, outcome, "The call's signal was aborted.", signal?.reason);
}

function toMetadata(headers: Record<string, string>): Metadata {
  const metadata = new Metadata();
  for (const [name, value] of Object.entries(headers)) {
    try {
      metadata.set(name, value);
    } catch {
      throw refusal(`The header ${name} has a name or a value that gRPC does not allow.`);
    }
  }
  return metadata;
}
