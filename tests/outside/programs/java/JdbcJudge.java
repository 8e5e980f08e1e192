import com.zaxxer.hikari.HikariDataSource;
import java.io.StringReader;
import java.io.StringWriter;
import java.math.BigDecimal;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.Statement;
import java.sql.Timestamp;
import java.sql.Types;
import java.util.Arrays;
import java.util.Random;
import java.util.UUID;
import org.postgresql.PGConnection;

/** pgjdbc under HikariCP, both with their default settings. */
final class JdbcJudge {
  /** pgjdbc names a statement, and turns to binary results, at its fifth use. */
  private static final int PAST_THE_THRESHOLD = 12;

  private static final HikariDataSource POOL = new HikariDataSource();

  interface Use {
    void run(Connection connection) throws Exception;
  }

  private static Checks.Body borrowing(Use use) {
    return () -> {
      try (var connection = POOL.getConnection()) {
        use.run(connection);
      }
    };
  }

  public static void main(String[] only) {
    POOL.setJdbcUrl(Checks.URL);
    POOL.setUsername(Checks.USER);
    POOL.setPassword(Checks.PASSWORD);
    var checks = new Checks(only);
    checks.check("values, as text and then in binary", borrowing(JdbcJudge::values));
    checks.check("transfers on twenty threads", JdbcJudge::transfers);
    checks.check("each connection keeps its schema and isolation", JdbcJudge::settings);
    checks.check("a large batch returns its keys", borrowing(JdbcJudge::batch));
    checks.check("a failed batch is undone to a savepoint", borrowing(JdbcJudge::savepoint));
    checks.check("a result is fetched in parts", borrowing(JdbcJudge::fetchSize));
    checks.check("a prepared statement outlives a new column", borrowing(JdbcJudge::newColumn));
    checks.check("a prepared statement outlives DEALLOCATE", borrowing(JdbcJudge::deallocate));
    checks.check("a query timeout cancels", borrowing(JdbcJudge::timeout));
    checks.check("a read-only transaction cannot write", borrowing(JdbcJudge::readOnly));
    checks.check("a large object, by function calls", borrowing(JdbcJudge::largeObject));
    checks.check("COPY goes in and comes out", borrowing(JdbcJudge::copy));
    checks.check("a function is called, and warns", borrowing(JdbcJudge::call));
    checks.check("the metadata describe a table", borrowing(JdbcJudge::metadata));
    checks.check("a listener is notified", borrowing(JdbcJudge::listen));
    checks.check("the pool's checks keep its connections", JdbcJudge::validation);
    System.exit(0); // a test that timed out has left its thread
  }

  private static void values(Connection connection) throws Exception {
    var moment = Timestamp.valueOf("2020-02-29 12:34:56.789");
    Object[] values = {
      -7, 1L << 60, 0.1, new BigDecimal("1.50"), "żółw 🐢", new byte[] {0, -1}, UUID.randomUUID()
    };
    for (int i = 0; i < PAST_THE_THRESHOLD; i++) {
      for (var value : values) {
        Checks.same(value, Checks.value(connection, "SELECT ?", value));
      }
      Checks.same(moment, Checks.value(connection, "SELECT ?::timestamptz", moment));
    }
  }

  private static void transfers() throws Exception {
    var create = "CREATE TABLE accounts AS SELECT id, 0 AS balance FROM generate_series(0, 20) id";
    borrowing(connection -> Checks.execute(connection, create)).run();
    var add = "UPDATE accounts SET balance = balance + ? WHERE id = ? RETURNING balance";
    Checks.together(
        20,
        own -> {
          for (int i = 1; i <= 25; i++) {
            try (var connection = POOL.getConnection()) {
              connection.setAutoCommit(false);
              Checks.same(i, Checks.value(connection, add, 1, own));
              Checks.value(connection, add, -1, 20);
              connection.commit();
              Checks.value(connection, add, 1000, own); // which the pool rolls back
            }
          }
        });
    try (var connection = POOL.getConnection()) {
      Checks.same(-500, Checks.value(connection, add, 0, 20));
      Checks.same(0L, Checks.value(connection, "SELECT sum(balance) FROM accounts"));
    }
  }

