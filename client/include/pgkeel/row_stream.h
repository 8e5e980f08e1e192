// The rows of a streamed result, read as they arrive.
#ifndef PGKEEL_ROW_STREAM_H_
#define PGKEEL_ROW_STREAM_H_

#include <chrono>
#include <cstddef>
#include <functional>
#include <iterator>
#include <memory>
#include <vector>

#include "pgkeel/expected.h"
#include "pgkeel/v1/query.pb.h"

namespace pgkeel::inline client_library {

class Call;
class RowUnpacker;

// Told the time so far after each silent second, on the thread that is waiting for rows.
using ProgressCallback = std::function<void(std::chrono::nanoseconds elapsed)>;

// Holds one chunk of rows at a time. The rows are provisional until Finish() succeeds: a failure
// ends the iteration just as the last row does. Destroying an unfinished stream cancels its
// statement. For one thread at a time; it may outlive its Client.
class RowStream {
 public:
  class Iterator {
   public:
    using value_type = v1::Row;
    using difference_type = std::ptrdiff_t;

    explicit Iterator(RowStream& stream) : stream_(&stream), row_(stream.Next()) {}

    const v1::Row& operator*() const { return *row_; }
    const v1::Row* operator->() const { return row_; }
    Iterator& operator++() {
      row_ = stream_->Next();
      return *this;
    }
    void operator++(int) { ++*this; }
    bool operator==(std::default_sentinel_t /*end*/) const { return row_ == nullptr; }

   private:
    RowStream* stream_;
    const v1::Row* row_;
  };

  RowStream(RowStream&& other) noexcept;
  RowStream& operator=(RowStream&& other) noexcept;
  ~RowStream();

  const std::vector<v1::Column>& columns() const { return columns_; }

  // The next row, valid until the next use of this stream; null when there are no more.
  const v1::Row* Next();

  Iterator begin() { return Iterator(*this); }
  static std::default_sentinel_t end() { return {}; }

  // Skips any rows that are left and says how the statement ended. The response has the columns,
  // tag, count and notices, and no rows.
  Expected<v1::QueryResponse> Finish();

  // Stops the statement. Finish() then says what is known of its outcome.
  void Cancel();

 private:
  friend class Client;

  RowStream(std::unique_ptr<Call> call, ProgressCallback on_progress);

  // Waits for the next chunk. False once the stream has ended.
  bool Fetch();

  std::unique_ptr<Call> call_;
  ProgressCallback on_progress_;
  std::vector<v1::Column> columns_;
  v1::StreamQueryResponse message_;
  int next_row_ = 0;
  std::unique_ptr<RowUnpacker> unpacker_;
  v1::QueryResponse summary_;
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_ROW_STREAM_H_
