// The notifications of one channel that some subscriber has yet to take. Each is kept once, and
// adding one costs the same however many listen: a subscriber only holds its place in the log.
#ifndef PGKEEL_SERVER_NOTIFICATIONS_CHANNEL_LOG_H_
#define PGKEEL_SERVER_NOTIFICATIONS_CHANNEL_LOG_H_

#include <cstddef>
#include <cstdint>
#include <memory>
#include <set>
#include <string>

#include "server/runtime/loop.h"
#include "server/runtime/memory_budget.h"

namespace pgkeel {

class ChannelLog {
 public:
  // It lasts while a subscriber's place is at or before it. The last of a log is still empty.
  struct Entry {
    Entry(Reservation& all_logs, std::uint64_t before) : memory(all_logs), bytes_before(before) {}
    Entry(const Entry&) = delete;
    Entry& operator=(const Entry&) = delete;
    ~Entry();

    Reservation& memory;
    std::uint64_t bytes_before;  // of all entries before it in this log
    std::uint64_t sequence = 0;  // its order among those of all channels
    TimePoint arrival;
    std::string encoded;          // a ListenResponse
    std::shared_ptr<Entry> next;  // null for the last
  };
  using Place = std::shared_ptr<const Entry>;

  // `memory` covers the entries of all logs, and must outlive them.
  explicit ChannelLog(Reservation& memory) : end_(std::make_shared<Entry>(memory, 0)) {}

  // What an entry adds to that.
  static std::size_t BytesOf(const std::string& encoded);

  void Append(std::uint64_t sequence, std::string encoded);
  Place end() const { return end_; }
  std::size_t BytesFrom(const Entry& place) const {
    return end_->bytes_before - place.bytes_before;
  }

  std::set<Wakeup*>& subscribers() { return subscribers_; }
  // One of them is about to wait, so the next entry wakes them.
  void ExpectWaiter() { has_waiter_ = true; }

 private:
  std::shared_ptr<Entry> end_;
  std::set<Wakeup*> subscribers_;
  bool has_waiter_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_NOTIFICATIONS_CHANNEL_LOG_H_
