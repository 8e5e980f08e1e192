package dev.pgkeel;

import dev.pgkeel.v1.CallInfo;
import dev.pgkeel.v1.Result;
import dev.pgkeel.v1.WriteState;
import java.util.Iterator;
import java.util.List;

/** What a statement produced. */
public final class Rows implements Iterable<Row> {
  private final Result result;
  private final CallInfo info;

  Rows(Result result, CallInfo info) {
    this.result = result;
    this.info = info;
  }

  /** Reads a result that came from a stub. */
  public static Rows of(Result result) {
    if (result.getPackedCount() > 0) throw new IllegalArgumentException("The rows are packed.");
    return new Rows(result, CallInfo.getDefaultInstance());
  }

  /** The message itself, with the columns, the command tag and the notices. */
  public Result result() {
    if (buffered())
      throw new IllegalStateException("The write is buffered, so it has no result yet.");
    return result;
  }

  public List<Row> list() {
    return result().getRowsList().stream()
        .map(row -> new Row(result.getColumnsList(), row.getValuesList()))
        .toList();
  }

  /** The row, where there must be exactly one. */
  public Row one() {
    int count = result().getRowsCount();
    if (count != 1) throw new IllegalStateException("There are " + count + " rows, not one.");
    return list().get(0);
  }

  @Override
  public Iterator<Row> iterator() {
    return list().iterator();
  }

  /** The number of rows that were written or selected. */
  public long affected() {
    return result().getRowsAffected();
  }

  /** The key had been committed before, and this is that call's answer. */
  public boolean duplicate() {
    return info.getDuplicate();
  }

  /** The write is on pgkeel's disk, and not yet in the database. */
  public boolean buffered() {
    return info.getWriteState() == WriteState.WRITE_STATE_BUFFERED;
  }
}
