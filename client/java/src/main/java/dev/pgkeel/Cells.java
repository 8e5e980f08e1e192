package dev.pgkeel;

import dev.pgkeel.v1.Value;
import java.lang.invoke.MethodType;
import java.math.BigDecimal;
import java.math.BigInteger;
import java.time.Duration;
import java.time.Instant;
import java.time.OffsetDateTime;
import java.util.List;
import java.util.Map;
import java.util.function.Function;

/** Turns a Value into the Java class that the caller asks for, if that holds it exactly. */
final class Cells {
  private static final List<Integer> FLOAT4_OIDS = List.of(700, 1021);
  private static final Map<Class<?>, Function<BigDecimal, ?>> NUMBERS =
      Map.of(
          Short.class, BigDecimal::shortValueExact,
          Integer.class, BigDecimal::intValueExact,
          Long.class, BigDecimal::longValueExact,
          BigInteger.class, BigDecimal::toBigIntegerExact,
          BigDecimal.class, number -> number);

  private Cells() {}

  @SuppressWarnings("unchecked") // T is the wrapper of a primitive class
  static <T> T read(Value value, int oid, Class<T> wanted) {
    var type =
        wanted.isPrimitive()
            ? (Class<T>) MethodType.methodType(wanted).wrap().returnType()
            : wanted;
    if (type == Value.class) return type.cast(value);
    if (value.hasNullValue() && wanted.isPrimitive())
      throw new IllegalArgumentException("it is NULL");
    if (value.hasTextValue() && type == String.class) return type.cast(value.getTextValue());
    Object cell = convert(natural(value, oid, type), type);
    if (cell == null || type.isInstance(cell)) return type.cast(cell);
    throw new IllegalArgumentException("its class is " + cell.getClass().getSimpleName());
  }

  static <T> List<T> readList(Value value, int oid, Class<T> element) {
    if (value.hasNullValue()) return null;
    if (!value.hasArrayValue()) throw new IllegalArgumentException("it is no array");
    if (value.getArrayValue().getLowerBoundsCount() > 0) {
      throw new IllegalArgumentException("the array does not start at 1, so read it as a Value");
    }
    return value.getArrayValue().getElementsList().stream()
        .map(each -> read(each, oid, element))
        .toList();
  }

  private static Object natural(Value value, int oid, Class<?> type) {
    return switch (value.getKindCase()) {
      case NULL_VALUE -> null;
      case BOOL_VALUE -> value.getBoolValue();
      case INT_VALUE -> value.getIntValue();
      case BYTES_VALUE -> value.getBytesValue().toByteArray();
      case ARRAY_VALUE -> readList(value, oid, Object.class);
      // A float4 comes as the double nearest to its text. A cast would round it a second time.
      case DOUBLE_VALUE ->
          FLOAT4_OIDS.contains(oid)
              ? (Object) Float.valueOf(Double.toString(value.getDoubleValue()))
              : (Object) value.getDoubleValue();
      case TEXT_VALUE -> TextType.parse(value.getTextValue(), oid, type == Duration.class);
      case KIND_NOT_SET ->
          throw new IllegalArgumentException("its kind is newer than this package");
    };
  }

  private static Object convert(Object cell, Class<?> type) {
    var exactly = NUMBERS.get(type);
    if (exactly != null && cell instanceof Long whole)
      return exactly.apply(BigDecimal.valueOf(whole));
    if (exactly != null && cell instanceof BigDecimal number) return exactly.apply(number);
    if (type == Double.class && cell instanceof Float single) return single.doubleValue();
    if (type == Instant.class && cell instanceof OffsetDateTime time) {
      if (time.equals(OffsetDateTime.MAX)) return Instant.MAX;
      return time.equals(OffsetDateTime.MIN) ? Instant.MIN : time.toInstant();
    }
    return cell;
  }
}
