// One Listen stream: its channels, and the events that its caller has yet to take.
#ifndef PGKEEL_SERVER_NOTIFICATIONS_SUBSCRIPTION_H_
#define PGKEEL_SERVER_NOTIFICATIONS_SUBSCRIPTION_H_

#include <cstddef>
#include <deque>
#include <memory>
#include <optional>
#include <set>
#include <string>

#include "pgkeel/v1/listen.pb.h"
#include "server/pool/call.h"
#include "server/telemetry/shared_stats.h"

namespace pgkeel {

// An encoded ListenResponse, which all who get it share.
struct ListenEvent {
  ListenEvent(const v1::ListenResponse& response, MemoryBudget* budget);

  std::string encoded;
  bool is_gap;
  Reservation memory;
};

class Subscription {
 public:
  enum class State : std::uint8_t {
    kStarting,
    kListening,
    kInterrupted,  // it will get a gap once it is listening again
    kOver,
  };

  // `call` must last until End.
  Subscription(std::set<std::string> channels, Call& call, SharedStats& stats)
      : channels_(std::move(channels)), call_(call), stats_(stats), memory_(call.memory()) {}

  const std::set<std::string>& channels() const { return channels_; }
  State state() const { return state_; }
  const std::optional<Failure>& failure() const { return failure_; }

  // PostgreSQL is listening on all of its channels, or has stopped.
  void Activate();
  void Interrupt(const std::string& reason);
  void End(std::optional<Failure> failure);

  // Queues a notification or, without room for it, a gap.
  void Offer(const std::shared_ptr<const ListenEvent>& event);
  std::optional<std::string> Take();

 private:
  bool HasRoomFor(const ListenEvent& event) const;
  void Add(std::shared_ptr<const ListenEvent> event);
  void AddGap(v1::Gap::Cause cause, const std::string& reason);

  std::set<std::string> channels_;
  Call& call_;
  SharedStats& stats_;
  State state_ = State::kStarting;
  std::string interruption_;
  std::optional<Failure> failure_;
  std::deque<std::shared_ptr<const ListenEvent>> events_;
  std::size_t bytes_ = 0;  // of those, although they are shared
  Reservation memory_;     // for the list alone
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_NOTIFICATIONS_SUBSCRIPTION_H_
