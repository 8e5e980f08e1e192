package dev.pgkeel;

import static java.util.concurrent.TimeUnit.MILLISECONDS;
import static java.util.concurrent.TimeUnit.NANOSECONDS;

import dev.pgkeel.v1.*;
import io.grpc.Context;
import io.grpc.Deadline;
import io.grpc.ManagedChannel;
import io.grpc.Status;
import java.time.Duration;
import java.util.Optional;

/**
 * A subscription, which is made again when its stream ends. One thread reads it; any may close it.
 */
public final class Listener implements AutoCloseable {
  /** A notification, or a gap: some may have been missed, and the subscription works again. */
  public sealed interface Event {}

  public record Notification(String channel, String payload) implements Event {}

  public record Gap(dev.pgkeel.v1.Gap.Cause cause, String reason) implements Event {}

  private final ManagedChannel channel;
  private final ListenRequest request;
  private final Context.CancellableContext life = Context.current().withCancellation();
  private Call<ListenRequest, ListenResponse> call;
  private int failures; // since the last message
  private String lost;

  Listener(ManagedChannel channel, ListenRequest request, Deadline deadline) {
    this.channel = channel;
    this.request = request;
    try {
      Retries.run(
          deadline,
          () -> {
            subscribe();
            if (!call.await(deadline)) life.cancel(Status.DEADLINE_EXCEEDED.asException());
            return call.next();
          });
    } catch (PgkeelException failed) {
      close();
      throw failed;
    }
  }

  private void subscribe() {
    life.run(() -> call = new Call<>(channel, DatabaseServiceGrpc.getListenMethod(), null, true));
    call.send(request, Outcome.OUTCOME_NOT_EXECUTED, true);
  }

  /** The next event, if one comes in that time. An exception ends the subscription. */
  public Optional<Event> poll(Duration wait) {
    Deadline until = Deadline.after(NANOSECONDS.convert(wait), NANOSECONDS);
    while (call.await(until)) {
      try {
        ListenResponse response = call.next();
        failures = 0;
        var note = response.getNotification();
        if (response.hasNotification())
          return Optional.of(new Notification(note.getChannel(), note.getPayload()));
        if (response.hasGap())
          return Optional.of(new Gap(response.getGap().getCause(), response.getGap().getReason()));
        return Optional.of(new Gap(dev.pgkeel.v1.Gap.Cause.CAUSE_RESUBSCRIBED, lost));
      } catch (PgkeelException error) {
        if (isFinal(error.failure())) {
          close();
          throw error;
        }
        if (failures == 0) lost = error.failure().getMessage();
        Retries.pause(Math.min(Retries.backoff(failures++), until.timeRemaining(MILLISECONDS)));
        subscribe();
      }
    }
    return Optional.empty();
  }

  private boolean isFinal(Failure failure) {
    if (life.isCancelled() || Context.current().isCancelled()) return true;
    if (failures > 0) return !failure.getRetryable();
    // pgkeel ends a stream a little ahead of its deadline. Any other end is worth one attempt,
    // since even a withdrawn token may have a successor.
    return failure.getCode() == FailureCode.FAILURE_CODE_TIMEOUT && life.getDeadline() != null;
  }

  @Override
  public void close() {
    life.cancel(null);
  }
}
