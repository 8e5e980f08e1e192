package tests;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import dev.pgkeel.Database;
import dev.pgkeel.PgkeelException;
import dev.pgkeel.v1.Failure;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.PrintWriter;
import java.io.UncheckedIOException;
import java.net.URI;
import java.nio.file.Path;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.SQLException;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.Future;
import java.util.concurrent.FutureTask;
import java.util.concurrent.atomic.AtomicInteger;
import org.junit.jupiter.api.function.Executable;

/** A private PostgreSQL, with servers and proxies from rig.py, and a direct connection as judge. */
final class Rig {
  static final Path ROOT = Path.of(System.getProperty("pgkeel.root"));
  private static final Process HARNESS = start();
  private static final PrintWriter COMMANDS = new PrintWriter(HARNESS.outputWriter(), true);
  private static final BufferedReader ANSWERS = HARNESS.inputReader();
  private static final AtomicInteger TABLES = new AtomicInteger();
  static final URI POSTGRES = URI.create(ask("database"));
  private static final Connection JUDGE = direct();

  /** A server with the default settings, for the tests that do it no harm. */
  static final String SERVER = serve();

  private Rig() {}

  private static Process start() {
    var builder =
        new ProcessBuilder("python3", ROOT.resolve("tests/drivers/java/rig.py").toString());
    builder.environment().put("PYTHONPATH", ROOT.resolve("tests/system").toString());
    try {
      Process harness = builder.redirectError(ProcessBuilder.Redirect.INHERIT).start();
      Runtime.getRuntime()
          .addShutdownHook(
              new Thread(
                  () -> {
                    COMMANDS.close();
                    harness.onExit().join();
                  }));
      return harness;
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }

  static synchronized String ask(String... words) {
    COMMANDS.println(String.join("\t", words));
    return ANSWERS.lines().findFirst().orElseThrow(() -> new AssertionError("rig.py has ended"));
  }

  /** Returns the new server's address. Each setting is NAME=value. */
  static String serve(String... settings) {
    var words = new ArrayList<>(List.of("serve"));
    words.addAll(List.of(settings));
    return ask(words.toArray(String[]::new));
  }

  /** A server that reaches PostgreSQL through the link, and is quick to reconnect. */
  static String serveBehind(String link) {
    return serve(
        "DATABASE_URL=" + POSTGRES.toString().replace(postgresAddress(), link),
        "PGKEEL_SPOOL_DIR=" + ask("folder"),
        "PGKEEL_RECONNECT_MIN_DELAY=50ms",
        "PGKEEL_RECONNECT_MAX_DELAY=200ms");
  }

  static String postgresAddress() {
    return POSTGRES.getHost() + ":" + POSTGRES.getPort();
  }

  static Database connect(String address) {
    return Database.connect("pgkeel://" + address);
  }

  static Connection direct() {
    String[] login = POSTGRES.getUserInfo().split(":");
    try {
      return DriverManager.getConnection(
          "jdbc:postgresql://"
              + postgresAddress()
              + "/postgres?options=-c%20IntervalStyle=postgres",
          login[0],
          login[1]);
    } catch (SQLException error) {
      throw new AssertionError(error);
    }
  }

  /** The first cell as text, or null if the statement returns no rows. */
  static String judge(String sql) {
    try (var statement = JUDGE.createStatement()) {
      return statement.execute(sql) && statement.getResultSet().next()
          ? statement.getResultSet().getString(1)
          : null;
    } catch (SQLException error) {
      throw new AssertionError(error);
    }
  }

  static String table(String columns) {
    String name = "table_" + TABLES.incrementAndGet() + "_";
    judge("CREATE TABLE " + name + " (" + columns + ")");
    return name;
  }

  static int count(String from) {
    return Integer.parseInt(judge("SELECT count(*) FROM " + from));
  }

  /** The number of backends that are running a statement with this text in it. */
  static int running(String marker) {
    return count(
        "pg_stat_activity WHERE state = 'active' AND pid <> pg_backend_pid() AND query LIKE '%"
            + marker
            + "%'");
  }

  /** The bound is below the server's own limits, so it is never those that end a wait. */
  static void eventually(String what, Callable<Boolean> condition) throws Exception {
    long start = System.nanoTime();
    while (!condition.call()) {
      assertTrue(System.nanoTime() - start < 20e9, "Gave up waiting until " + what);
      Thread.sleep(20);
    }
  }

  static <T> Future<T> meanwhile(Callable<T> work) {
    var task = new FutureTask<>(work);
    new Thread(task).start();
    return task;
  }

  /** The code and the outcome are named without their prefixes. */
  static Failure fails(String code, String outcome, Executable call) {
    var error = assertThrows(PgkeelException.class, call);
    Failure failure = error.failure();
    assertEquals(
        "FAILURE_CODE_" + code + " OUTCOME_" + outcome,
        failure.getCode() + " " + failure.getOutcome(),
        error.getMessage());
    return failure;
  }

  static String refused(String cause, Executable call) {
    String message = assertThrows(IllegalArgumentException.class, call).getMessage();
    assertTrue(message.contains(cause), message);
    return message;
  }
}
