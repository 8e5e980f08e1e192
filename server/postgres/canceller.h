// The cancel requests of one connection: one at a time, and repeated while they are wanted.
#ifndef PGKEEL_SERVER_POSTGRES_CANCELLER_H_
#define PGKEEL_SERVER_POSTGRES_CANCELLER_H_

#include <algorithm>
#include <functional>
#include <memory>
#include <optional>
#include <utility>

#include "server/postgres/libpq/cancel_request.h"

namespace pgkeel {

class Canceller {
 public:
  // `changed` runs whenever a request ends.
  Canceller(Loop& loop, pg_conn* connection, std::function<void()> changed)
      : loop_(loop), connection_(connection), changed_(std::move(changed)) {}

  void Want(TimePoint now) { wanted_since_ = std::min(wanted_since_, now); }
  // Sends a request, unless the last is too recent or did not get through. Returns when to call
  // again.
  TimePoint Send(TimePoint now);

  // These hold until Forget.
  std::optional<CancelRequest::State> state() const;  // of the last request
  TimePoint wanted_since() const { return wanted_since_; }
  bool ever_delivered() const { return sent_ > 1 || state() == CancelRequest::State::kDelivered; }
  void Forget();

 private:
  Loop& loop_;
  pg_conn* connection_;
  std::function<void()> changed_;
  std::unique_ptr<CancelRequest> last_;
  int sent_ = 0;
  TimePoint wanted_since_ = kNever;
  TimePoint next_ = kLongAgo;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_CANCELLER_H_
