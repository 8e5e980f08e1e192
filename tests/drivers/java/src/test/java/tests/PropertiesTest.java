package tests;

import static org.junit.jupiter.api.Assertions.*;
import static tests.Rig.*;

import dev.pgkeel.*;
import java.math.BigDecimal;
import java.math.BigInteger;
import java.time.Duration;
import java.time.Instant;
import java.time.LocalDate;
import java.time.LocalDateTime;
import java.time.LocalTime;
import java.time.OffsetDateTime;
import java.time.OffsetTime;
import java.time.ZoneOffset;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HexFormat;
import java.util.List;
import java.util.Random;
import java.util.UUID;
import java.util.function.Function;
import java.util.stream.IntStream;
import java.util.stream.Stream;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.MethodSource;
import org.junit.jupiter.params.provider.ValueSource;

/** Seeded values go each way, and a direct connection says what PostgreSQL holds. */
class PropertiesTest extends SharedServer {
  private static final long DAY = 86_400_000_000L;

  /** A Java value, and SQL that makes the same value without the package's spelling of it. */
  record Sample(Object value, String sql) {}

  record Kind(String type, Class<?> java, Function<Random, Sample> draw) {
    @Override
    public String toString() {
      return type + " as " + java.getSimpleName();
    }
  }

  private static Sample literal(Object value) {
    return new Sample(value, "'" + value + "'");
  }

  /** Half are near the present, and the rest from 4713 BC to the year 294,000. */
  private static long day(Random random) {
    return random.nextBoolean()
        ? random.nextLong(-800_000, 50_000)
        : random.nextLong(-2_440_000, 106_000_000);
  }

  private static long micros(Random random) {
    long unit = List.of(1L, 1000L, 1_000_000L, 60_000_000L).get(random.nextInt(4));
    return random.nextLong(DAY) / unit * unit;
  }

  private static String length(long micros) {
    return "(interval '"
        + micros / 1_000_000
        + " seconds' + interval '"
        + micros % 1_000_000
        + " microseconds')";
  }

  private static Sample timestamp(
      Random random, Function<LocalDateTime, Object> as, String suffix) {
    long day = day(random);
    long micros = micros(random);
    var value = LocalDate.ofEpochDay(day).atStartOfDay().plusNanos(micros * 1000);
    return new Sample(
        as.apply(value), "(date 'epoch' + " + day + " + " + length(micros) + ")" + suffix);
  }

  private static Sample text(Random random) {
    int limit = List.of(128, 0x800, 0x110000).get(random.nextInt(3));
    int[] points =
        random.ints(random.nextInt(12), 1, limit).filter(c -> c < 0xD800 || c > 0xDFFF).toArray();
    var sql = new StringBuilder("''");
    for (int point : points) sql.append(" || chr(").append(point).append(")");
    return new Sample(new String(points, 0, points.length), sql.toString());
  }

  static Stream<Kind> kinds() {
    String utc = " AT TIME ZONE 'UTC'";
    return Stream.of(
        new Kind("bool", Boolean.class, r -> literal(r.nextBoolean())),
        new Kind("int2", Short.class, r -> literal((short) r.nextInt())),
        new Kind("int4", Integer.class, r -> literal(r.nextInt())),
        new Kind("int8", Long.class, r -> literal(r.nextLong() >> r.nextInt(16))),
        new Kind("float4", Float.class, r -> literal(Float.intBitsToFloat(r.nextInt()))),
        new Kind("float8", Double.class, r -> literal(Double.longBitsToDouble(r.nextLong()))),
        new Kind("numeric", BigInteger.class, r -> literal(new BigInteger(200, r).negate())),
        new Kind(
            "numeric",
            BigDecimal.class,
            r -> {
              var number = new BigDecimal(new BigInteger(r.nextInt(200), r), r.nextInt(80));
              return new Sample(number, number.toPlainString());
            }),
        new Kind("text", String.class, PropertiesTest::text),
        new Kind(
            "bytea",
            byte[].class,
            r -> {
              byte[] bytes = new byte[r.nextInt(20)];
              r.nextBytes(bytes);
              return new Sample(bytes, "decode('" + HexFormat.of().formatHex(bytes) + "', 'hex')");
            }),
        new Kind("uuid", UUID.class, r -> literal(new UUID(r.nextLong(), r.nextLong()))),
        new Kind("date", LocalDate.class, r -> timestamp(r, LocalDateTime::toLocalDate, "")),
        new Kind("time", LocalTime.class, r -> timestamp(r, LocalDateTime::toLocalTime, "")),
        new Kind("timestamp", LocalDateTime.class, r -> timestamp(r, t -> t, "")),
        new Kind(
            "timestamptz", Instant.class, r -> timestamp(r, t -> t.toInstant(ZoneOffset.UTC), utc)),
        new Kind(
            "timestamptz",
            OffsetDateTime.class,
            r -> timestamp(r, t -> t.atOffset(ZoneOffset.UTC), utc)),
        new Kind(
            "timetz",
            OffsetTime.class,
            r -> {
              int unit = List.of(1, 60, 3600).get(r.nextInt(3));
              int offset =
                  r.nextInt(-15, 16) * unit + (r.nextBoolean() ? 0 : r.nextInt(-3000, 3000));
              var time =
                  LocalTime.ofNanoOfDay(micros(r) * 1000)
                      .atOffset(ZoneOffset.ofTotalSeconds(offset));
              return literal(time);
            }),
        new Kind(
            "interval",
            Duration.class,
            r -> {
              long micros = r.nextLong() >> r.nextInt(14, 60);
              return new Sample(
                  Duration.ofSeconds(micros / 1_000_000, micros % 1_000_000 * 1000),
                  length(micros));
            }));
  }

