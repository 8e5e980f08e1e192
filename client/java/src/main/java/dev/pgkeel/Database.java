package dev.pgkeel;

import static dev.pgkeel.v1.Outcome.OUTCOME_NOT_EXECUTED;
import static dev.pgkeel.v1.Outcome.OUTCOME_UNKNOWN;
import static java.util.concurrent.TimeUnit.NANOSECONDS;

import dev.pgkeel.v1.*;
import io.grpc.Channel;
import io.grpc.Context;
import io.grpc.Deadline;
import io.grpc.ManagedChannel;
import io.grpc.MethodDescriptor;
import java.time.Duration;
import java.util.List;
import java.util.function.Function;
import java.util.stream.Stream;

/**
 * The way to one pgkeel service, which all threads should share. A call ends with the current gRPC
 * {@link Context}, or when its thread is interrupted, and fails with {@link PgkeelException}.
 */
public final class Database implements AutoCloseable {
  private final ManagedChannel channel;
  private final CallOptions options;
  private final Duration timeout; // null is none

  private Database(CallOptions options, Duration timeout, ManagedChannel channel) {
    this.options = options;
    this.timeout = timeout;
    this.channel = channel;
  }

  /** Checks the URL and its files. The first call connects. */
  public static Database connect(String url) {
    var parsed = new Url(url);
    return new Database(parsed.callOptions(), parsed.timeout(), Channels.open(parsed));
  }

  /** A view that gives each call, stream or transaction so long, with its retries. */
  public Database withTimeout(Duration limit) {
    if (limit.isNegative() || limit.isZero())
      throw new IllegalArgumentException("A timeout must be positive.");
    return new Database(options, limit, channel);
  }

  /** A view whose transactions have that isolation level. */
  public Database withIsolation(Isolation level) {
    return new Database(options.toBuilder().setIsolation(level).build(), timeout, channel);
  }

  /** A view whose calls run with a PostgreSQL setting. */
  public Database withSetting(String name, String value) {
    var changed =
        options.toBuilder().putSettings(Parameters.wellFormed(name), Parameters.wellFormed(value));
    return new Database(changed.build(), timeout, channel);
  }

  /** A view whose calls cannot write, and so are sent again when an answer is lost. */
  public Database readOnly() {
    return new Database(options.toBuilder().setReadOnly(true).build(), timeout, channel);
  }

  /** Binds parameters, for a batch or a stub. */
  public static Statement statement(String sql, Object... params) {
    return Parameters.bind(sql, params);
  }

  /** Runs one statement in a transaction of its own. */
  public Rows query(String sql, Object... params) {
    return query(QueryRequest.newBuilder().setStatement(statement(sql, params)));
  }

  /** Applies a write at most once for the key. */
  public Rows query(Key key, String sql, Object... params) {
    return query(
        QueryRequest.newBuilder().setStatement(statement(sql, params)).setWrite(write(key)));
  }

  private Rows query(QueryRequest.Builder request) {
    var response =
        ask(
                DatabaseServiceGrpc.getQueryMethod(),
                request.hasWrite(),
                OUTCOME_UNKNOWN,
                now -> request.setOptions(now).build())
            .next();
    return new Rows(response.getResult(), response.getInfo());
  }

  /** Commits all of the statements or none. */
  public Batch batch(List<Statement> statements) {
    return batch(BatchRequest.newBuilder().addAllStatements(statements));
  }

  /** Commits all of the statements or none, at most once for the key. */
  public Batch batch(Key key, List<Statement> statements) {
    return batch(BatchRequest.newBuilder().addAllStatements(statements).setWrite(write(key)));
  }

  /** Commits each statement alone. Those that fail are in {@link Batch#failures}. */
  public Batch independentBatch(List<Statement> statements) {
    return batch(BatchRequest.newBuilder().addAllStatements(statements).setIndependent(true));
  }

  private Batch batch(BatchRequest.Builder request) {
    return new Batch(
        ask(
                DatabaseServiceGrpc.getBatchMethod(),
                request.hasWrite(),
                OUTCOME_UNKNOWN,
                now -> request.setOptions(now).build())
            .next());
  }

  /** Says what became of a keyed write. */
  public GetWriteResponse getWrite(Key key) {
    var request = GetWriteRequest.newBuilder().setIdempotencyKey(key.name()).build();
    return ask(DatabaseServiceGrpc.getGetWriteMethod(), true, OUTCOME_NOT_EXECUTED, now -> request)
        .next();
  }

  /** Fetches rows as they are read. Close the stream, which cancels what is left of the call. */
  public Stream<Row> stream(String sql, Object... params) {
    var request = StreamQueryRequest.newBuilder().setStatement(statement(sql, params));
    return RowStream.of(
        ask(
            DatabaseServiceGrpc.getStreamQueryMethod(),
            false,
            OUTCOME_UNKNOWN,
            now -> request.setOptions(now).build()));
  }

  /** Starts a transaction. Closing it rolls it back, unless it has been committed. */
  public Transaction begin() {
    var request = TransactionRequest.newBuilder();
    return new Transaction(
        ask(
            DatabaseServiceGrpc.getTransactionMethod(),
            false,
            OUTCOME_NOT_EXECUTED,
            now -> request.setOptions(now).build()));
  }

  /** Runs the work once. Commits if it returns, and rolls back if it throws. */
  public <T> T transaction(Function<Transaction, T> work) {
    try (Transaction transaction = begin()) {
      T result = work.apply(transaction);
      transaction.commit();
      return result;
    }
  }

  /** Subscribes to channels. Once this has returned, nothing is missed without a gap. */
  public Listener listen(String... channels) {
    var request = ListenRequest.newBuilder();
    for (String name : channels) request.addChannels(Parameters.wellFormed(name));
    return new Listener(channel, request.build(), deadline());
  }

  /** For the generated stubs. It has the URL's address and credentials, and no other option. */
  public Channel channel() {
    return channel;
  }

  /** Cancels every open call, of this and of all its views. */
  @Override
  public void close() {
    channel.shutdownNow();
  }

  private static WriteOptions.Builder write(Key key) {
    return WriteOptions.newBuilder()
        .setIdempotencyKey(key.name())
        .setBufferIfUnavailable(key.bufferIfUnavailable());
  }

  private Deadline deadline() {
    Deadline inherited = Context.current().getDeadline();
    if (timeout == null) return inherited;
    Deadline own = Deadline.after(NANOSECONDS.convert(timeout), NANOSECONDS);
    return inherited == null ? own : own.minimum(inherited);
  }

  /** Returns a call whose first reply has come. Each attempt says how much time is left. */
  private <Q, R> Call<Q, R> ask(
      MethodDescriptor<Q, R> method,
      boolean keyed,
      Outcome ifLost,
      Function<CallOptions, Q> request) {
    Deadline deadline = deadline();
    return Retries.run(
        deadline,
        () -> {
          var now = options.toBuilder();
          if (deadline != null) {
            var left = Duration.ofNanos(Math.max(deadline.timeRemaining(NANOSECONDS), 1));
            now.getTimeoutBuilder().setSeconds(left.getSeconds()).setNanos(left.getNano());
          }
          var call = new Call<>(channel, method, deadline, keyed || options.getReadOnly());
          call.send(request.apply(now.build()), ifLost, method.getType().clientSendsOneMessage());
          call.peek();
          return call;
        });
  }
}
