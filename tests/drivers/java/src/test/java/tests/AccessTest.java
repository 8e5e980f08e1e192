package tests;

import static org.junit.jupiter.api.Assertions.*;
import static tests.Rig.*;

import dev.pgkeel.*;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.CsvSource;

class AccessTest {
  private static final Path FILES = Path.of(ask("credentials", "pgkeel.test"));
  private static final String TRUST = "?ca_file=" + FILES.resolve("ca.crt");

  private static String serveTls(String setting) {
    return serve(
        "PGKEEL_TLS_CERT_FILE=" + FILES.resolve("server.crt"),
        "PGKEEL_TLS_KEY_FILE=" + FILES.resolve("server.key"),
        setting);
  }

  private static String show(String url, String setting) {
    try (var db = connect(url)) {
      return db.query("SELECT current_setting($1)", setting).one().get(0, String.class);
    }
  }

  private static String caller(String url) {
    return show(url, "application_name");
  }

  @Test
  void aTokenNamesTheCaller() throws Exception {
    String token = "a+b/0123456789abcdef0123456789abcdef==";
    Path tokens = Files.writeString(FILES.resolve("shop-tokens"), "shop:" + token + "\n");
    String server = serveTls("PGKEEL_TOKENS_FILE=" + tokens);
    assertEquals("pgkeel/shop", caller(server + TRUST + "&token=" + token));
    assertEquals("pgkeel/shop", caller(":" + token.replace("/", "%2F") + "@" + server + TRUST));
    fails("UNAUTHENTICATED", "NOT_EXECUTED", () -> caller(server + TRUST));

    Path file = Files.writeString(FILES.resolve("token"), "stale\n");
    try (var db = connect(server + TRUST + "&token_file=" + file)) {
      fails("UNAUTHENTICATED", "NOT_EXECUTED", () -> db.query("SELECT 1"));
      Files.writeString(file, token + "\n");
      assertEquals(1, db.query("SELECT 1").affected());
      Files.delete(file);
      assertTrue(
          fails("UNAUTHENTICATED", "NOT_EXECUTED", () -> db.query("SELECT 1"))
              .getMessage()
              .contains("token_file"));
    }
  }

  @Test
  void eachSideChecksTheOthersCertificate() {
    String server = serveTls("PGKEEL_TLS_CLIENT_CA_FILE=" + FILES.resolve("ca.crt"));
    String identity =
        "&cert_file="
            + FILES.resolve("operator.crt")
            + "&key_file="
            + FILES.resolve("operator.key");
    assertEquals("pgkeel/operator", caller(server + TRUST + identity + "&server_name=pgkeel.test"));
    fails("UNAUTHENTICATED", "NOT_EXECUTED", () -> caller(server + TRUST));
    fails(
        "CONNECTION_FAILED",
        "NOT_EXECUTED",
        () -> caller(server + TRUST + identity + "&server_name=other.test"));
    fails("CONNECTION_FAILED", "NOT_EXECUTED", () -> caller(server + "?tls=true" + identity));
  }

  @Test
  void aPeerThatSaysNothingIsGivenUp() throws Exception {
    try (var silent = new ServerSocket(0, 10, InetAddress.getByName("127.0.0.1"))) {
      var failure =
          fails(
              "CONNECTION_FAILED",
              "NOT_EXECUTED",
              () -> caller("127.0.0.1:" + silent.getLocalPort()));
      assertTrue(failure.getMessage().contains("within 10 s"), failure.getMessage());
    }
  }

  @Test
  void theOptionsReachPostgres() {
    assertEquals("on", show(SERVER + "?read_only=true", "transaction_read_only"));
    assertEquals("a, é", show(SERVER + "/?settings.app.note=a,+%C3%A9", "app.note"));
    for (String timeout : List.of("25", "25.0s", "25000ms", "0.42m")) {
      String limit = show(SERVER + "?timeout=" + timeout, "statement_timeout");
      assertTrue(limit.matches("(1[1-9]|2[0-4])(\\d{3}ms|s)"), limit);
    }
  }

  @ParameterizedTest
  @CsvSource(
      delimiter = '|',
      textBlock =
          """
      postgres://:secret@127.0.0.1 | must start with pgkeel://
      pgkeel://:secret@ | host
      pgkeel://:secret@127.0.0.1:0 | port
      pgkeel://:secret@127.0.0.1:65536 | port
      pgkeel://:secret@127.0.0.1/shop | path
      pgkeel://secret@127.0.0.1 | no password
      pgkeel://127.0.0.1?token=secret% | percent-encode
      pgkeel://127.0.0.1?token=a#secret | percent-encoded
      pgkeel://127.0.0.1?token=a&secret | an option is unknown
      pgkeel://127.0.0.1?token=secret%20a | printable ASCII
      pgkeel://127.0.0.1?token= | token has no value
      pgkeel://:secret@127.0.0.1?token=secret | given twice
      pgkeel://127.0.0.1?token=secret&token_file=a | both
      pgkeel://127.0.0.1?token_file=secret | cannot read the token_file
      pgkeel://127.0.0.1?sslmode=require | sslmode is unknown
      pgkeel://127.0.0.1?pin=true | for sessions
      pgkeel://127.0.0.1?tls=secret | true or false
      pgkeel://127.0.0.1?tls=false&server_name=a | tls is false
      pgkeel://127.0.0.1?server_name=a%20secret | server_name
      pgkeel://127.0.0.1?cert_file=a | go together
      pgkeel://127.0.0.1?ca_file=pom.xml | PEM
      pgkeel://127.0.0.1?cert_file=pom.xml&key_file=pom.xml | PEM
      pgkeel://127.0.0.1?timeout=0 | positive
      pgkeel://127.0.0.1?timeout=soon | positive
      pgkeel://127.0.0.1?settings.a=%FF | UTF-8
      """)
  void aBadUrlIsExplainedButNotQuoted(String url, String cause) {
    assertFalse(refused(cause, () -> Database.connect(url)).contains("secret"));
  }
}
