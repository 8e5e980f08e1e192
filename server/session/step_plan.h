// One step of a session, checked before it may take a connection.
#ifndef PGKEEL_SERVER_SESSION_STEP_PLAN_H_
#define PGKEEL_SERVER_SESSION_STEP_PLAN_H_

#include <cstddef>
#include <optional>
#include <vector>

#include "pgkeel/v1/session.pb.h"
#include "server/plan/planner.h"
#include "server/postgres/connection.h"
#include "server/session/session_state.h"

namespace pgkeel {

// Points into the request that it was planned from, which must stay where it is.
class StepPlan {
 public:
  StepPlan(const v1::SessionRequest& request, MemoryBudget* memory)
      : request_(request), memory_(memory) {}

  // Ends by the budget's stop time.
  Task<std::optional<Failure>> Make(Planning& planning, Call& call, const Budget& budget,
                                    const CallSetup& setup);

  Statements statements() const { return statements_; }
  // A script that PostgreSQL should be asked about before any of it runs, or null.
  const std::string* doubtful_syntax() const {
    return doubts_syntax_ && pieces_.size() > 1 ? &request_.script() : nullptr;
  }
  bool Pins() const;
  // Whether it must not borrow the connection that is kept for short calls: it may go on to keep
  // that, or could not be stopped without a trace.
  bool NeedsLongShare(Pinning pinning) const;
  // What is wrong with running it on this connection, if anything.
  std::optional<Failure> ObjectionOn(const Connection& connection, const CallSetup& setup) const;
  // Makes an error's position count from the start of the script, rather than of its statement.
  void Locate(Failure& failure) const;

 private:
  Task<std::optional<Failure>> Split(Turns& turns, Call& call, const Budget& budget);

  const v1::SessionRequest& request_;
  Reservation memory_;
  StatementList pieces_;              // of a script
  std::vector<std::size_t> offsets_;  // of each piece in it
  bool doubts_syntax_ = false;
  bool has_doubtful_string_ = false;
  std::vector<PlannedStatement> statements_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SESSION_STEP_PLAN_H_
