package dev.pgkeel;

import static java.util.concurrent.TimeUnit.MILLISECONDS;

import dev.pgkeel.v1.Failure;
import dev.pgkeel.v1.FailureCode;
import dev.pgkeel.v1.Outcome;
import io.grpc.Context;
import io.grpc.Deadline;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.ThreadLocalRandom;
import java.util.function.Supplier;

/** Sends a call again if no replica took it, or if it is read-only or keyed and lost its answer. */
final class Retries {
  // How long to go on in those two cases: from the first attempt, and from the first lost answer.
  private static final long UNTAKEN_MILLIS = 2_000;
  private static final long UNANSWERED_MILLIS = 10_000;

  private Retries() {}

  /** The deadline may be null. */
  static <T> T run(Deadline deadline, Supplier<T> attempt) {
    boolean unsure = false;
    long start = System.nanoTime();
    for (int failures = 0; ; failures++) {
      try {
        return attempt.get();
      } catch (PgkeelException error) {
        Failure failure = error.failure();
        if (!unsure && failure.getOutcome() == Outcome.OUTCOME_UNKNOWN) {
          unsure = true;
          start = System.nanoTime();
        }
        boolean untaken =
            failure.getOutcome() == Outcome.OUTCOME_NOT_EXECUTED
                && (error.getCause() != null
                    || failure.getCode() == FailureCode.FAILURE_CODE_SHUTTING_DOWN);
        var after = failure.getRetryAfter();
        long pause =
            Math.max(
                backoff(failures),
                untaken ? 0 : after.getSeconds() * 1000 + after.getNanos() / 1_000_000);
        long left =
            (unsure ? UNANSWERED_MILLIS : UNTAKEN_MILLIS) - (System.nanoTime() - start) / 1_000_000;
        if (deadline != null) left = Math.min(left, deadline.timeRemaining(MILLISECONDS));
        // An unknown outcome is retryable only if the call is read-only or keyed.
        boolean safe = failure.getRetryable() && (unsure || untaken);
        boolean stopped =
            failure.getCode() == FailureCode.FAILURE_CODE_TIMEOUT
                || Context.current().isCancelled();
        if (safe && !stopped && pause < left) {
          pause(pause);
        } else if (unsure && failures > 0 && failure.getOutcome() != Outcome.OUTCOME_COMMITTED) {
          // Whatever became of this attempt, an earlier one may have committed.
          throw new PgkeelException(
              failure.toBuilder().setOutcome(Outcome.OUTCOME_UNKNOWN).build(), error);
        } else {
          throw error;
        }
      }
    }
  }

  /** In milliseconds. */
  static long backoff(int failures) {
    long most = 20L << Math.min(failures, 5);
    return ThreadLocalRandom.current().nextLong(most / 2, most);
  }

  /** Ends early on a cancel or an interrupt, which the next call then reports. */
  static void pause(long millis) {
    var cancelled = new CountDownLatch(1);
    Context.CancellationListener wake = context -> cancelled.countDown();
    Context.current().addListener(wake, Runnable::run);
    try {
      cancelled.await(millis, MILLISECONDS);
    } catch (InterruptedException interruption) {
      Thread.currentThread().interrupt();
    }
    Context.current().removeListener(wake);
  }
}
