package tests;

import static org.junit.jupiter.api.Assertions.*;
import static tests.Rig.*;

import dev.pgkeel.*;
import dev.pgkeel.v1.Value;
import java.math.BigDecimal;
import java.time.Duration;
import java.time.Instant;
import java.time.LocalDate;
import java.time.LocalDateTime;
import java.time.LocalTime;
import java.time.OffsetDateTime;
import java.time.ZoneId;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.CsvSource;

class ValuesTest extends SharedServer {
  private <T> T read(String sql, Class<T> type, Object... params) {
    return db.query("SELECT " + sql, params).one().get(0, type);
  }

  @ParameterizedTest
  @CsvSource(
      delimiter = '|',
      quoteCharacter = '`',
      textBlock =
          """
      json | {"a":  1e400, "a": 2}
      jsonb | {"n": 9007199254740993}
      xml | <a>b</a>
      numeric | NaN
      numeric | -Infinity
      interval | -1 years +2 days -03:04:05.000006
      time | 24:00:00
      inet | 192.168.0.1/24
      cidr | 2001:db8::/32
      macaddr | 08:00:2b:01:02:03
      varbit | 10101
      char(3) | `a  `
      point | (1.5,-2)
      box | (3,4),(1,2)
      tsvector | 'a':1 'b':2
      int8range | [1,9007199254740993)
      int4multirange | {[1,3),[5,7)}
      pg_lsn | 16/B374D848
      regclass | pg_class
      """)
  void otherTypesRoundTripAsTheirText(String type, String text) {
    String table = table("v " + type);
    db.query("INSERT INTO " + table + " VALUES ($1)", text);
    assertEquals(text, judge("SELECT v FROM " + table));
    Row row = db.query("SELECT v, ARRAY[v, NULL] AS a FROM " + table).one();
    assertEquals(text, row.get("v", String.class));
    assertEquals(Arrays.asList(text, null), row.getList("a", String.class));
  }

  @Test
  void moneyRoundTripsInTheDatabasesLocale() {
    String text = judge("SELECT 1234.56::money");
    assertEquals(text, read("$1::money", Object.class, text));
  }

  @Test
  void typesOfTheUserRoundTrip() {
    judge(
        "CREATE TYPE mood AS ENUM ('calm'); CREATE TYPE pair AS (a int, b text); CREATE DOMAIN day AS date");
    assertEquals("calm", read("$1::mood", Object.class, "calm"));
    assertEquals("(1,\"a b\")", read("$1::pair", Object.class, "(1,\"a b\")"));
    assertEquals(LocalDate.EPOCH, read("$1::day", Object.class, LocalDate.EPOCH));
  }

  @Test
  void theEdgesOfEachTypeRoundTrip() {
    for (Object edge : List.of(Long.MIN_VALUE, Long.MAX_VALUE))
      assertEquals(edge, read("$1::int8", Object.class, edge));
    for (double edge :
        new double[] {Double.NaN, -0.0, Double.MIN_VALUE, Double.MAX_VALUE, 1 / 0.0}) {
      assertEquals(edge, read("$1::float8", double.class, edge));
    }
    // Read through a double, the last would become its neighbour.
    for (float edge :
        new float[] {Float.NaN, -0f, Float.MIN_VALUE, Float.MAX_VALUE, -1 / 0f, 7.038531e-26f}) {
      assertEquals(edge, read("$1::float4", float.class, edge));
    }
    assertEquals(4294967295L, read("$1::oid", long.class, 4294967295L));
    assertEquals("1000", read("$1", String.class, new BigDecimal("1E+3")));
  }

  @Test
  void maxAndMinAreTheInfinities() {
    for (Object last : List.of(LocalDate.MAX, LocalDateTime.MAX, OffsetDateTime.MAX, Instant.MAX)) {
      assertEquals("infinity", read("$1::text", String.class, last));
      assertEquals(last, read("$1", last.getClass(), last));
    }
    for (Object first :
        List.of(LocalDate.MIN, LocalDateTime.MIN, OffsetDateTime.MIN, Instant.MIN)) {
      assertEquals("-infinity", read("$1::text", String.class, first));
      assertEquals(first, read("$1", first.getClass(), first));
    }
  }

