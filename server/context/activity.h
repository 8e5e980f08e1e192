// What a call is doing, kept for those who watch the service.
#ifndef PGKEEL_SERVER_CONTEXT_ACTIVITY_H_
#define PGKEEL_SERVER_CONTEXT_ACTIVITY_H_

#include <cstdint>
#include <list>
#include <optional>
#include <vector>

#include "server/config/config.h"
#include "server/runtime/clock.h"
#include "server/sql/shape.h"

namespace pgkeel {

class Call;
class Lease;

// The statements of a call, or of one step of a transaction or a session.
struct CallWork {
  struct Statement {
    ShapePtr shape;
    std::uint64_t rows = 0;
    bool done = false;
  };

  // A transaction numbers its statements throughout, though each is a work of its own.
  void NoteDone(std::uint32_t index, std::uint64_t rows) {
    if (statements.size() == 1) index = 0;
    if (index >= statements.size()) return;
    statements[index].rows = rows;
    statements[index].done = true;
  }

  std::vector<Statement> statements;
  TimePoint began;
  Duration in_database{};
  Duration with_caller{};    // waiting for the caller to take rows, or to send COPY data
  bool independent = false;  // each statement succeeds or fails by itself
  bool open = false;         // it has yet to be counted
  bool unknown = false;      // it was counted as an unknown outcome
};

// What will be the span of a call, or of one of its steps. It begins before the work is planned.
struct CallSpan {
  TimePoint began;
  Duration queued{};
  std::size_t statements = 0;  // where they are too many for the work to list
  int attempts = 0;            // the connections that it has had
  bool open = false;
  bool has_own_parent = false;  // one that the step or its SQL named
};

// A call's place in the list of those that are running or waiting.
class Listing {
 public:
  Listing(std::list<Call*>& calls, Call& call, TimePoint since)
      : calls_(calls), place_(calls.insert(calls.end(), &call)), since_(since) {}
  Listing(const Listing&) = delete;
  Listing& operator=(const Listing&) = delete;
  ~Listing() { calls_.erase(place_); }

  TimePoint since() const { return since_; }

 private:
  std::list<Call*>& calls_;
  std::list<Call*>::iterator place_;
  TimePoint since_;
};

struct Activity {
  std::optional<Listing> listing;
  CallWork work;  // the latest
  CallSpan span;
  TimePoint budget_end = kNever;
  const Lease* lease = nullptr;
  bool delivering = false;  // only its last rows are left
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONTEXT_ACTIVITY_H_
