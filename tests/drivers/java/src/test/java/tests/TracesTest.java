package tests;

import static org.junit.jupiter.api.Assertions.*;
import static tests.Rig.*;

import dev.pgkeel.*;
import dev.pgkeel.v1.*;
import io.grpc.Metadata;
import io.grpc.stub.MetadataUtils;
import io.opentelemetry.api.trace.*;
import io.opentelemetry.context.Context;
import java.util.concurrent.Callable;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;

/** The server is its own, so that it lists no other test's calls. */
class TracesTest {
  private static final String ALONE = serve();
  private static final String CURRENT = "0af7651916cd43dd8448eb211c80319c";
  private static final String OTHER = "000000000000000000000000000000ff";
  private static final String SPAN = "b7ad6b7169203331";
  // CutsTest, which runs at the same time, counts its locks up from 1.
  private static final String BLOCKED = "SELECT pg_advisory_xact_lock(-1) AS traced";
  private final Database db = connect(ALONE + "?timeout=30");

  @AfterEach
  void close() {
    db.close();
  }

  private static <T> Callable<T> traced(Callable<T> work) {
    var span = SpanContext.create(CURRENT, SPAN, TraceFlags.getSampled(), TraceState.getDefault());
    return Context.root().with(Span.wrap(span)).wrap(work);
  }

  /** The trace id that the server lists for work that runs BLOCKED. */
  private String traceSeen(Callable<?> work) throws Exception {
    judge("SELECT pg_advisory_lock(-1)");
    var call = meanwhile(work);
    ListCallsResponse listed;
    try {
      eventually("it is blocked", () -> running("AS traced") == 1);
      listed =
          AdminServiceGrpc.newBlockingStub(db.channel())
              .listCalls(ListCallsRequest.getDefaultInstance());
    } finally {
      judge("SELECT pg_advisory_unlock(-1)");
    }
    call.get();
    assertEquals(1, listed.getCallsCount());
    return listed.getCalls(0).getTraceId();
  }

  @Test
  void aCallHasTheTraceOfTheCurrentSpanOrNone() throws Exception {
    assertEquals(CURRENT, traceSeen(traced(() -> db.query(BLOCKED))));
    assertEquals(CURRENT, traceSeen(traced(() -> db.transaction(tx -> tx.query(BLOCKED)))));
    assertEquals("", traceSeen(() -> db.query(BLOCKED)));
  }

  @Test
  void aStubSendsItTooUnlessTheProgramSetsTheHeader() throws Exception {
    var request = QueryRequest.newBuilder().setStatement(Database.statement(BLOCKED)).build();
    var stub = DatabaseServiceGrpc.newBlockingStub(db.channel());
    assertEquals(CURRENT, traceSeen(traced(() -> stub.query(request))));

    var headers = new Metadata();
    headers.put(
        Metadata.Key.of("traceparent", Metadata.ASCII_STRING_MARSHALLER),
        "00-" + OTHER + "-" + SPAN + "-01");
    var explicit = stub.withInterceptors(MetadataUtils.newAttachHeadersInterceptor(headers));
    assertEquals(OTHER, traceSeen(traced(() -> explicit.query(request))));
  }

  @Test
  void aSessionDoesNotKeepTheTraceInWhichItWasOpened() throws Exception {
    var session = traced(DatabaseServiceGrpc.newBlockingV2Stub(db.channel())::session).call();
    Callable<?> step =
        () -> {
          session.write(SessionRequest.newBuilder().setScript(BLOCKED).build());
          session.halfClose();
          while (session.hasNext()) session.read();
          return null;
        };
    assertEquals("", traceSeen(step));
  }
}
