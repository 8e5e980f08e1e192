package dev.pgkeel;

import static java.util.concurrent.TimeUnit.MILLISECONDS;
import static java.util.concurrent.TimeUnit.NANOSECONDS;
import static java.util.concurrent.TimeUnit.SECONDS;

import dev.pgkeel.v1.Outcome;
import io.grpc.Attributes;
import io.grpc.CallOptions;
import io.grpc.ClientCall;
import io.grpc.ClientStreamTracer;
import io.grpc.ConnectivityState;
import io.grpc.Context;
import io.grpc.Deadline;
import io.grpc.ManagedChannel;
import io.grpc.Metadata;
import io.grpc.MethodDescriptor;
import io.grpc.Status;
import io.grpc.StatusException;
import java.util.Optional;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.LinkedBlockingQueue;

/**
 * One gRPC call of any kind, which knows what became of its writes if it breaks off. It is for one
 * thread at a time, except that any may cancel it.
 */
final class Call<Q, R> {
  private final ManagedChannel channel;
  private final boolean repeatable;
  private final Context.CancellableContext life = Context.current().withCancellation();
  private final Deadline connectBy = Deadline.after(10, SECONDS);
  private final ClientCall<Q, R> call;
  private final BlockingQueue<Optional<R>> inbox = new LinkedBlockingQueue<>(); // empty is the end
  private Optional<R> head;
  private Outcome ifLost = Outcome.OUTCOME_NOT_EXECUTED;
  private volatile boolean connected;
  private volatile StatusException ending;

  /** The deadline may be null. A repeatable call is one that is read-only or keyed. */
  Call(
      ManagedChannel channel,
      MethodDescriptor<Q, R> method,
      Deadline deadline,
      boolean repeatable) {
    this.channel = channel;
    this.repeatable = repeatable;
    // Left to gRPC's backoff, a failed channel would also fail the first calls after an outage.
    if (channel.getState(false) == ConnectivityState.TRANSIENT_FAILURE) channel.enterIdle();
    // The request has the exact limit. The extra time lets pgkeel's explanation arrive.
    var options =
        CallOptions.DEFAULT.withDeadline(
            deadline == null ? null : deadline.offset(250, MILLISECONDS));
    Context outer = life.attach();
    try {
      call = channel.newCall(method, options.withStreamTracerFactory(new Attempts()));
      call.start(new Answers(), new Metadata());
      call.request(1);
    } finally {
      life.detach(outer);
    }
  }

  /** {@code ifLost} is the outcome if this request goes out and the call then breaks off. */
  Call<Q, R> send(Q request, Outcome ifLost, boolean last) {
    if (Context.current().isCancelled()) life.cancel(Context.current().cancellationCause());
    if (Thread.currentThread().isInterrupted()) life.cancel(new InterruptedException());
    if (!life.isCancelled()) {
      this.ifLost = ifLost;
      call.sendMessage(request);
      if (last) call.halfClose();
    }
    return this;
  }

  /** Whether {@link #next} has something to say by then. Null is no limit. */
  boolean await(Deadline until) {
    Context.CancellationListener stop = current -> life.cancel(current.cancellationCause());
    Context.current().addListener(stop, Runnable::run);
    boolean interrupted = false;
    do {
      long wait = until == null ? Long.MAX_VALUE : until.timeRemaining(NANOSECONDS);
      try {
        if (head == null) head = inbox.poll(Math.min(wait, SECONDS.toNanos(1)), NANOSECONDS);
      } catch (InterruptedException interruption) {
        interrupted = true;
        life.cancel(interruption);
      }
      // gRPC would wait for ever for a peer that accepts a connection and then says nothing.
      if (head == null && !connected && connectBy.isExpired()) {
        life.cancel(Status.UNAVAILABLE.withDescription("no connection within 10 s").asException());
        if (channel.getState(false) == ConnectivityState.CONNECTING) channel.enterIdle();
      }
    } while (head == null && (until == null || !until.isExpired()));
    Context.current().removeListener(stop);
    if (interrupted) Thread.currentThread().interrupt();
    return head != null;
  }

  /** The next message, which stays the next. A call that ends without one has failed. */
  R peek() {
    await(null);
    return head.orElseThrow(
        () ->
            PgkeelException.from(
                ending, connected ? ifLost : Outcome.OUTCOME_NOT_EXECUTED, repeatable));
  }

  R next() {
    R message = peek();
    head = null;
    call.request(1);
    return message;
  }

  /** Waits for a message or the end, and says whether it is an end with the status OK. */
  boolean endedWell() {
    await(null);
    return head.isEmpty() && ending.getStatus().isOk();
  }

  void cancel() {
    life.cancel(null);
  }

  private final class Answers extends ClientCall.Listener<R> {
    @Override
    public void onMessage(R message) {
      inbox.add(Optional.of(message));
    }

    @Override
    public void onClose(Status status, Metadata trailers) {
      if (channel.isShutdown() && status.getCode() == Status.Code.UNAVAILABLE) {
        status = Status.CANCELLED.withDescription("the Database is closed");
      }
      ending = status.asException(trailers);
      life.cancel(null);
      inbox.add(Optional.empty());
    }
  }

  /** gRPC makes another attempt only if no server took the one before, so only the last counts. */
  private final class Attempts extends ClientStreamTracer.Factory {
    @Override
    public ClientStreamTracer newClientStreamTracer(
        ClientStreamTracer.StreamInfo info, Metadata headers) {
      connected = false;
      return new ClientStreamTracer() {
        @Override
        public void streamCreated(Attributes transport, Metadata headers) {
          connected = true;
        }
      };
    }
  }
}
