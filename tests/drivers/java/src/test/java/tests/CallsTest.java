package tests;

import static org.junit.jupiter.api.Assertions.*;
import static tests.Rig.*;

import dev.pgkeel.*;
import dev.pgkeel.v1.Failure;
import dev.pgkeel.v1.Isolation;
import dev.pgkeel.v1.WriteState;
import java.time.Duration;
import java.util.List;
import java.util.Optional;
import java.util.function.Consumer;
import java.util.stream.IntStream;
import java.util.stream.Stream;
import org.junit.jupiter.api.Test;

class CallsTest extends SharedServer {
  @Test
  void anErrorCarriesTheFailure() {
    String table = table("id int CONSTRAINT only_once UNIQUE");
    Failure failure =
        fails(
            "QUERY_ERROR",
            "ROLLED_BACK",
            () -> db.query("INSERT INTO " + table + " VALUES (1), (1)"));
    assertEquals("23505", failure.getPostgres().getSqlstate());
    assertEquals("only_once", failure.getPostgres().getConstraint());
  }

  @Test
  void oneWantsExactlyOneRow() {
    assertThrows(IllegalStateException.class, () -> db.query("SELECT 1 WHERE false").one());
    assertThrows(IllegalStateException.class, () -> db.query("VALUES (1), (2)").one());
  }

  @Test
  void aViewChangesOnlyItsOwnCalls() {
    String sql =
        "SELECT concat_ws(' ', current_setting('transaction_isolation'), current_setting('transaction_read_only'), nullif(current_setting('app.tenant', true), ''))";
    var view =
        db.readOnly()
            .withIsolation(Isolation.ISOLATION_SERIALIZABLE)
            .withSetting("app.tenant", "7")
            .withTimeout(Duration.ofSeconds(Long.MAX_VALUE));
    assertEquals("serializable on 7", view.query(sql).one().get(0, String.class));
    assertEquals(
        "serializable on 7", view.transaction(tx -> tx.query(sql)).one().get(0, String.class));
    assertEquals("read committed off", db.query(sql).one().get(0, String.class));
    refused("positive", () -> db.withTimeout(Duration.ZERO));
  }

  @Test
  void aBatchIsAllOrNothingUnlessItIsIndependent() {
    String table = table("id int UNIQUE");
    var inserts =
        Stream.of(1, 1, 2)
            .map(id -> Database.statement("INSERT INTO " + table + " VALUES ($1)", id))
            .toList();
    assertEquals(
        1, fails("QUERY_ERROR", "ROLLED_BACK", () -> db.batch(inserts)).getStatementIndex());
    assertEquals(0, count(table));

    Batch batch = db.independentBatch(inserts);
    assertEquals(List.of(1), batch.failures().stream().map(Failure::getStatementIndex).toList());
    fails("QUERY_ERROR", "ROLLED_BACK", () -> batch.get(1));
    assertEquals(1, batch.get(2).affected());
    assertEquals(2, count(table));
  }

  @Test
  void aKeyedWriteIsAppliedOnce() {
    String table = table("id serial");
    String insert = "INSERT INTO " + table + " DEFAULT VALUES RETURNING id";
    Key key = Key.of(table);
    assertEquals(WriteState.WRITE_STATE_NOT_FOUND, db.getWrite(key).getState());
    assertFalse(db.query(key, insert).duplicate());
    Rows again = db.query(key, insert);
    assertTrue(again.duplicate());
    assertEquals(1, again.one().get("id", int.class));
    assertEquals(WriteState.WRITE_STATE_COMMITTED, db.getWrite(key).getState());

    var two = List.of(Database.statement(insert), Database.statement(insert));
    assertFalse(db.batch(Key.of(table + "batch"), two).duplicate());
    assertTrue(db.batch(Key.of(table + "batch"), two).duplicate());
    assertEquals(3, count(table));
    refused("empty", () -> Key.of(""));
  }

  @Test
  void aStreamDeliversEveryRowOrItsFailure() {
    try (var rows = db.stream("SELECT n FROM generate_series(1, $1::int) n", 100_000)) {
      assertEquals(5_000_050_000L, rows.mapToLong(row -> row.get("n", long.class)).sum());
    }
    try (var rows = db.stream("SELECT 1 WHERE false")) {
      assertEquals(0, rows.count());
    }
    try (var rows = db.stream("SELECT 1 / (90000 - generate_series(1, 100000))")) {
      fails("QUERY_ERROR", "ROLLED_BACK", rows::count);
    }
  }

  @Test
  void aTransactionCommitsOnlyIfItsWorkReturns() {
    String table = table("id int");
    String insert = "INSERT INTO " + table + " VALUES (1)";
    assertThrows(
        ArithmeticException.class,
        () -> db.transaction(tx -> 1 / (tx.query(insert).affected() - 1)));
    assertEquals(0, count(table));
    long affected = db.transaction(tx -> tx.query(insert).affected());
    assertEquals(1, affected);
    Transaction used =
        db.transaction(
            tx -> {
              tx.query(insert);
              tx.commit();
              return tx;
            });
    assertThrows(IllegalStateException.class, () -> used.query(insert));
    assertEquals(2, count(table));
  }

  @Test
  void aSwallowedErrorFailsTheCommitUnlessASavepointUndoesIt() {
    String table = table("id int");
    Consumer<Transaction> stumble =
        tx -> {
          tx.query("INSERT INTO " + table + " VALUES (1)");
          tx.query("SAVEPOINT s");
          fails("QUERY_ERROR", "ROLLED_BACK", () -> tx.query("SELECT 1/0"));
        };
    try (var tx = db.begin()) {
      stumble.accept(tx);
      fails("QUERY_ERROR", "ROLLED_BACK", tx::commit);
    }
    try (var tx = db.begin()) {
      stumble.accept(tx);
      tx.query("ROLLBACK TO SAVEPOINT s");
      tx.commit();
    }
    assertEquals(1, count(table));
  }

  @Test
  void threadsThatShareATransactionGetTheirOwnAnswers() {
    var numbers = IntStream.range(0, 200).boxed().toList();
    assertEquals(
        numbers,
        db.transaction(
            tx ->
                numbers.parallelStream()
                    .map(n -> tx.query("SELECT $1::int", n).one().get(0, int.class))
                    .toList()));
  }

  @Test
  void aListenerHearsItsChannelsUntilItIsClosed() throws Exception {
    Listener listener = db.listen("Jobs");
    assertEquals(Optional.empty(), listener.poll(Duration.ofMillis(50)));
    judge("SELECT pg_notify('other', 'no'), pg_notify('Jobs', 'yes')");
    assertEquals(
        Optional.of(new Listener.Notification("Jobs", "yes")),
        listener.poll(Duration.ofSeconds(20)));
    var waiting =
        meanwhile(
            () -> fails("CANCELLED", "NOT_EXECUTED", () -> listener.poll(Duration.ofDays(1))));
    listener.close();
    waiting.get();
    fails("INVALID_REQUEST", "NOT_EXECUTED", db::listen);
  }
}
