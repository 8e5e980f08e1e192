package tests;

import static org.junit.jupiter.api.Assertions.*;
import static tests.Rig.*;

import dev.pgkeel.*;
import io.grpc.Context;
import java.time.Duration;
import java.util.List;
import java.util.concurrent.Executors;
import java.util.concurrent.TimeUnit;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.CsvSource;

/** The server has one connection, so a call that kept it would fail the next. */
class StoppingTest {
  private static final String NARROW = serve("POOL_MIN_SIZE=1", "POOL_MAX_SIZE=1");
  private static final String ENDLESS = "SELECT generate_series(1, 2000000000) AS endless";
  private static final String SLEEP = "SELECT pg_sleep(100) AS asleep";
  private final Database db = connect(NARROW).withTimeout(Duration.ofMinutes(5));

  @AfterEach
  void theConnectionIsFree() throws Exception {
    db.close();
    try (var next = connect(NARROW + "?timeout=15")) {
      assertEquals(1, next.query("SELECT 1").affected());
    }
    eventually("nothing runs", () -> running("asleep") + running("endless") == 0);
  }

  private static void untilAsleep() throws Exception {
    eventually("it sleeps", () -> running("asleep") == 1);
  }

  @Test
  void aClosedStreamFreesItsConnection() {
    for (int i = 0; i < 9; i++) {
      try (var rows = db.withTimeout(Duration.ofSeconds(40)).stream(ENDLESS)) {
        assertEquals(1, rows.findFirst().orElseThrow().get(0, int.class));
      }
    }
  }

  @Test
  void aReaderThatThrowsFreesTheConnectionWithoutAClose() throws Exception {
    refused("0 columns", () -> db.stream(ENDLESS).forEach(row -> row.get("missing", int.class)));
    eventually("it has stopped", () -> running("endless") == 0);
  }

  @Test
  void anUnreadStreamHoldsPostgresBackButNoOtherCall() throws Exception {
    try (var wide = connect(SERVER);
        var rows = wide.stream(ENDLESS)) {
      var pending = rows.iterator();
      assertTrue(pending.hasNext());
      eventually(
          "PostgreSQL waits",
          () ->
              count("pg_stat_activity WHERE wait_event = 'ClientWrite' AND query LIKE '%endless'")
                  == 1);
      assertEquals(1, wide.query("SELECT repeat('x', 3000000)").affected());
    }
    eventually("it has stopped", () -> running("endless") == 0);
  }

  @Test
  void aClosedTransactionHasRolledBackAndFreedItsLocks() {
    String table = table("id int");
    try (var tx = db.begin()) {
      tx.query("INSERT INTO " + table + " VALUES (1)");
    }
    judge("DO $$BEGIN LOCK " + table + " NOWAIT; END$$");
    assertEquals(0, count(table));
    assertEquals(0, db.query("TABLE " + table).affected());
  }

  @Test
  void closingATransactionStopsAnotherThreadsStatement() throws Exception {
    Transaction tx = db.begin();
    var sleeper = meanwhile(() -> fails("CANCELLED", "ROLLED_BACK", () -> tx.query(SLEEP)));
    untilAsleep();
    tx.close();
    sleeper.get();
  }

  @Test
  void aTimeoutIsExplainedByTheServer() {
    db.query("SELECT 1");
    var failure =
        fails("TIMEOUT", "ROLLED_BACK", () -> db.withTimeout(Duration.ofSeconds(3)).query(SLEEP));
    assertTrue(failure.hasDuration());
  }

  @Test
  void theContextsDeadlineBecomesTheStatementTimeout() throws Exception {
    var timer = Executors.newSingleThreadScheduledExecutor();
    try (var context = Context.current().withDeadlineAfter(20, TimeUnit.SECONDS, timer)) {
      String sql = "SELECT setting::int FROM pg_settings WHERE name = 'statement_timeout'";
      for (Rows rows :
          context.call(() -> List.of(db.query(sql), db.transaction(tx -> tx.query(sql))))) {
        int limit = rows.one().get(0, int.class);
        assertTrue(limit > 10_000 && limit < 20_000, "The limit was " + limit);
      }
    }
    try (var context = Context.current().withDeadlineAfter(5, TimeUnit.SECONDS, timer);
        var listener = context.call(() -> db.listen("quiet"))) {
      fails("TIMEOUT", "NOT_EXECUTED", () -> listener.poll(Duration.ofDays(1)));
    } finally {
      timer.shutdown();
    }
  }

  @ParameterizedTest
  @CsvSource({"query, UNKNOWN", "stream, UNKNOWN", "step, ROLLED_BACK"})
  void cancellingTheContextStopsTheStatement(String kind, String outcome) throws Exception {
    var context = Context.current().withCancellation();
    Transaction tx = db.begin(); // outside the context
    Runnable call =
        switch (kind) {
          case "query" -> () -> db.query(SLEEP);
          case "stream" -> () -> db.stream(SLEEP).count();
          default -> () -> tx.query(SLEEP);
        };
    var sleeper = meanwhile(() -> fails("CANCELLED", outcome, () -> context.run(call)));
    untilAsleep();
    context.cancel(null);
    assertFalse(sleeper.get().getRetryable());
    eventually("it has stopped", () -> running("asleep") == 0);
  }

  @Test
  void anInterruptStopsTheStatementAndStaysSet() throws Exception {
    Thread caller = Thread.currentThread();
    var interrupter =
        meanwhile(
            () -> {
              untilAsleep();
              caller.interrupt();
              return true;
            });
    fails("CANCELLED", "UNKNOWN", () -> db.query(SLEEP));
    assertTrue(Thread.interrupted());
    interrupter.get();
    eventually("it has stopped", () -> running("asleep") == 0);
  }

  @Test
  void nothingIsSentAfterACancel() {
    String table = table("id int");
    String insert = "INSERT INTO " + table + " VALUES (1)";
    var context = Context.current().withCancellation();
    context.cancel(null);
    fails("CANCELLED", "NOT_EXECUTED", () -> context.run(() -> db.query(insert)));
    try (var tx = db.begin()) {
      tx.query(insert);
      fails("CANCELLED", "ROLLED_BACK", () -> context.run(tx::commit));
    }
    assertEquals(0, count(table));
  }

  @Test
  void closingTheDatabaseEndsItsCalls() throws Exception {
    var sleeper = meanwhile(() -> fails("CANCELLED", "UNKNOWN", () -> db.readOnly().query(SLEEP)));
    untilAsleep();
    db.close();
    sleeper.get();
    assertTrue(
        fails("CANCELLED", "NOT_EXECUTED", () -> db.query("SELECT 1"))
            .getMessage()
            .contains("closed"));
  }
}
