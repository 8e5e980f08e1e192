package dev.pgkeel;

import dev.pgkeel.v1.CallOptions;
import java.math.BigDecimal;
import java.net.URI;
import java.net.URISyntaxException;
import java.net.URLDecoder;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.regex.Pattern;

/** What a pgkeel:// URL says. No error quotes the URL or a value, since either may hold a token. */
final class Url {
  private static final List<String> NAMES =
      List.of(
          "token token_file tls ca_file cert_file key_file server_name timeout read_only wait_for_database"
              .split(" "));
  private static final Pattern TIME = Pattern.compile("(\\d{1,9}(?:\\.\\d*)?|\\.\\d+)(ms|s|m|h|)");
  private static final Map<String, Long> MILLISECONDS =
      Map.of("ms", 1L, "", 1000L, "s", 1000L, "m", 60_000L, "h", 3_600_000L);

  final String host;
  final int port;
  private final Map<String, String> options = new HashMap<>();

  Url(String text) {
    URI uri;
    try {
      uri = new URI(text);
    } catch (URISyntaxException quotesTheUrl) {
      throw bad("write pgkeel://host:port?option=value, and percent-encode special characters");
    }
    host = uri.getHost();
    port = uri.getPort() == -1 ? 50051 : uri.getPort();
    require("pgkeel".equals(uri.getScheme()), "it must start with pgkeel://");
    require(uri.getFragment() == null, "it has a # that is not percent-encoded");
    require(host != null, "its host or port is missing or malformed");
    require(port >= 1 && port <= 65535, "the port must be from 1 to 65535");
    require(uri.getPath().length() <= 1, "it has a path, but the service chooses the database");
    if (uri.getRawUserInfo() != null) {
      String[] login = uri.getRawUserInfo().split(":", 2);
      require(login.length == 2, "it has a user but no password; write pgkeel://:TOKEN@host");
      add("token", login[1]);
    }
    for (String pair : Objects.requireNonNullElse(uri.getRawQuery(), "").split("&")) {
      String[] parts = pair.split("=", 2);
      if (!pair.isEmpty()) add(decode(parts[0]), parts.length == 2 ? parts[1] : "");
    }
  }

  private void add(String name, String value) {
    // A piece of a badly escaped token can turn up as a name, so only a plain word is quoted.
    boolean quotable =
        NAMES.contains(name) || (name.matches("[a-zA-Z_.-]{1,24}") && !value.isEmpty());
    String option = quotable ? "the option " + name : "an option";
    require(
        !name.matches("pin|pinning"), option + " is for sessions, which this package does not use");
    if (!name.matches("settings\\..+")) {
      require(NAMES.contains(name), option + " is unknown; there are settings.NAME and " + NAMES);
      require(!value.isEmpty(), option + " has no value");
    }
    String decoded = decode(name.equals("token") ? value.replace("+", "%2B") : value);
    require(options.put(name, decoded) == null, option + " is given twice");
  }

  private static String decode(String text) {
    String decoded = URLDecoder.decode(text, StandardCharsets.UTF_8);
    require(!decoded.contains("\uFFFD"), "an option is not UTF-8");
    return Parameters.wellFormed(decoded);
  }

  /** Null if the option is not given. */
  String get(String name) {
    return options.get(name);
  }

  boolean flag(String name, boolean absent) {
    String value = options.getOrDefault(name, String.valueOf(absent));
    require(value.matches("(?i)true|false|1|0"), "the option " + name + " must be true or false");
    return value.matches("(?i)true|1");
  }

  /** Null if there is none. */
  Duration timeout() {
    if (get("timeout") == null) return null;
    var time = TIME.matcher(get("timeout"));
    var number = time.matches() ? new BigDecimal(time.group(1)) : BigDecimal.ZERO;
    require(
        number.signum() > 0,
        "the timeout must be positive, in seconds (2.5) or with a unit (250ms)");
    return Duration.ofMillis(
        (long) Math.ceil(number.doubleValue() * MILLISECONDS.get(time.group(2))));
  }

  CallOptions callOptions() {
    var call = CallOptions.newBuilder().setReadOnly(flag("read_only", false));
    call.setWaitForDatabase(flag("wait_for_database", false));
    call.setFailFast(!flag("wait_for_database", true));
    for (String name : options.keySet()) {
      if (!NAMES.contains(name)) call.putSettings(name.substring("settings.".length()), get(name));
    }
    return call.build();
  }

  static void require(boolean condition, String problem) {
    if (!condition) throw bad(problem);
  }

  static IllegalArgumentException bad(String problem) {
    return new IllegalArgumentException("Bad pgkeel URL: " + problem + ".");
  }
}
