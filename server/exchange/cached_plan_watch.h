// Which statements must run unprepared, because a kept plan may have slowed them down.
//
// After five runs PostgreSQL may give a prepared statement one plan for all values. That plan can
// be far slower for some of them, and it locks every partition. Nothing reports the switch, so
// a slow run is held against the statement: planning afresh costs little beside such a run.
//
// A lock or a busy machine also makes slow runs, and sooner or later one hits every statement that
// runs thousands of times a second. So a statement may lose what its kept plan has saved.
#ifndef PGKEEL_SERVER_EXCHANGE_CACHED_PLAN_WATCH_H_
#define PGKEEL_SERVER_EXCHANGE_CACHED_PLAN_WATCH_H_

#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <unordered_map>

#include "server/config/config.h"
#include "server/runtime/clock.h"

namespace pgkeel {

class CachedPlanWatch {
 public:
  // The statements of one flight.
  class Flight {
   public:
    // `earlier_runs` is of its prepared copy; 0 if it has none, or if no plan can depend on values.
    void Add(const std::string& sql, int earlier_runs);

   private:
    friend class CachedPlanWatch;
    int statements_ = 0;
    std::map<std::size_t, int> suspects_;  // how often each ran
  };

  struct Landing {
    TimePoint at;
    Duration taken;
    // The part of that in which the backend was at it, if that is known. The rest says nothing of a
    // plan, and is long on a machine that is short of CPU.
    std::optional<Duration> busy;
    bool blocked = false;  // it ended in lock_timeout
  };

  void Judge(const Flight& flight, const Landing& landing);
  bool Bars(const std::string& sql) const;
  void CountUnpreparedRun(const std::string& sql);

 private:
  struct Account {
    Duration saved{};
    TimePoint charged_until = kLongAgo;
    std::int64_t barred_runs = 0;
  };

  void MakeRoom();

  Duration round_trip_ = Duration::max();              // the quickest flight so far
  std::unordered_map<std::size_t, Account> accounts_;  // by the hash of the SQL
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_CACHED_PLAN_WATCH_H_
