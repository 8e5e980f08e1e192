package dev.pgkeel;

import java.time.*;
import java.time.format.DateTimeFormatter;
import java.time.format.DateTimeFormatterBuilder;
import java.time.format.ResolverStyle;
import java.time.format.SignStyle;
import java.time.temporal.ChronoField;
import java.time.temporal.TemporalAccessor;
import java.time.temporal.TemporalQuery;
import java.util.Locale;
import java.util.Map;
import java.util.Set;

/** PostgreSQL's text for dates and times. A class's MAX and MIN stand for the infinities. */
final class Times {
  private static final Set<Object> LAST =
      Set.of(LocalDate.MAX, LocalDateTime.MAX, OffsetDateTime.MAX, Instant.MAX);
  private static final Set<Object> FIRST =
      Set.of(LocalDate.MIN, LocalDateTime.MIN, OffsetDateTime.MIN, Instant.MIN);
  private static final DateTimeFormatter CLOCK =
      new DateTimeFormatterBuilder()
          .append(DateTimeFormatter.ISO_LOCAL_TIME)
          .optionalStart()
          .appendOffset("+HH:mm:ss", "Z")
          .toFormatter(Locale.ROOT)
          .withResolverStyle(ResolverStyle.STRICT);
  private static final DateTimeFormatter CALENDAR =
      new DateTimeFormatterBuilder()
          .appendValue(ChronoField.YEAR_OF_ERA, 4, 10, SignStyle.NOT_NEGATIVE)
          .appendPattern("-MM-dd[ ")
          .append(CLOCK)
          .optionalEnd()
          .appendText(ChronoField.ERA, Map.of(0L, " BC", 1L, ""))
          .toFormatter(Locale.ROOT)
          .withResolverStyle(ResolverStyle.STRICT);

  private Times() {}

  static LocalDate parseDate(String text) {
    return parse(text, LocalDate::from, LocalDate.MIN, LocalDate.MAX);
  }

  static LocalDateTime parseTimestamp(String text) {
    return parse(text, LocalDateTime::from, LocalDateTime.MIN, LocalDateTime.MAX);
  }

  static OffsetDateTime parseTimestampTz(String text) {
    return parse(text, OffsetDateTime::from, OffsetDateTime.MIN, OffsetDateTime.MAX);
  }

  static LocalTime parseTime(String text) {
    return CLOCK.parse(text, LocalTime::from);
  }

  static OffsetTime parseTimeTz(String text) {
    return CLOCK.parse(text, OffsetTime::from);
  }

  static Duration parseInterval(String text) {
    String iso = text.replaceFirst("^(-?)(\\d+):(\\d+):([\\d.]+)$", "$1PT$2H$3M$4S");
    if (!iso.equals(text)) return Duration.parse(iso);
    throw new IllegalArgumentException(
        "days and months have no fixed length, so read it as a String");
  }

  private static <T> T parse(String text, TemporalQuery<T> query, T first, T last) {
    if (text.equals("infinity")) return last;
    return text.equals("-infinity") ? first : CALENDAR.parse(text, query);
  }

  static String format(Duration length) {
    Duration size = length.abs();
    requireMicroseconds(size.getNano());
    return String.format(
        Locale.ROOT,
        "%s%d:%02d:%02d.%06d",
        length.isNegative() ? "-" : "",
        size.toHours(),
        size.toMinutesPart(),
        size.toSecondsPart(),
        size.getNano() / 1000);
  }

  static String format(TemporalAccessor time) {
    if (LAST.contains(time)) return "infinity";
    if (FIRST.contains(time)) return "-infinity";
    if (!(time instanceof LocalDate)) requireMicroseconds(time.get(ChronoField.NANO_OF_SECOND));
    // PostgreSQL keeps only the instant, and takes fewer offsets than Java has.
    if (time.isSupported(ChronoField.INSTANT_SECONDS))
      return CALENDAR.format(Instant.from(time).atOffset(ZoneOffset.UTC));
    return (time.isSupported(ChronoField.YEAR) ? CALENDAR : CLOCK).format(time);
  }

  private static void requireMicroseconds(int nanoseconds) {
    if (nanoseconds % 1000 == 0) return;
    throw new IllegalArgumentException(
        "PostgreSQL would round its nanoseconds; use truncatedTo(ChronoUnit.MICROS)");
  }
}
