// The connection to pgkeel: opens calls on it, replaces it, and notices when it has gone silent.
import type { DescMessage, DescMethod } from "@bufbuild/protobuf";
import { Client, connectivityState } from "@grpc/grpc-js";

import { Call, type Method } from "./call.js";
import { readCertificates, readToken } from "./credentials.js";
import { localError, PgkeelError, refusal } from "./failure.js";
import { DatabaseService } from "./gen/pgkeel/v1/database_service_pb.js";
import { FailureCode, Outcome } from "./gen/pgkeel/v1/failure_pb.js";
import type { Context } from "./options.js";
import { traceHeaders } from "./trace.js";
import type { Config } from "./url.js";

// gRPC's deadline comes this long after the call's, so that pgkeel's explanation arrives first.
const deadlineGraceMs = 250;
// A header would put all that these streams ever carry into one trace. Their messages have a field for it.
const longLived = new Set<DescMethod>([DatabaseService.method.session, DatabaseService.method.multiplex]);

export class Channel {
  readonly #config: Config;
  readonly #calls = new Set<Pick<Call, "stop" | "ifLost">>();
  readonly #watchdog: NodeJS.Timeout;
  #client: Client;
  #closed = false;
  #usedSinceCheck = false;
  #responses = 0;

  constructor(config: Config) {
    readToken(config); // finds at once what would fail every call
    this.#config = config;
    this.#client = dial(config);
    this.#watchdog = setInterval(() => void this.#checkAlive(), config.connectTimeoutMs).unref();
  }

  get isClosed(): boolean {
    return this.#closed;
  }

  /** Connects first. gRPC's UNAVAILABLE does not say whether a request was sent, and this way none was. */
  async open<I extends DescMessage, O extends DescMessage>(method: Method<I, O>, context: Context) {
    this.#checkOpen();
    this.#usedSinceCheck = true;
    const state = this.#client.getChannel().getConnectivityState(false);
    // Left to gRPC's backoff, a failed connection would also fail the first calls after an outage.
    if (state === connectivityState.TRANSIENT_FAILURE || state === connectivityState.SHUTDOWN) this.#redial();
    if (state !== connectivityState.READY) await this.#probe(context);
    if (Date.now() >= context.deadline) {
      throw localError(FailureCode.TIMEOUT, Outcome.NOT_EXECUTED, "Time ran out before the call was sent.");
    }
    const headers = longLived.has(method) ? context.headers : { ...traceHeaders(), ...context.headers };
    return this.#start(method, { ...context, headers, deadline: context.deadline + deadlineGraceMs });
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#watchdog);
    this.#stopCalls(FailureCode.CANCELLED, "The client was closed.");
    this.#client.close();
  }

  #checkOpen(): void {
    if (this.#closed) throw refusal("The client has been closed.");
  }

  #start<I extends DescMessage, O extends DescMessage>(method: Method<I, O>, context: Context): Call<I, O> {
    this.#checkOpen();
    const call = new Call(this.#client, method, context, readToken(this.#config), () => this.#responses++);
    this.#calls.add(call);
    void call.finished.then(() => this.#calls.delete(call));
    return call;
  }

  /** Health never touches the database. */
  async #probe({ deadline, signal }: Context): Promise<void> {
    const limit = Math.min(deadline, Date.now() + this.#config.connectTimeoutMs);
    const call = this.#start(DatabaseService.method.health, { deadline: limit, signal });
    call.ifLost = Outcome.NOT_EXECUTED;
    await call.send({});
    call.end();
    await call.expect();
  }

  // This stands in for grpc-js's keepalive, whose first ping after a GOAWAY drops every call that is
  // still running on that connection. pgkeel sends a GOAWAY every 5 minutes.
  async #checkAlive(): Promise<void> {
    if (this.#calls.size === 0 && !this.#usedSinceCheck) return;
    this.#usedSinceCheck = false;
    const [client, responses] = [this.#client, this.#responses];
    try {
      await this.#probe({ deadline: Infinity });
    } catch (error) {
      // Only silence counts. A replica that is shutting down refuses connections while its calls finish.
      if (!(error instanceof PgkeelError) || error.failure.code !== FailureCode.TIMEOUT) return;
      // The check may only have been queued behind other calls, at a proxy's limit on streams.
      if (client !== this.#client || responses !== this.#responses) return;
      this.#stopCalls(FailureCode.CONNECTION_FAILED, `pgkeel at ${this.#config.address} has stopped answering.`);
      client.close(); // the next call dials again
    }
  }

  #stopCalls(code: FailureCode, message: string): void {
    for (const call of this.#calls) call.stop(localError(code, call.ifLost, message));
  }

  /** Calls that are running on the old connection finish there. */
  #redial(): void {
    const old = this.#client;
    this.#client = dial(this.#config);
    old.close();
  }
}

function dial(config: Config): Client {
  const { address, serverName } = config;
  return new Client(`dns:${address}`, readCertificates(config), {
    "grpc.max_receive_message_length": -1, // the service limits it
    "grpc.enable_http_proxy": 0,
    "grpc.service_config_disable_resolution": 1, // a retry policy from DNS could send a write twice
    "grpc.use_local_subchannel_pool": 1, // or a new channel would inherit the old one's backoff
    ...(serverName && { "grpc.ssl_target_name_override": serverName, "grpc.default_authority": serverName }),
  });
}
