package dev.pgkeel;

import com.google.protobuf.ByteString;
import com.google.protobuf.NullValue;
import dev.pgkeel.v1.Statement;
import dev.pgkeel.v1.Value;
import java.lang.reflect.Array;
import java.nio.charset.StandardCharsets;
import java.time.DateTimeException;
import java.time.Duration;
import java.time.temporal.TemporalAccessor;
import java.util.Collection;
import java.util.EnumSet;
import java.util.Set;

/** Turns Java's values into a statement's parameters, exactly or not at all. */
final class Parameters {
  private Parameters() {}

  static Statement bind(String sql, Object[] params) {
    if (params == null || params.getClass() != Object[].class) {
      throw new IllegalArgumentException(
          "Java takes a lone null or array for the list of parameters. Cast it to Object.");
    }
    var statement = Statement.newBuilder().setSql(wellFormed(sql));
    for (Object param : params) {
      try {
        Set<TextType> types = EnumSet.noneOf(TextType.class);
        Value value = encode(param, types, 0);
        if (types.size() > 1) throw new IllegalArgumentException("the array mixes " + types);
        // Untyped, a number would be compared as text, and a timestamp would drop an offset.
        int oid =
            types.stream()
                .mapToInt(type -> value.hasArrayValue() ? type.arrayOid : type.oid)
                .findAny()
                .orElse(0);
        statement.addParams(value).addParamTypes(oid);
      } catch (IllegalArgumentException | ArithmeticException | DateTimeException inexact) {
        throw new IllegalArgumentException(
            "Cannot send $" + (statement.getParamsCount() + 1) + ": " + inexact.getMessage(),
            inexact);
      }
    }
    return statement.build();
  }

  /** Adds to {@code types} those that it meets. */
  private static Value encode(Object param, Set<TextType> types, int depth) {
    var value = Value.newBuilder();
    if (param == null) return value.setNullValue(NullValue.NULL_VALUE).build();
    if (param instanceof Value ready) return ready;
    if (param instanceof String text) return value.setTextValue(wellFormed(text)).build();
    if (param instanceof Boolean truth) return value.setBoolValue(truth).build();
    if (param instanceof byte[] bytes)
      return value.setBytesValue(ByteString.copyFrom(bytes)).build();
    if (param instanceof Long
        || param instanceof Integer
        || param instanceof Short
        || param instanceof Byte) {
      return value.setIntValue(((Number) param).longValue()).build();
    }
    if (param instanceof Double || param instanceof Float) {
      return value.setDoubleValue(((Number) param).doubleValue()).build();
    }
    if (param instanceof Collection<?> elements) return encode(elements.toArray(), types, depth);
    if (param.getClass().isArray()) {
      if (depth == 6) throw new IllegalArgumentException("an array has at most six dimensions");
      var array = value.getArrayValueBuilder();
      for (int i = 0; i < Array.getLength(param); i++)
        array.addElements(encode(Array.get(param, i), types, depth + 1));
      return value.build();
    }
    TextType type = TextType.of(param);
    if (type == null)
      throw new IllegalArgumentException(
          param.getClass().getName() + " has no PostgreSQL type; pass its text");
    types.add(type);
    if (param instanceof TemporalAccessor time)
      return value.setTextValue(Times.format(time)).build();
    return value
        .setTextValue(param instanceof Duration length ? Times.format(length) : param.toString())
        .build();
  }

  /** Protobuf would send a question mark in place of half a surrogate pair. */
  static String wellFormed(String text) {
    if (StandardCharsets.UTF_8.newEncoder().canEncode(text)) return text;
    throw new IllegalArgumentException(
        "The text has half of a surrogate pair, which UTF-8 cannot hold.");
  }
}
