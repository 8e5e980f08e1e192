package dev.pgkeel;

import dev.pgkeel.v1.BatchEntry;
import dev.pgkeel.v1.BatchResponse;
import dev.pgkeel.v1.Failure;
import dev.pgkeel.v1.WriteState;
import java.util.List;

/** The results of a batch. */
public record Batch(BatchResponse response) {
  /**
   * The result of a statement, counted from 0. If the statement failed, this throws its failure.
   */
  public Rows get(int index) {
    if (buffered())
      throw new IllegalStateException("The batch is buffered, so it has no results yet.");
    BatchEntry entry = response.getEntries(index);
    if (entry.hasFailure()) throw new PgkeelException(entry.getFailure(), null);
    return new Rows(entry.getResult(), response.getInfo());
  }

  /** The failures of an independent batch, each with its statement's index. */
  public List<Failure> failures() {
    return response.getEntriesList().stream()
        .filter(BatchEntry::hasFailure)
        .map(BatchEntry::getFailure)
        .toList();
  }

  /** As {@link Rows#duplicate}. */
  public boolean duplicate() {
    return response.getInfo().getDuplicate();
  }

  /** As {@link Rows#buffered}. */
  public boolean buffered() {
    return response.getInfo().getWriteState() == WriteState.WRITE_STATE_BUFFERED;
  }
}
