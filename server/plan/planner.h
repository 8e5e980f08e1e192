// Plans statements, however many and however long, without keeping the loop from other calls.
// Planning that takes a while stops when the budget does, and when the call is interrupted.
#ifndef PGKEEL_SERVER_PLAN_PLANNER_H_
#define PGKEEL_SERVER_PLAN_PLANNER_H_

#include <vector>

#include "server/context/turns.h"
#include "server/plan/plan.h"

namespace pgkeel {

using StatementList = google::protobuf::RepeatedPtrField<v1::Statement>;

// What the planning of all calls shares.
struct Planning {
  const Config& config;
  Classifier classifier;
  Turns turns;
};

// Classifies the texts of one call or step. The more it has done, the further back it queues.
class SqlReader {
 public:
  SqlReader(Planning& shared, Call& call, const Budget& budget)
      : shared_(shared), call_(call), budget_(budget) {}

  Task<Fallible<Classification>> Read(const std::string& sql);
  // Waits for a turn in which to scan so many bytes.
  Task<std::optional<Failure>> AwaitTurn(std::size_t bytes) {
    return shared_.turns.Await(call_, budget_, weight_ += bytes);
  }

 private:
  Task<Fallible<Classification>> ReadLong(const std::string& sql);

  Planning& shared_;
  Call& call_;
  const Budget& budget_;
  std::size_t weight_ = 0;
};

class Planner {
 public:
  Planner(Planning& shared, Call& call, const Budget& budget, const CallSetup& setup,
          RunsIn runs_in)
      : shared_(shared),
        call_(call),
        reader_(shared, call, budget),
        setup_(setup),
        runs_in_(runs_in) {}

  Task<Fallible<PlannedStatement>> Plan(const v1::Statement& statement);
  Task<Fallible<std::vector<PlannedStatement>>> PlanEach(const StatementList& list);
  // Checks their number too.
  Task<Fallible<std::vector<PlannedStatement>>> PlanBatch(const StatementList& list);

 private:
  Planning& shared_;
  Call& call_;
  SqlReader reader_;
  const CallSetup& setup_;
  RunsIn runs_in_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_PLAN_PLANNER_H_
