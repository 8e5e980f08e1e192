package example;

import dev.pgkeel.Database;
import dev.pgkeel.Key;
import dev.pgkeel.PgkeelException;
import dev.pgkeel.Row;
import dev.pgkeel.v1.Outcome;
import java.net.URLEncoder;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.UUID;

/** A tour of pgkeel from Java. docs/clients.md says how to run it. */
public final class Example {
  private Example() {}

  private static String url() {
    String address = System.getenv().getOrDefault("PGKEEL_ADDRESS", "");
    return "pgkeel://"
        + (address.isEmpty() ? "127.0.0.1:50051" : address)
        + "?timeout=10"
        + option("token", "PGKEEL_TOKEN")
        + option("ca_file", "PGKEEL_CLIENT_CA_FILE");
  }

  private static String option(String name, String variable) {
    String value = System.getenv().getOrDefault(variable, "");
    return value.isEmpty()
        ? ""
        : "&" + name + "=" + URLEncoder.encode(value, StandardCharsets.UTF_8);
  }

  private static void parameters(Database db) {
    Row row = db.query("SELECT $1::int8 AS least, 9007199254740993 AS odd", Long.MIN_VALUE).one();
    System.out.println(
        "parameters: " + row.get("least", long.class) + " " + row.get("odd", long.class));
  }

  private static void deadline(Database db) {
    try {
      db.withTimeout(Duration.ofSeconds(2)).query("SELECT pg_sleep(60)");
    } catch (PgkeelException error) {
      System.out.println(
          "deadline: " + error.failure().getCode() + " " + error.failure().getOutcome());
    }
  }

  private static void stream(Database db) {
    try (var rows = db.stream("SELECT generate_series(1, $1::int)", 100_000)) {
      System.out.println("stream: " + rows.count() + " rows");
    }
  }

  private static void transaction(Database db) {
    try (var tx = db.begin()) {
      tx.query("CREATE TABLE IF NOT EXISTS example_notes (id serial PRIMARY KEY, body text)");
      Row note = tx.query("INSERT INTO example_notes (body) VALUES ('draft') RETURNING id").one();
      tx.query("UPDATE example_notes SET body = 'final' WHERE id = $1", note.get("id", int.class));
      tx.commit(); // throws on any other outcome
      System.out.println("transaction: " + Outcome.OUTCOME_COMMITTED);
    }
  }

  private static void keyedWrite(Database db) {
    Key key = Key.of(UUID.randomUUID().toString());
    for (int attempt = 0; attempt < 2; attempt++) { // as a retry would
      var written = db.query(key, "INSERT INTO example_notes (body) VALUES ($1)", "once");
      System.out.println("keyed write: " + (written.duplicate() ? "duplicate" : "applied"));
    }
  }

  public static void main(String[] arguments) {
    try (var db = Database.connect(url())) {
      parameters(db);
      deadline(db);
      stream(db);
      transaction(db);
      keyedWrite(db);
    } catch (PgkeelException error) {
      System.err.println(error.getMessage());
      System.exit(1);
    }
  }
}
