// The statement of a Query, StreamQuery, CopyIn or CopyOut: planned, and then run on a lease.
#ifndef PGKEEL_SERVER_CALLS_LONE_STATEMENT_H_
#define PGKEEL_SERVER_CALLS_LONE_STATEMENT_H_

#include <optional>

#include "server/exchange/atomic.h"
#include "server/exchange/engine.h"

namespace pgkeel {

struct LoneStatement {
  // `statement` must outlive it. `copy` is the kind of COPY that it has to be, if any.
  static Task<Fallible<LoneStatement>> Plan(
      Engine& engine, Call& call, const v1::Statement& statement, const v1::CallOptions& options,
      LeaseKind kind, SessionEffects::Copy copy = SessionEffects::Copy::kNone);

  Statements statements() const { return {&planned, 1}; }
  // For a stream, whose rows or data go through `sink`.
  Task<std::optional<Failure>> Stream(Engine& engine, Call& call, RowSink& sink,
                                      v1::CallInfo& info) const;

  CallSetup setup;
  PlannedStatement planned;
  Budget budget;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CALLS_LONE_STATEMENT_H_
