#include "server/exchange/frame.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "server/postgres/set_command.h"

namespace pgkeel {
namespace {

// A kLimit command returns the limit in force, and may add synchronous_standby_names and, as its
// fourth column, the time. "ISO" alone keeps the database's order of day and month. $3 is whether
// the settings are local.
constexpr const char* kSetLimit =
    "SELECT pg_catalog.set_config($1, $2, $3), "
    "pg_catalog.current_setting('synchronous_standby_names'), "
    "pg_catalog.set_config('DateStyle', 'ISO', $3), "
    "pg_catalog.date_part('epoch', pg_catalog.clock_timestamp())";
const std::string& SetLimitAndLabel() {
  static const std::string kSql =
      std::string(kSetLimit) + ", pg_catalog.set_config('application_name', $4, $3)";
  return kSql;
}
// Sets statement_timeout to $1, unless it is lower already. pgkeel's own values only fall as a call
// goes on, so a lower one was set by the caller's SQL, and overwriting it would lift their limit.
constexpr const char* kLowerLimit =
    "SELECT CASE WHEN pg_catalog.current_setting('statement_timeout')::pg_catalog.interval "
    "BETWEEN '1ms' AND $1::pg_catalog.text::pg_catalog.interval "
    "THEN pg_catalog.current_setting('statement_timeout') "
    "ELSE pg_catalog.set_config('statement_timeout', $1, true) END, "
    "pg_catalog.current_setting('synchronous_standby_names')";
constexpr const char* kReadLimit =
    "SELECT pg_catalog.current_setting('statement_timeout'), "
    "pg_catalog.current_setting('synchronous_standby_names')";

// A cancel ends a commit's wait for its synchronous standby, and the commit then succeeds with
// only a warning, which client_min_messages can hide. A cursor WITH HOLD is run by the commit
// itself, after the deferred triggers, so it has the last word on that setting.
constexpr std::string_view kExposeWarnings =
    "SELECT pg_catalog.set_config('client_min_messages', 'warning', true) "
    "WHERE pg_catalog.current_setting('client_min_messages') = 'error'";

// The error stops the flight before the caller's statement, and the call is run again.
constexpr const char* kFailOverLeftovers =
    "SELECT ('pgkeel: an earlier call left the statement ' || name)::pg_catalog.int4 "
    "FROM pg_catalog.pg_prepared_statement() WHERE from_sql";

// READ ONLY is not enough against a caller who wants to write: up to PostgreSQL 15, RESET lifts it
// and large objects ignore it. But whatever writes gets a transaction id. A cursor WITH HOLD would
// be run by the commit, after this.
constexpr const char* kFailOverWrites =
    "SELECT pg_catalog.concat('pgkeel: the caller is read-only')::pg_catalog.int4 "
    "WHERE pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL OR EXISTS (SELECT FROM "
    "pg_catalog.pg_cursor() WHERE is_holdable AND creation_time OPERATOR(pg_catalog.>=) "
    "pg_catalog.now())";

std::string HeldCursor(std::string_view name) {
  return fmt::format("DECLARE {} NO SCROLL CURSOR WITH HOLD FOR {}", name, kExposeWarnings);
}

std::string InMilliseconds(Duration time) { return std::to_string(time / 1ms) + "ms"; }

}  // namespace

void Frame::Open(Phase phase) {
  connection_.Dirty();
  if (!pipeline().flying()) {
    Rollback();
    scan_queued_ = false;
  }
  Follow(phase);
}

void Frame::BeginSession() {
  connection_.BeginSession();
  session_limit_.emplace(connection_.facts().baseline_time_limit);
  phase_ = Phase::kNone;
  per_transaction_ = !setup_.keeps_state() || connection_.facts().behind_pooler;
}

void Frame::BeginStep(bool may_use_cache) {
  use_cache_ = may_use_cache;
  // Expiry deallocates everything, so it must not follow the session's own PREPARE.
  cache_checked_ &= !may_use_cache;
}

void Frame::Follow(Phase phase) {
  phase_ = phase;
  // A session keeps its backend from one transaction to the next, unless a pooler decides.
  if (!in_session() || connection_.facts().behind_pooler) cached_plans_ = CachedPlans::kUnchecked;
}

void Frame::DoubtCachedPlans() {
  if (cached_plans_ == CachedPlans::kOwn) cached_plans_ = CachedPlans::kToBeOwn;
  if (cached_plans_ == CachedPlans::kShared) cached_plans_ = CachedPlans::kUnchecked;
}

void Frame::CompleteBegin(const SessionEffects& begin, std::uint32_t index) {
  std::string modes = setup_.read_only ? " READ ONLY" : "";
  if (!setup_.isolation.empty() && !begin.names_isolation)
    modes += " ISOLATION LEVEL " + setup_.isolation;
  if (setup_.deferrable && !begin.names_deferrable) modes += " DEFERRABLE";
  if (!modes.empty() && !begin.chains) {
    pipeline().Send({.purpose = Purpose::kSetup, .statement = index},
                    ("SET TRANSACTION" + modes).c_str(), {});
  }
  ApplyBaseline(index);
  Label(index);
  ApplySettings(index);
}

// A session or a call that has named itself keeps its name.
void Frame::Label(std::uint32_t index) {
  const std::string label = connection_.LabelFor(setup_.caller);
  if (label.empty() ||
      std::ranges::count(setup_.settings, "application_name", &Settings::value_type::first) > 0)
    return;
  Set({.purpose = Purpose::kSetup, .statement = index}, "application_name", label);
}

void Frame::ApplyBaseline(std::uint32_t index) {
  const Command command{.purpose = Purpose::kSetup, .statement = index};
  const bool pooled = connection_.facts().behind_pooler;
  if (pooled) {
    for (const auto& [name, value] : connection_.facts().baseline) Set(command, name, value);
  }
  if (in_session() && per_transaction_ && (pooled || !connection_.WritesIsoDates()))
    Set(command, "DateStyle", "ISO");
}

void Frame::Begin(std::uint32_t index, Opening opening) {
  // In its first transaction, a read-only caller's SQL could have prepared a write under the name
  // of one of pgkeel's commands. So its later transactions use no prepared command.
  if (setup_.guarded && !in_session() && std::exchange(has_begun_, true)) BypassCache();
  // A deferrable transaction waits for its snapshot, so its limit must be in force by then.
  const bool waits = setup_.deferrable && setup_.read_only;
  Open(opening == Opening::kWithoutSnapshot || waits ? Phase::kBeforeSnapshot : Phase::kOpen);
  const Command command{.purpose = Purpose::kSetup, .statement = index};
  std::string begin = "BEGIN";
  if (!setup_.isolation.empty()) begin += " ISOLATION LEVEL " + setup_.isolation;
  if (setup_.read_only) begin += " READ ONLY";
  if (setup_.needs_primary) begin += " READ WRITE";
  if (setup_.deferrable) begin += " DEFERRABLE";
  SendOwn(command, begin.c_str(), {});
  if (opening == Opening::kBare) return;
  ApplyBaseline(index);
  SetTimeLimit(index);
}

void Frame::LimitAllThatFollow(std::uint32_t index) {
  Open(Phase::kNone);
  SetTimeLimit(index);
}

void Frame::SetSessionsTimeLimit(std::uint32_t index) {
  if (!session_limit_) return;
  statement_timeout_ = budget_.StatementTimeout(Clock::now());
  const Duration limit = session_limit_->Choose(statement_timeout_, limit_in_force_);
  const std::string sql =
      fmt::format("SET {}statement_timeout = {}", in_block() ? "LOCAL " : "", limit / 1ms);
  pipeline().Send({.purpose = Purpose::kSetup, .statement = index}, sql.c_str(), {});
  if (!in_block()) connection_.SendStandbyQuestion();
}

void Frame::SetTimeLimit(std::uint32_t index) {
  if (in_session()) {
    SetSessionsTimeLimit(index);
    if (in_block()) Label(index);
    return;
  }
  limit_in_force_ = statement_timeout_ = budget_.StatementTimeout(Clock::now());
  const std::string limit = InMilliseconds(statement_timeout_);
  if (before_snapshot()) {
    Set({.purpose = Purpose::kSetup, .statement = index}, "statement_timeout", limit);
    Set({.purpose = Purpose::kSetup, .statement = index}, "DateStyle", "ISO");
    Label(index);
    return;
  }
  const std::string label = connection_.LabelFor(setup_.caller);
  Parameters parameters;
  parameters.AddText("statement_timeout").AddText(limit.c_str()).AddText(in_block() ? "t" : "f");
  if (!label.empty()) parameters.AddText(label.c_str());
  SendOwn({.purpose = Purpose::kLimit, .statement = index},
          label.empty() ? kSetLimit : SetLimitAndLabel().c_str(), parameters);
}

void Frame::ApplySettings(std::uint32_t index) {
  if (!per_transaction_) return;
  for (const auto& [name, value] : setup_.settings) {
    Set({.purpose = Purpose::kSettings, .statement = index}, name, value);
  }
}

bool Frame::MayStandAlone() const {
  const bool needs_settings = !setup_.settings.empty() || !setup_.isolation.empty();
  return !setup_.read_only && !(needs_settings && connection_.facts().behind_pooler);
}

void Frame::BeginStandalone(std::uint32_t index) {
  Open(Phase::kNone);
  // Behind a pooler, a session's settings would reach a stranger. The service's timer still holds.
  if (connection_.facts().behind_pooler) {
    SendOwn({.purpose = Purpose::kLimit, .statement = index}, kReadLimit, {});
    return;
  }
  SetTimeLimit(index);
  if (!setup_.isolation.empty()) {
    Set({.purpose = Purpose::kSetup, .statement = index}, "default_transaction_isolation",
        setup_.isolation);
  }
  ApplySettings(index);
}

void Frame::Approach(const PlannedStatement& statement, std::uint32_t index) {
  const Effects& effects = statement.kind.effects;
  only_queries_ &= statement.kind.is_query;
  if (effects.ChangesMeaning() && cached_plans_ != CachedPlans::kOwn)
    cached_plans_ = CachedPlans::kToBeOwn;
  if (aborted() || (before_snapshot() && !effects.takes_snapshot)) return;
  if (before_snapshot()) phase_ = Phase::kOpen;
  if (connection_.scan_rule().owed() && !std::exchange(scan_queued_, true)) {
    if (in_block() && use_cache_) {
      SendOwn({.purpose = Purpose::kScan, .statement = index}, kFailOverLeftovers, {});
    } else {
      connection_.DistrustCache();
      cache_checked_ = false;
    }
  }
  if (!std::exchange(cache_checked_, true)) {
    connection_.SendCacheExpiry({.purpose = Purpose::kSetup, .statement = index},
                                context_.schema_version);
  }
  if (cached_plans_ == CachedPlans::kUnchecked) {
    const std::string cached_plan_context = setup_.CachedPlanContext();
    connection_.SendCachedPlanExpiry(index, &cached_plan_context);
    cached_plans_ = CachedPlans::kShared;
  } else if (cached_plans_ == CachedPlans::kToBeOwn) {
    connection_.SendCachedPlanExpiry(index, nullptr);
    cached_plans_ = CachedPlans::kOwn;
  }
}

void Frame::LimitTime(std::uint32_t index) {
  if (phase_ == Phase::kNone || aborted()) return;
  if (in_session()) {
    SetSessionsTimeLimit(index);
    return;
  }
  statement_timeout_ = budget_.StatementTimeout(Clock::now());
  const std::string limit = InMilliseconds(statement_timeout_);
  if (!before_snapshot()) {
    SendOwn({.purpose = Purpose::kLimit, .statement = index}, kLowerLimit,
            Parameters().AddText(limit.c_str()));
  } else if (limit_in_force_ == 0s || limit_in_force_ > statement_timeout_) {
    limit_in_force_ = statement_timeout_;
    Set({.purpose = Purpose::kSetup, .statement = index}, "statement_timeout", limit);
  }
}

void Frame::ReadTimeLimit(const PlannedStatement& statement, std::uint32_t index) {
  const Effects& effects = statement.kind.effects;
  if (effects.sets == Effects::Sets::kAnySetting || effects.runs_user_code || effects.rolls_back) {
    pipeline().Send({.purpose = Purpose::kLimit, .statement = index + 1}, "SHOW statement_timeout",
                    {});
  }
}

void Frame::SawLimit(std::string_view shown) {
  limit_in_force_ = ParseTimeLimit(shown);
  if (session_limit_) limit_in_force_ = session_limit_->OwnLimit(limit_in_force_);
}

void Frame::SetWithLimit(const Settings& settings) {
  const Command command{.purpose = Purpose::kSetup};
  if (before_snapshot()) {
    for (const auto& [name, value] : settings) Set(command, name, value);
    return;
  }
  std::string sql;
  Parameters parameters;
  for (const auto& [name, value] : settings) {
    parameters.AddText(value.c_str());
    sql += fmt::format("{} pg_catalog.set_config('{}', ${}, {})", sql.empty() ? "SELECT" : ",",
                       name, parameters.count(), in_block());
  }
  SendOwn(command, sql.c_str(), parameters);
}

// set_config is the usual way, since it is prepared and keeps values out of PostgreSQL's views.
void Frame::Set(Command command, const std::string& name, const std::string& value) {
  if (before_snapshot()) {
    if (const auto set = SetCommand(pipeline().raw(), name, value, /*local=*/true)) {
      pipeline().Send(command, set->c_str(), {});
      return;
    }
  }
  // Outside a block, local settings would end at the statement's first commit.
  const char* sql = phase_ == Phase::kNone ? "SELECT pg_catalog.set_config($1, $2, false)"
                                           : "SELECT pg_catalog.set_config($1, $2, true)";
  SendOwn(command, sql, Parameters().AddText(name.c_str()).AddText(value.c_str()));
}

void Frame::SendOwn(Command command, const char* sql, const Parameters& parameters) {
  if (use_cache_ && !in_session()) {
    pipeline().SendOwn(command, sql, parameters);
  } else {
    pipeline().Send(command, sql, parameters);
  }
}

// Prepared, a command keeps PostgreSQL's parser out of the flight, but fails after a statement
// that deallocates. So it is only where that is unheard of, and where the call can be run again.
void Frame::SendAfterStatements(Command command, const char* sql) {
  if (only_queries_ && !setup_.guarded) {
    SendOwn(command, sql, {});
  } else {
    pipeline().Send(command, sql, {});
  }
}

void Frame::Commit(Command command, const char* sql) {
  if (setup_.guarded)
    pipeline().Send({.purpose = Purpose::kGuard, .statement = command.statement}, kFailOverWrites,
                    {});
  SendAfterStatements(command, sql);
  if (open_cursor_.empty()) return;
  pipeline().Send({.purpose = Purpose::kReset},
                  ("CLOSE " + std::exchange(open_cursor_, {})).c_str(), {});
}

void Frame::ExposeWarnings(std::uint32_t index, bool ends_plainly) {
  const Command command{.purpose = Purpose::kRecord, .statement = index};
  if (!ends_plainly) {
    // A prepared transaction can have no such cursor, and closing it would take a chained one's
    // snapshot.
    pipeline().Send(command, std::string(kExposeWarnings).c_str(), {});
  } else if (in_session()) {
    // A cancel can skip its CLOSE, so no name is used twice.
    open_cursor_ = pipeline().cache().UnusedName();
    pipeline().Send(command, HeldCursor(open_cursor_).c_str(), {});
  } else {
    // The reset closes it, but a pooler's session may not have been reset.
    if (std::exchange(has_cursor_, true) || connection_.facts().behind_pooler)
      SendAfterStatements(command, "CLOSE ALL");
    SendAfterStatements(command, HeldCursor("pgkeel_commit").c_str());
  }
}

void Frame::CloseOwnCursor() {
  if (std::exchange(has_cursor_, false))
    SendAfterStatements({.purpose = Purpose::kReset}, "CLOSE ALL");
}

void Frame::Rollback() {
  if (connection_.transaction() == Connection::Transaction::kNone) return;
  pipeline().Send({.purpose = Purpose::kReset}, "ROLLBACK", {});
}

void Frame::DistrustCache() {
  connection_.DistrustCache();
  use_cache_ = cache_checked_ = false;
}

}  // namespace pgkeel
