package tests;

import static org.junit.jupiter.api.Assertions.*;
import static tests.Rig.*;

import dev.pgkeel.*;
import dev.pgkeel.v1.AdminServiceGrpc;
import dev.pgkeel.v1.Gap.Cause;
import dev.pgkeel.v1.ListCallsRequest;
import dev.pgkeel.v1.PauseRequest;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.Optional;
import java.util.concurrent.Future;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.atomic.AtomicInteger;
import org.junit.jupiter.api.Test;

class RestartsTest {
  /** Keeps eight threads making unkeyed calls of every kind, and counts the rows they insert. */
  private static final class Load {
    final String table = table("body text");
    final AtomicInteger inserted = new AtomicInteger();
    private final AtomicBoolean stopped = new AtomicBoolean();
    private final List<Future<Boolean>> threads = new ArrayList<>();

    Load(Database db) {
      String insert = "INSERT INTO " + table + " VALUES (left($1, 1))";
      String large = "x".repeat(1_200_000); // more than gRPC keeps for a resend by default
      List<Runnable> kinds =
          List.of(
              () -> db.query(insert, "query"),
              () -> db.query(insert, inserted.get() % 8 == 0 ? large : "query"),
              () -> db.batch(List.of(Database.statement(insert, "batch"))),
              () -> db.transaction(tx -> tx.query(insert, "transaction")),
              () -> assertEquals(1, db.stream(insert + " RETURNING 1", "stream").count()));
      for (int i = 0; i < 8; i++) {
        Runnable kind = kinds.get(i % kinds.size());
        threads.add(
            meanwhile(
                () -> {
                  for (; !stopped.get(); inserted.incrementAndGet()) kind.run();
                  return true;
                }));
      }
    }

    void awaitProgress() throws Exception {
      int before = inserted.get();
      eventually("more calls have run", () -> inserted.get() > before + 50);
    }

    void finish() throws Exception {
      stopped.set(true);
      for (var thread : threads) thread.get();
      assertEquals(inserted.get(), count(table));
    }
  }

  @Test
  void aWriteThatAStoppingReplicaTurnsAwayGoesToTheNext() throws Exception {
    String table = table("id int");
    String replica = serve();
    String proxy = ask("proxy", replica);
    try (var db = connect(proxy + "?timeout=30")) {
      var admin = AdminServiceGrpc.newBlockingStub(db.channel());
      admin.pause(PauseRequest.getDefaultInstance());
      var write = meanwhile(() -> db.query("INSERT INTO " + table + " VALUES (1)"));
      eventually(
          "it waits",
          () -> admin.listCalls(ListCallsRequest.getDefaultInstance()).getCallsCount() == 1);
      ask("lead", proxy, SERVER);
      ask("stop", replica);
      write.get();
      assertEquals(1, count(table));
    }
  }

  @Test
  void noCallFailsAcrossConnectionRotation() throws Exception {
    String proxy = ask("proxy", serve("PGKEEL_MAX_CONNECTION_AGE=1s"));
    try (var db = connect(proxy)) {
      var load = new Load(db);
      for (int connections = 2; connections <= 6; connections++) {
        int wanted = connections;
        eventually("it reconnects", () -> Integer.parseInt(ask("accepted", proxy)) >= wanted);
      }
      load.awaitProgress();
      load.finish();
    }
  }

  @Test
  void noCallFailsAcrossARollingRestartAndAListenerReportsItsGap() throws Exception {
    String replica = serve();
    String proxy = ask("proxy", replica);
    try (var db = connect(proxy);
        var listener = db.listen("rolling")) {
      var load = new Load(db);
      for (int round = 0; round < 3; round++) {
        String next = serve();
        load.awaitProgress();
        ask("lead", proxy, next);
        ask("stop", replica);
        replica = next;
        var gap =
            assertInstanceOf(
                Listener.Gap.class, listener.poll(Duration.ofSeconds(20)).orElseThrow());
        assertEquals(Cause.CAUSE_RESUBSCRIBED, gap.cause());
        judge("NOTIFY rolling");
        assertEquals(
            Optional.of(new Listener.Notification("rolling", "")),
            listener.poll(Duration.ofSeconds(20)));
      }
      load.awaitProgress();
      load.finish();
    }
  }
}
