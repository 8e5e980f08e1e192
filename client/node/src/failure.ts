// The error that every call throws, and how a gRPC status becomes one.
import { create, fromBinary } from "@bufbuild/protobuf";
import { anyUnpack } from "@bufbuild/protobuf/wkt";
import { status as Status, type StatusObject } from "@grpc/grpc-js";

import { type Failure, FailureCode, FailureSchema, Outcome } from "./gen/pgkeel/v1/failure_pb.js";
import { StatusSchema } from "./gen/pgkeel/wire/status_pb.js";

export class PgkeelError extends Error {
  override readonly name = "PgkeelError";
  /** Why the call failed, and what became of its writes. */
  readonly failure: Failure;

  /** The cause is set when the failure is not pgkeel's own, but the transport's or a signal's. */
  constructor(failure: Failure, options?: ErrorOptions) {
    const code = (FailureCode[failure.code] ?? `code ${failure.code}`).toLowerCase();
    const doubt = failure.outcome === Outcome.UNKNOWN ? "It may have been committed." : "";
    const parts = [`[${code}]`, failure.message, failure.suggestion, doubt];
    super(parts.filter(Boolean).join(" "), options);
    this.failure = failure;
  }
}

/** The Failure in a status or error of grpc-js. Without one, the call's outcome is unknown. */
export function failureOf(status: Pick<StatusObject, "metadata">): Failure | undefined {
  const [details] = status.metadata.get("grpc-status-details-bin");
  if (!Buffer.isBuffer(details)) return undefined;
  try {
    const unpacked = fromBinary(StatusSchema, details).details.map((any) => anyUnpack(any, FailureSchema));
    return unpacked.find((failure) => failure !== undefined);
  } catch {
    return undefined; // a proxy has cut the trailer short
  }
}

export function isTransient({ code }: Pick<Failure, "code">): boolean {
  return code === FailureCode.CONNECTION_FAILED || code === FailureCode.TIMEOUT;
}

/** For what the package finds out by itself. */
export function localError(code: FailureCode, outcome: Outcome, message: string, cause?: unknown): PgkeelError {
  const retryable = outcome !== Outcome.UNKNOWN && isTransient({ code });
  const failure = create(FailureSchema, { code, outcome, message, retryable });
  return new PgkeelError(failure, cause === undefined ? {} : { cause });
}

/** For a request that the package will not send. */
export function refusal(message: string): PgkeelError {
  return localError(FailureCode.INVALID_REQUEST, Outcome.NOT_EXECUTED, message);
}

const transportCodes: Partial<Record<Status, FailureCode>> = {
  [Status.DEADLINE_EXCEEDED]: FailureCode.TIMEOUT,
  [Status.PERMISSION_DENIED]: FailureCode.PERMISSION_DENIED,
  [Status.UNAUTHENTICATED]: FailureCode.UNAUTHENTICATED,
  [Status.UNIMPLEMENTED]: FailureCode.INTERNAL,
};

/** Where pgkeel gave no account of the call, its outcome is `ifLost`. */
export function statusError(status: StatusObject, ifLost: Outcome): PgkeelError {
  const failure = failureOf(status);
  if (failure) return new PgkeelError(failure);
  // These are grpc-js's words for REFUSED_STREAM, by which HTTP/2 promises that nothing was done.
  const refused = status.code === Status.UNAVAILABLE && status.details === "Stream refused by server";
  const code = transportCodes[status.code] ?? FailureCode.CONNECTION_FAILED;
  const message = `No answer came from pgkeel (${Status[status.code]}: ${status.details.trim()}).`;
  return localError(code, refused ? Outcome.NOT_EXECUTED : ifLost, message, status);
}