  @Test
  void aParameterKeepsItsMeaningWhereTheSqlGivesNoType() {
    assertTrue(read("$1 < $2", boolean.class, new BigDecimal(9), new BigDecimal(10)));
    assertTrue(read("$1 < $2 AND $3 > 0", boolean.class, 9, 10, BigDecimal.ONE));
    assertEquals(new BigDecimal("15.0"), read("10 * $1", Object.class, new BigDecimal("1.5")));
    var noon = LocalDate.EPOCH.atTime(12, 0);
    assertEquals(
        noon.minusHours(1),
        read("$1::timestamp", Object.class, noon.atZone(ZoneId.of("Europe/Paris"))));
  }

  @Test
  void arraysKeepTheirShape() {
    assertEquals(
        List.of(List.of(1L, 2L), List.of(3L, 4L)),
        read("$1::int[]", Object.class, (Object) new int[][] {{1, 2}, {3, 4}}));
    assertEquals(List.of(), read("$1::date[]", List.class, List.of()));
    refused("does not start at 1", () -> read("'[0:1]={5,6}'::int[]", List.class));
    Value shifted = read("'[0:1]={5,6}'::int[]", Value.class);
    assertEquals("[0:1]={5,6}", read("$1::int[]::text", String.class, shifted));
    fails(
        "INVALID_REQUEST",
        "NOT_EXECUTED",
        () -> read("$1::int[]", List.class, List.of(List.of(1), List.of(2, 3))));
  }

  @Test
  void aValueThatDoesNotFitIsRefused() {
    refused("column n (int8) as int", () -> read("2147483648 AS n", int.class));
    refused("as Long", () -> read("1.5", Long.class));
    refused("its class is Long", () -> read("9007199254740993", Double.class));
    refused("its class is Double", () -> read("0.1::float8", Float.class));
    refused("it is NULL", () -> read("NULL::int", int.class));
    refused("it is NaN", () -> read("'NaN'::numeric", BigDecimal.class));
    refused("24:00:00", () -> read("time '24:00'", LocalTime.class));
    refused("no fixed length", () -> read("interval '1 day'", Duration.class));
    refused("its class is LocalDateTime", () -> read("localtimestamp", Instant.class));
    refused("its class is OffsetDateTime", () -> read("now()", LocalDateTime.class));
    Row german = db.withSetting("DateStyle", "German").query("SELECT date '2025-04-03'").one();
    refused("03.04.2025", () -> german.get(0, LocalDate.class));
  }

  @Test
  void aParameterThatWouldChangeIsRefused() {
    for (Object fine :
        List.of(Instant.ofEpochSecond(0, 1), LocalTime.MAX, Duration.ofNanos(-1500))) {
      refused("$2: PostgreSQL would round", () -> db.query("SELECT $1, $2", 1, fine));
    }
    refused("surrogate", () -> db.query("SELECT $1", "\ud800"));
    refused("surrogate", () -> db.query("SELECT '\ud800'"));
    refused("java.util.Date", () -> db.query("SELECT $1", new java.util.Date()));
    refused("mixes", () -> db.query("SELECT $1", List.of(LocalDate.EPOCH, Instant.EPOCH)));
    refused("Cast it to Object", () -> db.query("SELECT $1", (Object[]) new String[] {"a"}));
    refused("Cast it to Object", () -> db.query("SELECT $1", (Object[]) null));
    var endless = new ArrayList<Object>();
    endless.add(endless);
    refused("six dimensions", () -> db.query("SELECT $1", endless));
  }

  @Test
  void aNameMustFitExactlyOneColumn() {
    Row row = db.query("SELECT 1 AS a, 2 AS a").one();
    refused("2 columns", () -> row.get("a", int.class));
    refused("0 columns of [a, a]", () -> row.get("b", int.class));
    assertEquals(2, row.get(1, int.class));
  }
}