  @ParameterizedTest
  @MethodSource("kinds")
  void valuesAndArraysOfThemRoundTrip(Kind kind) {
    var random = new Random(27);
    var samples =
        new ArrayList<>(Stream.generate(() -> kind.draw.apply(random)).limit(300).toList());
    samples.add(new Sample(null, "NULL"));
    String table = table("id serial, truth " + kind.type + ", sent " + kind.type);
    var rows = samples.stream().map(sample -> "((" + sample.sql + ")::" + kind.type + ")").toList();
    judge("INSERT INTO " + table + " (truth) VALUES " + String.join(", ", rows));
    Object[] values = samples.stream().map(Sample::value).toArray();

    String update = "UPDATE " + table + " SET sent = $1 WHERE id = $2";
    db.batch(
        IntStream.range(0, values.length)
            .mapToObj(i -> Database.statement(update, values[i], i + 1))
            .toList());
    assertNull(
        judge(
            "SELECT truth || ' came as ' || sent FROM (SELECT truth::text, sent::text FROM "
                + table
                + ") t WHERE truth <> sent"));
    assertEquals(1, count(table + " WHERE sent IS NULL"));

    var read = db.query("SELECT truth FROM " + table + " ORDER BY id").list();
    assertArrayEquals(values, read.stream().map(row -> row.get("truth", kind.java)).toArray());

    String all = "(SELECT array_agg(truth ORDER BY id) FROM " + table + ")";
    assertArrayEquals(
        values, db.query("SELECT " + all + " AS a").one().getList("a", kind.java).toArray());
    String arrays = table("sent " + kind.type + "[]");
    db.query("INSERT INTO " + arrays + " VALUES ($1)", Arrays.asList(values));
    assertEquals(1, count(arrays + " WHERE sent::text = " + all + "::text"));
  }

  @ParameterizedTest
  @ValueSource(
      strings = {"Europe/Amsterdam", "Africa/Monrovia", "Asia/Kathmandu", "America/St_Johns"})
  void anInstantSurvivesAnyZoneAndOffset(String zone) {
    var random = new Random(zone.hashCode());
    var zoned = db.withSetting("TimeZone", zone);
    var sent =
        Stream.generate(
                () ->
                    Instant.ofEpochSecond(
                            random.nextLong(-90_000_000_000L, 90_000_000_000L) >> random.nextInt(8))
                        .atOffset(ZoneOffset.ofTotalSeconds(random.nextInt(-64_800, 64_801))))
            .limit(300)
            .toList();
    String table = table("id serial, at timestamptz");
    zoned.query("INSERT INTO " + table + " (at) SELECT unnest($1)", sent);

    var seconds = sent.stream().map(OffsetDateTime::toEpochSecond).toList();
    assertEquals(
        seconds.toString(),
        judge("SELECT jsonb_agg(extract(epoch FROM at)::int8 ORDER BY id) FROM " + table));
    var read = zoned.query("SELECT at FROM " + table + " ORDER BY id").list();
    assertEquals(
        seconds,
        read.stream().map(row -> row.get(0, OffsetDateTime.class).toEpochSecond()).toList());
  }
}
