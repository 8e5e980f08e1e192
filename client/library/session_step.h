// One step of a session on one stream: what it sends, and what its answer adds up to.
#ifndef PGKEEL_CLIENT_LIBRARY_SESSION_STEP_H_
#define PGKEEL_CLIENT_LIBRARY_SESSION_STEP_H_

#include <optional>
#include <string>
#include <vector>

#include "client/library/call.h"
#include "client/library/row_unpacker.h"
#include "pgkeel/session.h"

namespace pgkeel::inline client_library {

// It must not outlive the call or the options.
class SessionStep {
 public:
  SessionStep(Call& call, const StepOptions& options) : call_(call), options_(options) {}

  // `before` is the session's transaction. Nothing if the stream ended before the step did.
  std::optional<v1::Ready> Run(const v1::SessionRequest& request, v1::TransactionState before);

  // What the caller gets for a step that ended so.
  Expected<std::vector<v1::Result>> Conclude(const v1::Ready& ready) &&;

  // The caller's functions have been used, so the step cannot run again unseen.
  bool seen() const { return seen_; }

 private:
  // False if it is malformed.
  bool TakeChunk(v1::Result& chunk);
  void TakeCopyData(const std::string& bytes);
  void SendCopyData(v1::Outcome until_done);
  void Cancel();
  void Abandon(v1::Failure why);

  Call& call_;
  const StepOptions& options_;
  v1::Outcome if_lost_ = v1::OUTCOME_UNKNOWN;
  std::vector<v1::Result> results_;
  RowUnpacker unpacker_;
  bool mid_result_ = false;  // the last of them has more parts to come
  bool seen_ = false;
  bool cancelled_ = false;
  bool unwanted_ = false;  // a function returned false, and is not called again
  std::optional<v1::Failure> abandoned_;
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_SESSION_STEP_H_
