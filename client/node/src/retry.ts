// Decides when a call is sent again.
import { setTimeout as sleep } from "node:timers/promises";

import { durationMs } from "@bufbuild/protobuf/wkt";

import { isTransient, PgkeelError } from "./failure.js";
import { FailureCode, Outcome } from "./gen/pgkeel/v1/failure_pb.js";
import type { Context } from "./options.js";

// Several replicas may be going away at once, but a service that is down must fail a call quickly.
const maxReopenings = 5;
// How long a call without a time limit goes on after its first failure.
const patienceMs = 5000;

/** Nothing ran, because the replica or the connection to it is going away. */
function needsAnotherConnection({ failure, cause }: PgkeelError): boolean {
  const unreachable = failure.code === FailureCode.CONNECTION_FAILED && cause !== undefined;
  const leaving = failure.reopenSession || failure.code === FailureCode.SHUTTING_DOWN;
  return failure.outcome === Outcome.NOT_EXECUTED && (unreachable || leaving);
}

/** Doubles from 25 ms to 1 s, less a random part. Attempts count from 0. */
export function backoffMs(attempt: number): number {
  return Math.min(25 * 2 ** attempt, 1000) * (1 - Math.random() / 2);
}

/** Ends early on an abort, which the next attempt then reports. */
export function pause(ms: number, signal?: AbortSignal): Promise<void> {
  return sleep(ms, undefined, { signal }).catch(() => {});
}

/**
 * Any call is sent again if it reached no replica that would take it. One whose outcome is unknown
 * is sent again only if it is `repeatable`, which means keyed or read-only.
 */
export async function retrying<T>(context: Context, repeatable: boolean, attempt: () => Promise<T>): Promise<T> {
  let limit = context.deadline;
  let inDoubt = false;
  for (let count = 0; ; count++) {
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof PgkeelError)) throw error;
      const { failure } = error;
      if (failure.outcome === Outcome.UNKNOWN) {
        inDoubt = true;
        failure.retryable ||= repeatable && isTransient(failure);
      }
      if (limit === Infinity) limit = Date.now() + patienceMs;
      const delay = backoffMs(count) + (failure.retryAfter ? durationMs(failure.retryAfter) : 0);
      const again = inDoubt ? repeatable && failure.retryable : needsAnotherConnection(error) && count < maxReopenings;
      if (!again || Date.now() + delay >= limit) throw inDoubt ? coveringEveryAttempt(error) : error;
      await pause(delay, context.signal);
    }
  }
}

/** An earlier attempt may have committed, whatever became of the last. */
function coveringEveryAttempt(last: PgkeelError): PgkeelError {
  if (last.failure.outcome === Outcome.UNKNOWN || last.failure.outcome === Outcome.COMMITTED) return last;
  return new PgkeelError({ ...last.failure, outcome: Outcome.UNKNOWN }, { cause: last.cause });
}
