// One Listen stream: its channels, and its place in the log of each.
#ifndef PGKEEL_SERVER_NOTIFICATIONS_SUBSCRIPTION_H_
#define PGKEEL_SERVER_NOTIFICATIONS_SUBSCRIPTION_H_

#include <cstddef>
#include <cstdint>
#include <deque>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "pgkeel/v1/listen.pb.h"
#include "server/context/call.h"
#include "server/notifications/channel_log.h"
#include "server/telemetry/shared_stats.h"

namespace pgkeel {

// A backlog up to this is never taken for a sign of a slow reader.
inline constexpr std::size_t kSmallBacklogBytes = std::size_t{1} << 20;

class Subscription {
 public:
  enum class State : std::uint8_t {
    kStarting,
    kListening,
    kInterrupted,  // it will get a gap once it is listening again
    kOver,
  };
  struct Backlog {
    std::size_t bytes = 0;
    TimePoint untouched_since = kNever;  // there has been one, and the caller has taken none of it
  };

  // `call` must last until End.
  Subscription(std::set<std::string> channels, Call& call, SharedStats& stats)
      : channels_(std::move(channels)), call_(call), stats_(stats) {}

  const std::set<std::string>& channels() const { return channels_; }
  State state() const { return state_; }
  const std::optional<Failure>& failure() const { return failure_; }

  // Gives it the log of one of its channels, which must last until End.
  void Join(ChannelLog& log);
  // PostgreSQL is listening on all of its channels.
  void Activate();
  // It has stopped, after the notification numbered `last`.
  void Interrupt(std::uint64_t last, const std::string& reason);
  void End(std::optional<Failure> failure);

  // If not, the call is woken by the next.
  bool HasEvent();
  std::optional<std::string> Take();  // an encoded ListenResponse

  Backlog backlog() const;
  // Gives up its backlog for a gap.
  void Overflow();

 private:
  struct Cursor {
    ChannelLog* log;
    ChannelLog::Place place;  // null until it first listens
  };
  // An event of this stream alone, which follows the notification numbered `after`.
  struct OwnEvent {
    std::uint64_t after = 0;
    v1::ListenResponse response;
  };

  Cursor* Earliest();
  bool OwnEventPrecedes(const Cursor* cursor) const;
  void AddGap(std::uint64_t after, v1::Gap::Cause cause, const std::string& reason);

  std::set<std::string> channels_;
  Call& call_;
  SharedStats& stats_;
  State state_ = State::kStarting;
  std::optional<Failure> failure_;
  std::vector<Cursor> cursors_;
  std::deque<OwnEvent> own_events_;
  TimePoint taken_at_ = kLongAgo;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_NOTIFICATIONS_SUBSCRIPTION_H_