  private static void settings() throws Exception {
    int[] levels = {Connection.TRANSACTION_SERIALIZABLE, Connection.TRANSACTION_REPEATABLE_READ};
    Checks.together(
        8,
        own -> {
          try (var connection = POOL.getConnection()) {
            var create = "CREATE SCHEMA s%1$d; CREATE TABLE s%1$d.owner AS SELECT %1$d AS id";
            Checks.execute(connection, create.formatted(own));
            connection.setSchema("s" + own);
            connection.setTransactionIsolation(levels[own % 2]);
            try {
              for (int i = 0; i < 30; i++) {
                Checks.same(own, Checks.value(connection, "SELECT id FROM owner"));
                Checks.same(levels[own % 2], connection.getTransactionIsolation());
              }
            } finally {
              connection.setSchema("public");
            }
          }
        });
  }

  private static void batch(Connection connection) throws Exception {
    Checks.execute(connection, "CREATE TABLE batched (id serial, line text)");
    var sql = "INSERT INTO batched (line) VALUES (?)";
    try (var insert = connection.prepareStatement(sql, Statement.RETURN_GENERATED_KEYS)) {
      for (int i = 1; i <= 3000; i++) {
        insert.setString(1, "line " + i);
        insert.addBatch();
      }
      Checks.same(3000, Arrays.stream(insert.executeBatch()).sum());
      var keys = insert.getGeneratedKeys();
      for (int i = 1; i <= 3000; i++) {
        Checks.same(true, keys.next());
        Checks.same(i + " line " + i, keys.getInt("id") + " " + keys.getString("line"));
      }
    }
  }

  private static void savepoint(Connection connection) throws Exception {
    connection.setAutoCommit(false);
    Checks.execute(connection, "CREATE TABLE once (id int UNIQUE); INSERT INTO once VALUES (300)");
    var savepoint = connection.setSavepoint();
    try (var insert = connection.prepareStatement("INSERT INTO once VALUES (?)")) {
      for (int i = 0; i < 600; i++) {
        insert.setInt(1, i);
        insert.addBatch();
      }
      Checks.failsWith("23505", insert::executeBatch);
    }
    Checks.failsWith("25P02", () -> Checks.value(connection, "SELECT 1"));
    connection.rollback(savepoint);
    connection.commit();
    Checks.same(1L, Checks.value(connection, "SELECT count(*) FROM once"));
  }

  private static void fetchSize(Connection connection) throws Exception {
    connection.setAutoCommit(false);
    try (var query = connection.prepareStatement("SELECT generate_series(1, 1000)")) {
      query.setFetchSize(64);
      var rows = query.executeQuery();
      for (int i = 1; i <= 1000; i++) {
        Checks.same(true, rows.next());
        Checks.same(i, Checks.value(connection, "SELECT ?", rows.getInt(1)));
      }
      Checks.same(false, rows.next());
    }
  }

  private static void newColumn(Connection connection) throws Exception {
    Checks.execute(connection, "CREATE TABLE growing AS SELECT 1 AS a");
    try (var query = connection.prepareStatement("SELECT * FROM growing")) {
      for (int columns = 1; columns <= 3; columns++) {
        for (int i = 0; i < PAST_THE_THRESHOLD; i++) {
          Checks.same(columns, query.executeQuery().getMetaData().getColumnCount());
        }
        Checks.execute(connection, "ALTER TABLE growing ADD c" + columns + " int");
      }
    }
  }

  private static void deallocate(Connection connection) throws Exception {
    for (var forget : new String[] {"DEALLOCATE ALL", "DISCARD ALL", "DEALLOCATE ALL"}) {
      Checks.execute(connection, forget);
      for (int i = 0; i < PAST_THE_THRESHOLD; i++) {
        Checks.same(i + 1, Checks.value(connection, "SELECT ? + 1", i));
      }
    }
  }

