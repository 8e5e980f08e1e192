package dev.pgkeel;

import dev.pgkeel.v1.Column;
import dev.pgkeel.v1.Result;
import dev.pgkeel.v1.StreamQueryResponse;
import java.util.Collections;
import java.util.Iterator;
import java.util.List;
import java.util.Spliterators;
import java.util.function.Consumer;
import java.util.stream.Stream;
import java.util.stream.StreamSupport;

/** The rows of a StreamQuery. */
final class RowStream extends Spliterators.AbstractSpliterator<Row> {
  private final Call<?, StreamQueryResponse> call;
  private List<Column> columns = List.of();
  private Iterator<dev.pgkeel.v1.Row> rows = Collections.emptyIterator();

  private RowStream(Call<?, StreamQueryResponse> call) {
    super(Long.MAX_VALUE, ORDERED | NONNULL);
    this.call = call;
  }

  static Stream<Row> of(Call<?, StreamQueryResponse> call) {
    return StreamSupport.stream(new RowStream(call), false).onClose(call::cancel);
  }

  @Override
  public boolean tryAdvance(Consumer<? super Row> reader) {
    try {
      while (!rows.hasNext()) {
        if (call.endedWell()) return false;
        Result chunk = call.next().getChunk();
        if (columns.isEmpty()) columns = chunk.getColumnsList();
        rows = chunk.getRowsList().iterator();
      }
      reader.accept(new Row(columns, rows.next().getValuesList()));
      return true;
    } catch (RuntimeException abandoned) {
      call.cancel();
      throw abandoned;
    }
  }
}
