// A request, checked before it may take a connection.
#ifndef PGKEEL_SERVER_EXECUTOR_PLAN_H_
#define PGKEEL_SERVER_EXECUTOR_PLAN_H_

#include <optional>
#include <span>
#include <string>

#include "pgkeel/v1/call.pb.h"
#include "pgkeel/v1/statement.pb.h"
#include "server/policy/failure.h"
#include "server/postgres/connection_string.h"
#include "server/postgres/parameters.h"
#include "server/sql/classify.h"

namespace pgkeel {

struct CallSetup {
  bool repeatable() const { return read_only || keyed; }

  bool read_only = false;
  bool keyed = false;
  std::string isolation;  // as SQL spells it, or empty
  Settings settings;
  // The settings that can change what a text means, and so what its prepared copy means.
  std::string cache_context;
  std::optional<Duration> timeout;
  std::optional<Duration> leak_limit;
};

Fallible<CallSetup> PlanCall(const v1::CallOptions& options);

struct PlannedStatement {
  const v1::Statement* request;  // outlives the plan
  Classification kind;
  ParameterShape shape;
  bool repeats = false;  // another statement of its batch has the same SQL
};

using Statements = std::span<const PlannedStatement>;

// `in_transaction`: other statements may share its transaction.
Fallible<PlannedStatement> PlanStatement(const v1::Statement& statement, bool in_transaction,
                                         Classifier& classifier);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXECUTOR_PLAN_H_
