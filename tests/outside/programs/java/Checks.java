import java.sql.Connection;
import java.sql.SQLException;
import java.util.ArrayList;
import java.util.List;
import java.util.Objects;
import java.util.concurrent.Callable;
import java.util.concurrent.Executors;
import java.util.concurrent.TimeUnit;

/** Runs tests, and reports them in the Test Anything Protocol. */
final class Checks {
  static final String URL =
      "jdbc:postgresql://%s:%s/%s"
          .formatted(System.getenv("PGHOST"), System.getenv("PGPORT"), System.getenv("PGDATABASE"));
  static final String USER = System.getenv("PGUSER");
  static final String PASSWORD = System.getenv("PGPASSWORD");

  interface Body {
    void run() throws Exception;
  }

  interface Worker {
    void run(int index) throws Exception;
  }

  private final List<String> only;
  private int count;

  /** With no names, every test runs. */
  Checks(String[] only) {
    this.only = List.of(only);
  }

  void check(String name, Body body) {
    if (!only.isEmpty() && !only.contains(name)) {
      return;
    }
    try {
      together(1, index -> body.run());
      System.out.printf("ok %d - %s%n", ++count, name);
    } catch (Exception failure) {
      System.out.printf("not ok %d - %s%n", ++count, name);
      failure.printStackTrace(System.out);
    }
  }

  /** Runs the worker on so many threads, and fails if any fails or takes two minutes. */
  static void together(int threads, Worker worker) throws Exception {
    var tasks = new ArrayList<Callable<Void>>();
    for (int i = 0; i < threads; i++) {
      int index = i;
      tasks.add(
          () -> {
            worker.run(index);
            return null;
          });
    }
    var executor = Executors.newFixedThreadPool(threads);
    try {
      for (var done : executor.invokeAll(tasks, 2, TimeUnit.MINUTES)) {
        done.get();
      }
    } finally {
      executor.shutdownNow();
    }
  }

  static void same(Object expected, Object actual) {
    if (!Objects.deepEquals(expected, actual)) {
      throw new AssertionError("Expected " + expected + ", and got " + actual);
    }
  }

  static void failsWith(String state, Body body) throws Exception {
    try {
      body.run();
    } catch (SQLException error) {
      if (state.equals(error.getSQLState())) {
        return;
      }
      throw error;
    }
    throw new AssertionError("Expected the error " + state);
  }

  static void execute(Connection connection, String sql) throws SQLException {
    try (var statement = connection.createStatement()) {
      statement.execute(sql);
    }
  }

  /** The first value of a prepared statement's result. */
  static Object value(Connection connection, String sql, Object... parameters) throws SQLException {
    try (var statement = connection.prepareStatement(sql)) {
      for (int i = 0; i < parameters.length; i++) {
        statement.setObject(i + 1, parameters[i]);
      }
      var rows = statement.executeQuery();
      same(true, rows.next());
      return rows.getObject(1);
    }
  }
}
