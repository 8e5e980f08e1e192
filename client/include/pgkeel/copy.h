// Bulk loads and exports, in PostgreSQL's own formats and in flat memory.
#ifndef PGKEEL_COPY_H_
#define PGKEEL_COPY_H_

#include <chrono>
#include <memory>
#include <optional>
#include <string_view>

#include "pgkeel/expected.h"
#include "pgkeel/v1/copy.pb.h"

namespace pgkeel::inline client_library {

class Call;

// A running COPY FROM STDIN. Nothing is loaded unless Commit() is called, so destroying it is the
// way to give up. For one thread at a time; it may outlive its Client.
class CopyWriter {
 public:
  CopyWriter(CopyWriter&& other) noexcept;
  CopyWriter& operator=(CopyWriter&& other) noexcept;
  ~CopyWriter();

  // The next bytes, cut anywhere. Small pieces are gathered, and it waits while PostgreSQL is
  // behind. A failure may be about any earlier bytes; it ends the load, and is returned from then
  // on.
  Expected<void> Write(std::string_view bytes);

  // Succeeds only when PostgreSQL confirmed the commit.
  Expected<v1::CopyInResponse> Commit();

 private:
  friend class Client;

  explicit CopyWriter(std::unique_ptr<Call> call);

  // Sends what has gathered, unless the load has ended. False if it has.
  bool Send();
  Expected<v1::CopyInResponse> AwaitEnd();

  std::unique_ptr<Call> call_;
  v1::CopyInRequest gathered_;
  std::chrono::steady_clock::time_point last_sent_ = std::chrono::steady_clock::now();
  std::optional<Expected<v1::CopyInResponse>> end_;
};

// A running COPY TO STDOUT. The bytes are provisional until Finish() succeeds. Destroying an
// unfinished one cancels its statement. For one thread at a time; it may outlive its Client.
class CopyReader {
 public:
  CopyReader(CopyReader&& other) noexcept;
  CopyReader& operator=(CopyReader&& other) noexcept;
  ~CopyReader();

  // The next bytes, cut anywhere and valid until the next use of this reader. Empty at the end,
  // and after a failure.
  std::string_view Next();

  // Skips any bytes that are left and says how the export ended. The response has no data.
  Expected<v1::CopyOutResponse> Finish();

  // Stops the statement. Finish() then says what is known of its outcome.
  void Cancel();

 private:
  friend class Client;

  explicit CopyReader(std::unique_ptr<Call> call);

  // Waits for the next message. False once the stream has ended.
  bool Fetch();

  std::unique_ptr<Call> call_;
  v1::CopyOutResponse message_;
  bool taken_ = true;  // Next() has returned the message's data
  v1::CopyOutResponse summary_;
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_COPY_H_
