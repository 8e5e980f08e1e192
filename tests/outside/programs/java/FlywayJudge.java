import java.nio.file.Files;
import java.sql.DriverManager;
import java.util.concurrent.atomic.AtomicInteger;
import org.flywaydb.core.Flyway;
import org.flywaydb.core.api.FlywayException;
import org.flywaydb.core.api.configuration.FluentConfiguration;
import org.flywaydb.database.postgresql.PostgreSQLConfigurationExtension;

/** Flyway with its default settings, apart from one test of its session lock. */
final class FlywayJudge {
  private static final String CREATE = "CREATE TABLE steps (n int); INSERT INTO steps VALUES (1);";
  private static final String LOCKS = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'";

  public static void main(String[] only) {
    var checks = new Checks(only);
    checks.check("two migrators race, and one migration takes 35 s", FlywayJudge::race);
    checks.check("two migrators race under a session lock", FlywayJudge::sessionLock);
    checks.check("a failed migration leaves nothing", FlywayJudge::failure);
    System.exit(0); // a test that timed out has left its thread
  }

  private static FluentConfiguration configure(String schema, String... migrations)
      throws Exception {
    var folder = Files.createTempDirectory(schema);
    for (int i = 0; i < migrations.length; i++) {
      Files.writeString(folder.resolve("V" + (i + 1) + "__step.sql"), migrations[i]);
    }
    return Flyway.configure()
        .dataSource(Checks.URL, Checks.USER, Checks.PASSWORD)
        .schemas(schema)
        .locations("filesystem:" + folder);
  }

  private static Object value(String sql) throws Exception {
    try (var connection = DriverManager.getConnection(Checks.URL, Checks.USER, Checks.PASSWORD)) {
      return Checks.value(connection, sql);
    }
  }

  private static void migrateTwiceAtOnce(String schema, boolean sessionLock, String second)
      throws Exception {
    var migrators = new Flyway[2];
    for (int i = 0; i < migrators.length; i++) {
      var settings = configure(schema, CREATE, second, "INSERT INTO steps VALUES (3);");
      if (sessionLock) {
        settings
            .getConfigurationExtension(PostgreSQLConfigurationExtension.class)
            .setTransactionalLock(false);
      }
      migrators[i] = settings.load();
    }
    var applied = new AtomicInteger();
    Checks.together(2, i -> applied.addAndGet(migrators[i].migrate().migrationsExecuted));
    Checks.same(3, applied.get());
    Checks.same("{1,2,3}", value("SELECT array_agg(n ORDER BY n)::text FROM " + schema + ".steps"));
    Checks.same(0L, value(LOCKS));
    migrators[0].validate();
  }

  /** Meanwhile, the connection that holds the lock is silent in its transaction. */
  private static void race() throws Exception {
    migrateTwiceAtOnce("race", false, "SELECT pg_sleep(35); INSERT INTO steps VALUES (2);");
  }

  private static void sessionLock() throws Exception {
    migrateTwiceAtOnce("session_lock", true, "SELECT pg_sleep(2); INSERT INTO steps VALUES (2);");
  }

  private static void failure() throws Exception {
    try {
      configure("failure", CREATE, "INSERT INTO steps VALUES (2); SELECT 1 / 0;").load().migrate();
      throw new AssertionError("The migration did not fail");
    } catch (FlywayException error) {
      Checks.same(true, error.getMessage().contains("22012"));
    }
    Checks.same(1L, value("SELECT count(*) FROM failure.steps"));
    var mended = configure("failure", CREATE, "INSERT INTO steps VALUES (2);").load();
    Checks.same(1, mended.migrate().migrationsExecuted);
    Checks.same(2L, value("SELECT count(*) FROM failure.steps"));
  }
}
