package dev.pgkeel;

import dev.pgkeel.v1.Column;
import dev.pgkeel.v1.Value;
import java.time.DateTimeException;
import java.util.List;
import java.util.function.BiFunction;
import java.util.stream.IntStream;

/** One row. A value is read exactly, or refused with an IllegalArgumentException. NULL is null. */
public final class Row {
  private final List<Column> columns;
  private final List<Value> values;

  Row(List<Column> columns, List<Value> values) {
    this.columns = columns;
    this.values = values;
  }

  /** With {@code Object.class}, the column's type chooses the class. */
  public <T> T get(String column, Class<T> type) {
    return get(indexOf(column), type);
  }

  /** Columns count from 0. */
  public <T> T get(int column, Class<T> type) {
    return read(column, type, (value, oid) -> Cells.read(value, oid, type));
  }

  /** Reads an array of one dimension. */
  public <T> List<T> getList(String column, Class<T> element) {
    return read(indexOf(column), element, (value, oid) -> Cells.readList(value, oid, element));
  }

  private <T> T read(int index, Class<?> type, BiFunction<Value, Integer, T> reader) {
    Column column = columns.get(index);
    try {
      return reader.apply(values.get(index), column.getTypeOid());
    } catch (IllegalArgumentException | ArithmeticException | DateTimeException inexact) {
      String text = "Cannot read the column %s (%s) as %s: %s";
      throw new IllegalArgumentException(
          text.formatted(
              column.getName(), column.getTypeName(), type.getSimpleName(), inexact.getMessage()),
          inexact);
    }
  }

  private int indexOf(String name) {
    int[] found =
        IntStream.range(0, columns.size())
            .filter(i -> columns.get(i).getName().equals(name))
            .toArray();
    if (found.length == 1) return found[0];
    var names = columns.stream().map(Column::getName).toList();
    throw new IllegalArgumentException(
        found.length + " columns of " + names + " are named " + name + ".");
  }
}
