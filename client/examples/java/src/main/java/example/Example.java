package example;

import com.google.protobuf.Any;
import com.google.protobuf.InvalidProtocolBufferException;
import dev.pgkeel.v1.DatabaseServiceGrpc;
import dev.pgkeel.v1.DatabaseServiceGrpc.DatabaseServiceBlockingV2Stub;
import dev.pgkeel.v1.Failure;
import dev.pgkeel.v1.QueryRequest;
import dev.pgkeel.v1.Result;
import dev.pgkeel.v1.Statement;
import dev.pgkeel.v1.StreamQueryRequest;
import dev.pgkeel.v1.TransactionRequest;
import dev.pgkeel.v1.TransactionResponse;
import dev.pgkeel.v1.Value;
import dev.pgkeel.v1.WriteOptions;
import io.grpc.ChannelCredentials;
import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import io.grpc.Metadata;
import io.grpc.StatusException;
import io.grpc.TlsChannelCredentials;
import io.grpc.protobuf.StatusProto;
import io.grpc.stub.BlockingClientCall;
import io.grpc.stub.MetadataUtils;
import java.io.File;
import java.io.IOException;
import java.time.Duration;
import java.util.List;
import java.util.Optional;
import java.util.UUID;

/** A tour of pgkeel from Java. docs/clients.md says how to run it. */
public final class Example {
  private final DatabaseServiceBlockingV2Stub stub;

  private Example(ManagedChannel channel) {
    var headers = new Metadata();
    var authorization = Metadata.Key.of("authorization", Metadata.ASCII_STRING_MARSHALLER);
    variable("PGKEEL_TOKEN").ifPresent(token -> headers.put(authorization, "Bearer " + token));
    stub =
        DatabaseServiceGrpc.newBlockingV2Stub(channel)
            .withInterceptors(MetadataUtils.newAttachHeadersInterceptor(headers));
  }

  private static Optional<String> variable(String name) {
    return Optional.ofNullable(System.getenv(name)).filter(value -> !value.isEmpty());
  }

  private static ManagedChannel connect() throws IOException {
    var caFile = variable("PGKEEL_CLIENT_CA_FILE");
    ChannelCredentials credentials =
        caFile.isPresent()
            ? TlsChannelCredentials.newBuilder().trustManager(new File(caFile.get())).build()
            : InsecureChannelCredentials.create();
    var address = variable("PGKEEL_ADDRESS").orElse("127.0.0.1:50051");
    return Grpc.newChannelBuilder(address, credentials).build();
  }

  /** A deadline is a point in time, so each call takes a new one. */
  private DatabaseServiceBlockingV2Stub within(int seconds) {
    return stub.withDeadlineAfter(Duration.ofSeconds(seconds));
  }

  private static Statement sql(String text, Value... params) {
    return Statement.newBuilder().setSql(text).addAllParams(List.of(params)).build();
  }

  private static Value integer(long value) {
    return Value.newBuilder().setIntValue(value).build();
  }

  /** Empty when the status came from gRPC or a proxy, and so the outcome is unknown. */
  private static Optional<Failure> failureOf(StatusException error)
      throws InvalidProtocolBufferException {
    var status = StatusProto.fromStatusAndTrailers(error.getStatus(), error.getTrailers());
    for (Any detail : status.getDetailsList()) {
      if (detail.is(Failure.class)) {
        return Optional.of(detail.unpack(Failure.class));
      }
    }
    return Optional.empty();
  }

  private void parameters() throws StatusException {
    var statement = sql("SELECT $1::int8, 9007199254740993::int8", integer(Long.MIN_VALUE));
    var request = QueryRequest.newBuilder().setStatement(statement).build();
    var row = within(10).query(request).getResult().getRows(0);
    System.out.println(
        "parameters: " + row.getValues(0).getIntValue() + " " + row.getValues(1).getIntValue());
  }

  private void deadline() throws StatusException, InvalidProtocolBufferException {
    try {
      within(2).query(QueryRequest.newBuilder().setStatement(sql("SELECT pg_sleep(60)")).build());
    } catch (StatusException error) {
      Failure failure = failureOf(error).orElseThrow(() -> error);
      System.out.println("deadline: " + failure.getCode() + " " + failure.getOutcome());
    }
  }

  private void stream() throws StatusException, InterruptedException {
    var statement = sql("SELECT generate_series(1, $1::int)", integer(100_000));
    var request = StreamQueryRequest.newBuilder().setStatement(statement).build();
    var call = within(10).streamQuery(request);
    long rows = 0;
    while (call.hasNext()) {
      rows += call.read().getChunk().getRowsCount();
    }
    System.out.println("stream: " + rows + " rows");
  }

  private static Result run(
      BlockingClientCall<TransactionRequest, TransactionResponse> call, String sql, Value... params)
      throws StatusException, InterruptedException {
    call.write(TransactionRequest.newBuilder().setStatement(sql(sql, params)).build());
    TransactionResponse reply = call.read();
    if (reply.hasFailure()) {
      throw new IllegalStateException(reply.getFailure().getMessage());
    }
    return reply.getResult();
  }

  private void transaction() throws StatusException, InterruptedException {
    var call = within(10).transaction();
    try {
      run(call, "CREATE TABLE IF NOT EXISTS example_notes (id serial PRIMARY KEY, body text)");
      var inserted = run(call, "INSERT INTO example_notes (body) VALUES ('draft') RETURNING id");
      Value note = inserted.getRows(0).getValues(0);
      run(call, "UPDATE example_notes SET body = 'final' WHERE id = $1", note);
      var commit = TransactionRequest.Commit.getDefaultInstance();
      call.write(TransactionRequest.newBuilder().setCommit(commit).build());
      System.out.println("transaction: " + call.read().getEnded());
    } finally {
      call.cancel("Finished", null); // rolls back unless it has committed
    }
  }

  private void keyedWrite() throws StatusException {
    var body = Value.newBuilder().setTextValue("once").build();
    var request =
        QueryRequest.newBuilder()
            .setStatement(sql("INSERT INTO example_notes (body) VALUES ($1)", body))
            .setWrite(WriteOptions.newBuilder().setIdempotencyKey(UUID.randomUUID().toString()))
            .build();
    for (int attempt = 0; attempt < 2; attempt++) { // as a retry would
      boolean duplicate = within(10).query(request).getInfo().getDuplicate();
      System.out.println("keyed write: " + (duplicate ? "duplicate" : "applied"));
    }
  }

  public static void main(String[] arguments) throws IOException, InterruptedException {
    ManagedChannel channel = connect();
    try {
      var example = new Example(channel);
      example.parameters();
      example.deadline();
      example.stream();
      example.transaction();
      example.keyedWrite();
    } catch (StatusException error) {
      System.err.println(
          failureOf(error)
              .map(f -> f.getCode() + ": " + f.getMessage() + " " + f.getSuggestion())
              .orElse(error.toString()));
      System.exit(1);
    } finally {
      channel.shutdownNow();
    }
  }
}
