package tests;

import static org.junit.jupiter.api.Assertions.*;
import static tests.Rig.*;

import dev.pgkeel.*;
import dev.pgkeel.v1.Failure;
import dev.pgkeel.v1.Gap.Cause;
import dev.pgkeel.v1.Outcome;
import dev.pgkeel.v1.WriteState;
import java.sql.Connection;
import java.time.Duration;
import java.util.List;
import java.util.concurrent.Future;
import java.util.concurrent.atomic.AtomicLong;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

class CutsTest {
  private static final AtomicLong LOCKS = new AtomicLong();
  private final String table = table("id int");
  private final String insert = "INSERT INTO " + table + " VALUES (1) RETURNING id";
  private final String proxy = ask("proxy", SERVER);
  private final Database db = connect(proxy).withTimeout(Duration.ofSeconds(30));

  @AfterEach
  void close() {
    db.close();
  }

  /** Lets the write commit, and cuts the connection before its answer has come. */
  private Future<String> loseTheAnswer(boolean comeBack) {
    db.query("SELECT 1");
    ask("mute_after", proxy, table);
    return meanwhile(
        () -> {
          eventually("it has committed", () -> count(table) == 1);
          if (!comeBack) ask("lead", proxy);
          return ask("cut", proxy);
        });
  }

  /** Holds the table's commits in a deferred trigger, and cuts the link when one is there. */
  private Future<String> cutDuringCommit(String link) throws Exception {
    long lock = LOCKS.incrementAndGet();
    judge(
        "CREATE FUNCTION "
            + table
            + "() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN PERFORM pg_advisory_xact_lock("
            + lock
            + "); RETURN NULL; END$$");
    judge(
        "CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON "
            + table
            + " INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION "
            + table
            + "()");
    Connection holder = direct();
    holder.createStatement().execute("SELECT pg_advisory_lock(" + lock + ")");
    return meanwhile(
        () -> {
          try (holder) {
            eventually(
                "it is committing",
                () -> count("pg_locks WHERE NOT granted AND objid = " + lock) == 1);
            return ask("cut", link);
          }
        });
  }

  private int timesSent() {
    return Integer.parseInt(ask("times_sent", proxy, table));
  }

  @ParameterizedTest
  @ValueSource(strings = {"query", "batch", "stream"})
  void aLostAnswerIsUnknownAndNeverRepeated(String kind) throws Exception {
    var cut = loseTheAnswer(true);
    Failure failure =
        fails(
            "CONNECTION_FAILED",
            "UNKNOWN",
            () -> {
              switch (kind) {
                case "query" -> db.query(insert);
                case "batch" -> db.batch(List.of(Database.statement(insert)));
                default -> db.stream(insert).count();
              }
            });
    cut.get();
    assertFalse(failure.getRetryable());
    assertEquals(1, timesSent());
    assertEquals(1, count(table));
  }

  @ParameterizedTest
  @ValueSource(booleans = {false, true})
  void aCutDuringCommitIsUnknownAndNeverRepeated(boolean atTheDatabase) throws Exception {
    String link = atTheDatabase ? ask("proxy", postgresAddress()) : proxy;
    if (atTheDatabase) ask("lead", proxy, serveBehind(link));
    var cut = cutDuringCommit(link);
    assertFalse(
        fails("CONNECTION_FAILED", "UNKNOWN", () -> db.transaction(tx -> tx.query(insert)))
            .getRetryable());
    cut.get();
    assertEquals(1, timesSent());
  }

  @Test
  void aKeyedWriteThatIsCutDuringCommitIsAppliedOnce() throws Exception {
    var cut = cutDuringCommit(proxy);
    assertEquals(1, db.query(Key.of("key" + LOCKS.get()), insert).affected());
    cut.get();
    assertEquals(2, timesSent());
    assertEquals(1, count(table));
  }

  @Test
  void aKeyedWriteThatLosesItsAnswerGetsItAgain() throws Exception {
    var cut = loseTheAnswer(true);
    assertTrue(db.query(Key.of(table), insert).duplicate());
    cut.get();
    assertEquals(1, count(table));
  }

  @Test
  void aKeyedWriteStaysUnknownIfNoLaterAttemptGetsThrough() throws Exception {
    var cut = loseTheAnswer(false);
    var error =
        assertThrows(
            PgkeelException.class,
            () -> db.withTimeout(Duration.ofSeconds(6)).query(Key.of(table), insert));
    cut.get();
    assertEquals(Outcome.OUTCOME_UNKNOWN, error.failure().getOutcome());
    assertTrue(error.failure().getRetryable());
  }

  @Test
  void aConnectionThatGoesSilentIsGivenUp() {
    db.query("SELECT 1");
    ask("mute_after", proxy, table);
    fails(
        "CONNECTION_FAILED", "UNKNOWN", () -> db.withTimeout(Duration.ofSeconds(90)).query(insert));
    assertEquals(1, count(table));
  }

  @Test
  void aReadOnlyCallIsRepeated() throws Exception {
    db.query("SELECT 1");
    ask("mute_after", proxy, table);
    var reader = meanwhile(() -> db.readOnly().query("TABLE " + table));
    eventually("it was sent", () -> timesSent() == 1);
    ask("cut", proxy);
    assertEquals(0, reader.get().affected());
    assertEquals(2, timesSent());
  }

  @Test
  void aCutBeforeTheCommitHasRolledBack() {
    try (var tx = db.begin()) {
      tx.query(insert);
      ask("cut", proxy);
      assertTrue(fails("CONNECTION_FAILED", "ROLLED_BACK", () -> tx.query(insert)).getRetryable());
      fails("CONNECTION_FAILED", "ROLLED_BACK", tx::commit);
    }
    assertEquals(0, count(table));
  }

  @Test
  void aCallThatFindsNoServerHasNotRunAndTheFirstAfterTheOutageWorks() {
    ask("lead", proxy);
    assertTrue(fails("CONNECTION_FAILED", "NOT_EXECUTED", () -> db.query(insert)).getRetryable());
    ask("lead", proxy, SERVER);
    db.query(insert);
    assertEquals(1, count(table));
  }

  @Test
  void anOutageOfTheDatabaseBuffersAWriteAndLeavesAGap() throws Exception {
    String link = ask("proxy", postgresAddress());
    ask("lead", proxy, serveBehind(link));
    try (var listener = db.listen("outage");
        var patient = connect(proxy + "?wait_for_database=true&timeout=30")) {
      ask("lead", link);
      ask("cut", link);
      Key key = Key.buffered(table);
      Rows rows = db.query(key, insert);
      assertTrue(rows.buffered());
      assertThrows(IllegalStateException.class, rows::affected);
      assertTrue(
          db.batch(Key.buffered(table + "batch"), List.of(Database.statement(insert))).buffered());
      assertEquals(WriteState.WRITE_STATE_BUFFERED, db.getWrite(key).getState());
      var waiting = meanwhile(() -> patient.query("SELECT 'patient'"));
      eventually("it was sent", () -> ask("times_sent", proxy, "patient").equals("1"));
      assertThrows(PgkeelException.class, () -> db.query("SELECT 1"));
      assertEquals(0, count(table));

      ask("lead", link, postgresAddress());
      assertEquals(1, waiting.get().affected());
      eventually("both are applied", () -> count(table) == 2);
      var gap =
          assertInstanceOf(Listener.Gap.class, listener.poll(Duration.ofSeconds(20)).orElseThrow());
      assertEquals(Cause.CAUSE_CONNECTION_LOST, gap.cause());
    }
  }
}