  private static void timeout(Connection connection) throws Exception {
    try (var statement = connection.createStatement()) {
      statement.setQueryTimeout(1);
      Checks.failsWith("57014", () -> statement.execute("SELECT pg_sleep(60)"));
    }
    Checks.same(1, Checks.value(connection, "SELECT 1"));
  }

  private static void readOnly(Connection connection) throws Exception {
    connection.setReadOnly(true);
    connection.setAutoCommit(false);
    Checks.failsWith("25006", () -> Checks.execute(connection, "CREATE TABLE refused ()"));
  }

  private static void largeObject(Connection connection) throws Exception {
    var bytes = new byte[1_000_000];
    new Random(1).nextBytes(bytes);
    connection.setAutoCommit(false);
    var objects = connection.unwrap(PGConnection.class).getLargeObjectAPI();
    long id = objects.createLO();
    try (var object = objects.open(id)) {
      object.write(bytes);
    }
    connection.commit();
    try (var object = objects.open(id)) {
      Checks.same(bytes, object.getInputStream().readAllBytes());
    }
  }

  private static void copy(Connection connection) throws Exception {
    Checks.execute(connection, "CREATE TABLE copied (id int, line text)");
    var copier = connection.unwrap(PGConnection.class).getCopyAPI();
    var lines = "1\tżółw\n2\t\\N\n".repeat(10_000);
    Checks.same(20_000L, copier.copyIn("COPY copied FROM STDIN", new StringReader(lines)));
    var out = new StringWriter();
    copier.copyOut("COPY copied TO STDOUT", out);
    Checks.same(true, lines.equals(out.toString()));
  }

  private static void call(Connection connection) throws Exception {
    Checks.execute(
        connection,
        "CREATE FUNCTION twice(n int) RETURNS int LANGUAGE plpgsql"
            + " AS $$ BEGIN RAISE WARNING 'got %', n; RETURN 2 * n; END $$");
    try (var call = connection.prepareCall("{? = call twice(?)}")) {
      call.registerOutParameter(1, Types.INTEGER);
      call.setInt(2, 21);
      call.execute();
      Checks.same(42, call.getInt(1));
      Checks.same("got 21", call.getWarnings().getMessage());
    }
  }

  private static void metadata(Connection connection) throws Exception {
    Checks.execute(connection, "CREATE TABLE described (id int PRIMARY KEY, name text NOT NULL)");
    var keys = connection.getMetaData().getPrimaryKeys(null, "public", "described");
    Checks.same(true, keys.next());
    Checks.same("id", keys.getString("COLUMN_NAME"));
    try (var query = connection.prepareStatement("SELECT name FROM described WHERE id = ?")) {
      Checks.same("int4", query.getParameterMetaData().getParameterTypeName(1));
      Checks.same("described", query.getMetaData().getTableName(1));
    }
  }

  private static void listen(Connection connection) throws Exception {
    Checks.execute(connection, "LISTEN news");
    try (var sender = DriverManager.getConnection(Checks.URL, Checks.USER, Checks.PASSWORD)) {
      Checks.execute(sender, "NOTIFY news, 'hello'");
    }
    var heard = connection.unwrap(PGConnection.class).getNotifications(20_000);
    Checks.same(1, heard.length);
    Checks.same("hello", heard[0].getParameter());
    Checks.execute(connection, "UNLISTEN *");
  }

  /** HikariCP checks a connection that has been idle for 500 ms, and replaces one that fails. */
  private static void validation() throws Exception {
    PGConnection first;
    try (var connection = POOL.getConnection()) {
      first = connection.unwrap(PGConnection.class);
    }
    Thread.sleep(700);
    try (var connection = POOL.getConnection()) {
      Checks.same(first, connection.unwrap(PGConnection.class));
      Checks.same(true, connection.isValid(10));
    }
  }
}
