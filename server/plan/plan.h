// A request, checked before it may take a connection.
#ifndef PGKEEL_SERVER_PLAN_PLAN_H_
#define PGKEEL_SERVER_PLAN_PLAN_H_

#include <optional>
#include <span>
#include <string>

#include "pgkeel/v1/call.pb.h"
#include "pgkeel/v1/statement.pb.h"
#include "server/policy/failure.h"
#include "server/pool/slot.h"
#include "server/postgres/connect/connection_string.h"
#include "server/sql/classify.h"
#include "server/values/parameters.h"

namespace pgkeel {

// How rows are returned.
enum class Packing : std::uint8_t { kValues, kPacked, kPackedWhereItFits };

struct CallSetup {
  bool repeatable() const { return read_only || keyed; }
  // Whether it is a Session's, whose state may outlast a transaction.
  bool keeps_state() const {
    return lease_kind == LeaseKind::kStep || lease_kind == LeaseKind::kSession;
  }
  // Sets `settings` and `cache_context`.
  void UseSettings(Settings given);
  // Calls that agree on this may share plans.
  std::string CachedPlanContext() const;
  bool MayPutOffReset() const;
  // As LeaseTerms has it. Calls that agree on it also agree on the two above.
  std::string PoolContext() const;

  std::string caller;
  std::string login;                 // empty for the main one
  bool stateless_functions = false;  // as its caller vouches
  bool read_only = false;
  bool guarded = false;  // it is so because of its caller, whose SQL may try to get round that
  bool deferrable = false;
  bool keyed = false;
  bool interactive = false;  // the caller sees each result at once, so nothing can be run again
  LeaseKind lease_kind = LeaseKind::kBrief;
  bool refuses_pins = false;  // its caller may take it for a part of a session
  v1::Pinning pinning = v1::PINNING_UNSPECIFIED;
  Packing packing = Packing::kValues;
  bool needs_primary = false;  // a standby refuses it, even if it only reads
  std::string isolation;       // as SQL spells it, or empty
  Settings settings;
  // The settings that can change what a text means, and so what its prepared copy means.
  std::string cache_context;
  std::optional<Duration> timeout;
  std::optional<Duration> leak_limit;
  std::optional<bool> waits_for_database;  // unset: as the service is configured
  bool own_statements = false;             // pgkeel's, which are not the call's work
};

// Of a call without options.
CallSetup DefaultSetup(const Origin& origin);
Fallible<CallSetup> PlanCall(const v1::CallOptions& options, const Origin& origin);

Failure CallerIsReadOnly(std::string message);

// Reads a time limit of the request's field `name`.
std::optional<Failure> ReadDuration(const google::protobuf::Duration& given, const char* name,
                                    std::optional<Duration>& out);

struct PlannedStatement {
  const v1::Statement* request;  // outlives the plan
  Classification kind;
  ParameterShape shape;
  Packing packing = Packing::kValues;
  int meaning_changes = 0;  // earlier in its batch, after which its SQL may mean something else
  bool repeats = false;     // between the same changes, its batch has the same SQL again
};

using Statements = std::span<const PlannedStatement>;

inline std::uint32_t Count(Statements statements) {
  return static_cast<std::uint32_t>(statements.size());
}

// Where a statement is to run, which decides what is refused.
enum class RunsIn : std::uint8_t {
  kOwnTransaction,
  kSharedTransaction,
  kSession,  // or a COPY call, which checks for itself that it has a COPY
};

// `kind` is that of the statement's SQL.
Fallible<PlannedStatement> CheckStatement(const v1::Statement& statement, Classification kind,
                                          const CallSetup& setup, RunsIn runs_in);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_PLAN_PLAN_H_
