// The stream under a Session: opened again while the session holds nothing, and never otherwise.
#ifndef PGKEEL_CLIENT_LIBRARY_SESSION_STREAM_H_
#define PGKEEL_CLIENT_LIBRARY_SESSION_STREAM_H_

#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "client/library/call.h"
#include "pgkeel/options.h"
#include "pgkeel/session.h"

namespace pgkeel::inline client_library {

class SessionStream {
 public:
  using Results = Expected<std::vector<v1::Result>>;

  SessionStream(std::shared_ptr<Channel> channel, CallOptions options)
      : channel_(std::move(channel)), options_(std::move(options)) {}

  // Runs a step, and repeats it when that can be neither seen nor harmful.
  Results Run(v1::SessionRequest request, const StepOptions& options);
  void Close();

  bool open() const { return !end_.has_value(); }
  bool pinned() const { return pinned_; }
  bool carried() const { return carried_; }
  v1::TransactionState transaction() const { return transaction_; }

 private:
  // `seen` is set once the caller's functions have been used.
  Results RunOnce(v1::SessionRequest& request, const StepOptions& options,
                  std::optional<std::chrono::nanoseconds> timeout, bool& seen);
  // The stream has ended. Returns why, and ends the session unless it may be opened again.
  v1::Failure TakeEnd();
  // Returns `why` as the caller is to see it.
  v1::Failure End(v1::Failure why);
  bool Holds() const { return pinned_ || carried_ || transaction_ != v1::TRANSACTION_STATE_NONE; }

  const std::shared_ptr<Channel> channel_;
  const CallOptions options_;
  std::unique_ptr<Call> call_;  // null until the next step opens one
  bool accepted_ = false;       // the service has answered a step on this call
  bool pinned_ = false;
  bool carried_ = false;
  v1::TransactionState transaction_ = v1::TRANSACTION_STATE_NONE;
  // The last step failed while the session held something, and may have lost it.
  bool in_doubt_ = false;
  std::optional<v1::Failure> end_;
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_SESSION_STREAM_H_
