// The statement of a CopyIn or CopyOut, checked before it may take a connection.
#ifndef PGKEEL_SERVER_CALLS_COPY_PLAN_H_
#define PGKEEL_SERVER_CALLS_COPY_PLAN_H_

#include <optional>
#include <string>

#include "server/exchange/engine.h"

namespace pgkeel {

// It points into itself, so it stays where it is.
class CopyPlan {
 public:
  CopyPlan() = default;
  CopyPlan(const CopyPlan&) = delete;
  CopyPlan& operator=(const CopyPlan&) = delete;

  Task<std::optional<Failure>> Make(Engine& engine, Call& call, const std::string& sql,
                                    const v1::CallOptions& options, SessionEffects::Copy direction);
  const CallSetup& setup() const { return setup_; }
  Statements statements() const { return {&planned_, 1}; }

  // Runs it in a transaction of its own.
  Task<std::optional<Failure>> Run(Engine& engine, Call& call, const Budget& budget, RowSink& sink,
                                   v1::CallInfo& info) const;

 private:
  CallSetup setup_;
  v1::Statement statement_;
  PlannedStatement planned_{};
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CALLS_COPY_PLAN_H_
