// The path that every call takes to a connection: a budget, a lease, and another lease when the
// first provably did nothing.
#ifndef PGKEEL_SERVER_EXECUTOR_LENDER_H_
#define PGKEEL_SERVER_EXECUTOR_LENDER_H_

#include <functional>
#include <optional>

#include "pgkeel/v1/call.pb.h"
#include "server/executor/exchange.h"
#include "server/pool/pool.h"

namespace pgkeel {

// For a caller that needs to know more than the failure says.
struct LeaseWatch {
  std::string database;  // if set, a connection with another identity is refused
  // Called when the script has failed and will not be run again.
  std::function<void(const Exchange&, const Failure&)> on_failure;
};

class Lender {
 public:
  using Script = std::function<Task<std::optional<Failure>>(Exchange&)>;

  Lender(const Config& config, Pool& pool, Vitals& vitals, Board& board);

  Budget BudgetFor(const Call& call, const CallSetup& setup, Statements statements) const;

  // Runs `script` on a lease, perhaps more than once, and fills in the times of `info`.
  Task<std::optional<Failure>> Run(Call& call, const Budget& budget, const CallSetup& setup,
                                   Statements statements, const Script& script, v1::CallInfo& info,
                                   const LeaseWatch* watch = nullptr);

 private:
  ExchangeContext context_;
  Pool& pool_;
  Vitals& vitals_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXECUTOR_LENDER_H_
