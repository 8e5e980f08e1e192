package dev.pgkeel;

import com.google.protobuf.Any;
import com.google.protobuf.InvalidProtocolBufferException;
import dev.pgkeel.v1.Failure;
import dev.pgkeel.v1.FailureCode;
import dev.pgkeel.v1.Outcome;
import io.grpc.Status;
import io.grpc.protobuf.StatusProto;
import java.util.List;

/** A failed call: why it failed, and what became of its writes. */
public final class PgkeelException extends RuntimeException {
  private static final long serialVersionUID = 1;
  private final Failure failure;

  PgkeelException(Failure failure, Throwable cause) {
    super(describe(failure), cause);
    this.failure = failure;
  }

  /** Explains what a stub threw. If pgkeel sent no Failure, the outcome is unknown. */
  public static PgkeelException from(Throwable error) {
    return from(error, Outcome.OUTCOME_UNKNOWN, false);
  }

  /** Without a Failure from pgkeel, the outcome is {@code ifLost}, and the error is the cause. */
  static PgkeelException from(Throwable error, Outcome ifLost, boolean repeatable) {
    try {
      var sent = StatusProto.fromThrowable(error);
      for (Any detail : sent == null ? List.<Any>of() : sent.getDetailsList()) {
        if (detail.is(Failure.class))
          return new PgkeelException(detail.unpack(Failure.class), null);
      }
    } catch (InvalidProtocolBufferException | IllegalArgumentException damaged) {
      error.addSuppressed(damaged);
    }
    Status status = Status.fromThrowable(error);
    FailureCode code =
        switch (status.getCode()) {
          case CANCELLED -> FailureCode.FAILURE_CODE_CANCELLED;
          case DEADLINE_EXCEEDED -> FailureCode.FAILURE_CODE_TIMEOUT;
          case UNAUTHENTICATED -> FailureCode.FAILURE_CODE_UNAUTHENTICATED;
          case PERMISSION_DENIED -> FailureCode.FAILURE_CODE_PERMISSION_DENIED;
          case UNIMPLEMENTED -> FailureCode.FAILURE_CODE_INTERNAL;
          default -> FailureCode.FAILURE_CODE_CONNECTION_FAILED;
        };
    boolean mayPass =
        code == FailureCode.FAILURE_CODE_CONNECTION_FAILED
            || code == FailureCode.FAILURE_CODE_TIMEOUT;
    String reason =
        error.getMessage() + (status.getCause() == null ? "" : " (" + status.getCause() + ")");
    var failure = Failure.newBuilder().setCode(code).setOutcome(ifLost);
    failure.setMessage("The call ended without an answer from pgkeel: " + reason + ".");
    failure.setRetryable(mayPass && (repeatable || ifLost != Outcome.OUTCOME_UNKNOWN));
    return new PgkeelException(failure.build(), error);
  }

  private static String describe(Failure failure) {
    String text =
        "%s: %s %s".formatted(failure.getCode(), failure.getMessage(), failure.getSuggestion());
    return text.strip() + " (" + failure.getOutcome() + ")";
  }

  /** The code, the outcome, whether a retry is safe, and PostgreSQL's error if it sent one. */
  public Failure failure() {
    return failure;
  }
}
