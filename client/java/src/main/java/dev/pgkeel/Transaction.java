package dev.pgkeel;

import dev.pgkeel.v1.Outcome;
import dev.pgkeel.v1.TransactionRequest;
import dev.pgkeel.v1.TransactionResponse;
import io.grpc.Deadline;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.locks.ReentrantLock;

/** An open transaction. Threads that share it take turns. None of its steps is ever sent again. */
public final class Transaction implements AutoCloseable {
  private final Call<TransactionRequest, TransactionResponse> call;
  private final ReentrantLock turn = new ReentrantLock();
  private boolean ended;
  private volatile boolean committed;

  Transaction(Call<TransactionRequest, TransactionResponse> call) {
    this.call = call;
    call.next(); // the reply to the options
  }

  /** After an error from PostgreSQL, only ROLLBACK TO SAVEPOINT lets the transaction go on. */
  public Rows query(String sql, Object... params) {
    var request = TransactionRequest.newBuilder().setStatement(Parameters.bind(sql, params));
    return Rows.of(step(request.build(), Outcome.OUTCOME_ROLLED_BACK).getResult());
  }

  /** Returns only if PostgreSQL has confirmed the commit. */
  public void commit() {
    var request = TransactionRequest.newBuilder().setCommit(TransactionRequest.Commit.newBuilder());
    if (!committed) {
      committed =
          step(request.build(), Outcome.OUTCOME_UNKNOWN).getEnded() == Outcome.OUTCOME_COMMITTED;
    }
    if (!committed) throw PgkeelException.from(new IllegalStateException("no commit in the reply"));
  }

  private TransactionResponse step(TransactionRequest request, Outcome ifLost) {
    turn.lock();
    try {
      if (ended) throw new IllegalStateException("The transaction has ended.");
      ended = request.hasCommit();
      TransactionResponse reply = call.send(request, ifLost, ended).next();
      if (reply.hasFailure()) throw new PgkeelException(reply.getFailure(), null);
      return reply;
    } finally {
      turn.unlock();
    }
  }

  /** Rolls back unless it has been committed, and stops a step that another thread is running. */
  @Override
  public void close() {
    if (!turn.tryLock()) {
      call.cancel();
      return;
    }
    try {
      if (ended) return;
      ended = true;
      // A cancel would roll back too, but the caller's next statement could still meet the locks.
      var request =
          TransactionRequest.newBuilder().setRollback(TransactionRequest.Rollback.newBuilder());
      call.send(request.build(), Outcome.OUTCOME_ROLLED_BACK, true);
      if (!call.await(Deadline.after(5, TimeUnit.SECONDS))) call.cancel();
    } finally {
      turn.unlock();
    }
  }
}
