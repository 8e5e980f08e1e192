package dev.pgkeel;

import java.math.BigDecimal;
import java.math.BigInteger;
import java.time.*;
import java.util.List;
import java.util.function.Function;

/** The PostgreSQL types that travel as text and have a class in Java. */
enum TextType {
  NUMERIC(1700, 1231, TextType::parseNumeric, BigDecimal.class, BigInteger.class),
  UUID(2950, 2951, java.util.UUID::fromString, java.util.UUID.class),
  DATE(1082, 1182, Times::parseDate, LocalDate.class),
  TIME(1083, 1183, Times::parseTime, LocalTime.class),
  TIMETZ(1266, 1270, Times::parseTimeTz, OffsetTime.class),
  TIMESTAMP(1114, 1115, Times::parseTimestamp, LocalDateTime.class),
  TIMESTAMPTZ(
      1184,
      1185,
      Times::parseTimestampTz,
      OffsetDateTime.class,
      Instant.class,
      ZonedDateTime.class),
  INTERVAL(1186, 1187, Times::parseInterval, Duration.class);

  private static final List<TextType> ALL = List.of(values());

  final int oid;
  final int arrayOid;
  private final Function<String, ?> parser;
  private final List<Class<?>> classes;

  TextType(int oid, int arrayOid, Function<String, ?> parser, Class<?>... classes) {
    this.oid = oid;
    this.arrayOid = arrayOid;
    this.parser = parser;
    this.classes = List.of(classes);
  }

  /** Null if the value is of no such type. */
  static TextType of(Object value) {
    return ALL.stream()
        .filter(type -> type.classes.contains(value.getClass()))
        .findAny()
        .orElse(null);
  }

  /** Other types stay text. So does an interval unless asked for, since few are a Duration. */
  static Object parse(String text, int oid, boolean intervals) {
    for (TextType type : ALL) {
      if ((oid == type.oid || oid == type.arrayOid) && (intervals || type != INTERVAL))
        return type.parser.apply(text);
    }
    return text;
  }

  private static BigDecimal parseNumeric(String text) {
    if (!text.matches("NaN|-?Infinity")) return new BigDecimal(text);
    throw new IllegalArgumentException("it is " + text + ", so read it as a String");
  }
}
