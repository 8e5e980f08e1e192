// Which statements must run unprepared, because a kept plan may have slowed them down.
//
// After five runs PostgreSQL may give a prepared statement one plan for all values. That plan can
// be far slower for some of them, and it locks every partition. Nothing reports the switch, so
// any slow run is held against the statement: planning afresh costs little beside such a run.
#ifndef PGKEEL_SERVER_EXCHANGE_PLAN_WATCH_H_
#define PGKEEL_SERVER_EXCHANGE_PLAN_WATCH_H_

#include <cstddef>
#include <cstdint>
#include <optional>
#include <set>
#include <string>
#include <unordered_map>

#include "server/config/config.h"

namespace pgkeel {

class PlanWatch {
 public:
  // The statements of one flight.
  class Flight {
   public:
    // `earlier_runs` is of its prepared copy; 0 if it has none, or if no plan can depend on values.
    void Add(const std::string& sql, int earlier_runs);

   private:
    friend class PlanWatch;
    int statements_ = 0;
    std::set<std::size_t> suspects_;
  };

  // `busy` is the part of `taken` in which the backend was at it, if that is known. The rest says
  // nothing of a plan, and is long on a machine that is short of CPU. `blocked`: it ended in
  // lock_timeout.
  void Judge(const Flight& flight, Duration taken, std::optional<Duration> busy, bool blocked);
  bool Bars(const std::string& sql) const;
  void CountUnpreparedRun(const std::string& sql);

 private:
  Duration round_trip_ = Duration::max();                    // the quickest flight so far
  std::unordered_map<std::size_t, std::int64_t> runs_left_;  // by the hash of the SQL
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_PLAN_WATCH_H_
