// What an exchange sends.
#include "server/executor/exchange.h"

#include <algorithm>
#include <utility>

#include "absl/hash/hash.h"
#include "server/postgres/set_command.h"

namespace pgkeel {
namespace {

// A kLimit command returns the limit in force, and may add synchronous_standby_names. "ISO"
// alone keeps the database's order of day and month. $3 is whether the settings are local.
constexpr const char* kSetLimit =
    "SELECT pg_catalog.set_config($1, $2, $3), "
    "pg_catalog.current_setting('synchronous_standby_names'), "
    "pg_catalog.set_config('DateStyle', 'ISO', $3)";
// What is left only shrinks, so a lower limit is one that the caller's SQL chose, and stays.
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
constexpr const char* kExposeWarnings =
    "DECLARE pgkeel_commit NO SCROLL CURSOR WITH HOLD FOR "
    "SELECT pg_catalog.set_config('client_min_messages', 'warning', true) "
    "WHERE pg_catalog.current_setting('client_min_messages') = 'error'";
// A commit waits for the standby only if it wrote something, and this writes to the WAL alone.
constexpr const char* kWriteWal = "SELECT pg_catalog.pg_logical_emit_message(true, 'pgkeel', '')";

constexpr const char* kFindCompiledTypes =
    "SELECT FROM pg_catalog.pg_proc WHERE oid >= 16384 AND prosrc ~* $1 LIMIT 1";

std::string InMilliseconds(Duration time) { return std::to_string(time / 1ms) + "ms"; }

}  // namespace

Exchange::Exchange(ExchangeContext& context, Call& call, const Budget& budget,
                   const CallSetup& setup, Lease lease)
    : context_(context), call_(call), budget_(budget), setup_(setup), lease_(std::move(lease)) {
  // Whatever an earlier lease left unread is not this caller's.
  pipeline().TakeNotices();
  pipeline().TakeReplicationCut();
  pipeline().cache().BeginCall();
}

Exchange::~Exchange() {
  if (changed_schema_) {
    ++context_.schema_version;
    context_.typings.Clear();
  }
  if (outdates_ != Effects::Outdates::kNoVariable && progress_.committed() > 0) {
    lease_.OutdatePool();
  }
  context_.board.Update([this](Snapshot& snapshot) {
    snapshot.cache_hits += cache_hits_;
    snapshot.cache_misses += cache_misses_;
  });
}

void Exchange::Open(Block block) {
  connection().Dirty();
  if (!pipeline().flying()) Rollback();
  block_ = block;
  plans_ = Plans::kUnchecked;
  writes_ = false;
}

void Exchange::Begin(std::uint32_t index, Opening opening) {
  // A deferrable transaction waits for its snapshot, so its limit must be in force by then.
  const bool waits = setup_.deferrable && setup_.read_only;
  Open(opening == Opening::kWithoutSnapshot || waits ? Block::kBeforeSnapshot : Block::kOpen);
  const Step step{.role = Role::kSetup, .statement = index};
  std::string begin = "BEGIN";
  if (!setup_.isolation.empty()) begin += " ISOLATION LEVEL " + setup_.isolation;
  if (setup_.read_only) begin += " READ ONLY";
  if (setup_.needs_primary) begin += " READ WRITE";
  if (setup_.deferrable) begin += " DEFERRABLE";
  SendOwn(step, begin.c_str(), {});
  if (connection().facts().behind_pooler) {
    for (const auto& [name, value] : context_.baseline) Set(step, name, value);
  }
  SetTimeLimit(index);
}

void Exchange::SetTimeLimit(std::uint32_t index) {
  limit_in_force_ = statement_timeout_ = budget_.StatementTimeout(Clock::now());
  const std::string limit = InMilliseconds(statement_timeout_);
  if (before_snapshot()) {
    Set({.role = Role::kSetup, .statement = index}, "statement_timeout", limit);
    Set({.role = Role::kSetup, .statement = index}, "DateStyle", "ISO");
  } else {
    SendOwn({.role = Role::kLimit, .statement = index}, kSetLimit,
            Parameters()
                .AddText("statement_timeout")
                .AddText(limit.c_str())
                .AddText(block_ == Block::kNone ? "f" : "t"));
  }
}

void Exchange::ApplySettings(std::uint32_t index) {
  for (const auto& [name, value] : setup_.settings) {
    Set({.role = Role::kSettings, .statement = index}, name, value);
  }
}

bool Exchange::MayStandAlone() const {
  const bool needs_settings = !setup_.settings.empty() || !setup_.isolation.empty();
  return !setup_.read_only && !(needs_settings && connection().facts().behind_pooler);
}

void Exchange::BeginStandalone(std::uint32_t index) {
  Open(Block::kNone);
  // Behind a pooler, a session's settings would reach a stranger. The service's timer still holds.
  if (connection().facts().behind_pooler) {
    SendOwn({.role = Role::kLimit, .statement = index}, kReadLimit, {});
    return;
  }
  SetTimeLimit(index);
  if (!setup_.isolation.empty()) {
    Set({.role = Role::kSetup, .statement = index}, "default_transaction_isolation",
        setup_.isolation);
  }
  ApplySettings(index);
}

void Exchange::Approach(const PlannedStatement& statement, std::uint32_t index) {
  const Effects& effects = statement.kind.effects;
  if (effects.ChangesMeaning() && plans_ != Plans::kOwn) plans_ = Plans::kToBeOwn;
  if (Aborted() || (before_snapshot() && !effects.takes_snapshot)) return;
  if (before_snapshot()) block_ = Block::kOpen;
  if (!std::exchange(cache_checked_, true)) {
    connection().SendCacheExpiry({.role = Role::kSetup, .statement = index},
                                 context_.schema_version);
  }
  if (plans_ == Plans::kUnchecked) {
    const std::string plan_context = setup_.PlanContext();
    connection().SendPlanExpiry(index, &plan_context);
    plans_ = Plans::kShared;
  } else if (plans_ == Plans::kToBeOwn) {
    connection().SendPlanExpiry(index, nullptr);
    plans_ = Plans::kOwn;
  }
}

void Exchange::LimitTime(std::uint32_t index) {
  if (block_ == Block::kNone || Aborted()) return;
  statement_timeout_ = budget_.StatementTimeout(Clock::now());
  const std::string limit = InMilliseconds(statement_timeout_);
  if (!before_snapshot()) {
    SendOwn({.role = Role::kLimit, .statement = index}, kLowerLimit,
            Parameters().AddText(limit.c_str()));
  } else if (limit_in_force_ == 0s || limit_in_force_ > statement_timeout_) {
    limit_in_force_ = statement_timeout_;
    Set({.role = Role::kSetup, .statement = index}, "statement_timeout", limit);
  }
}

void Exchange::ReadTimeLimit(const PlannedStatement& statement, std::uint32_t index) {
  const Effects& effects = statement.kind.effects;
  if (effects.sets == Effects::Sets::kAnySetting || effects.runs_user_code || effects.rolls_back) {
    pipeline().Send({.role = Role::kLimit, .statement = index + 1}, "SHOW statement_timeout", {});
  }
}

void Exchange::SetLocal(const char* name, const std::string& value) {
  Set({.role = Role::kSetup}, name, value);
}

// set_config is the usual way, since it is prepared and keeps values out of PostgreSQL's views.
void Exchange::Set(Step step, const std::string& name, const std::string& value) {
  if (before_snapshot()) {
    if (const auto command = SetLocalCommand(pipeline().raw(), name, value)) {
      pipeline().Send(step, command->c_str(), {});
      return;
    }
  }
  // Outside a block, local settings would end at the statement's first commit.
  const char* sql = block_ == Block::kNone ? "SELECT pg_catalog.set_config($1, $2, false)"
                                           : "SELECT pg_catalog.set_config($1, $2, true)";
  SendOwn(step, sql, Parameters().AddText(name.c_str()).AddText(value.c_str()));
}

void Exchange::SendOwn(Step step, const char* sql, const Parameters& parameters) {
  if (use_cache_) {
    pipeline().SendCached(step, sql, parameters, {.key = sql, .own = true});
  } else {
    pipeline().Send(step, sql, parameters);
  }
}

std::string Exchange::StatementKey(const std::string& sql, const TypeOids& types) const {
  const std::size_t type_bytes = types.size() * sizeof(TypeOid);
  std::string key;
  key.reserve(sql.size() + type_bytes + setup_.cache_context.size() + 32);
  key.append(sql).append(1, '\0').append(std::to_string(types.size())).append(1, '\0');
  key.append(reinterpret_cast<const char*>(types.data()), type_bytes);
  return std::move(key.append(setup_.cache_context));
}

std::string Exchange::TypingKey(const PlannedStatement& statement) const {
  return StatementKey(statement.request->sql(), statement.shape.types) + std::to_string(history_);
}

std::optional<CacheRequest> Exchange::ToCache(const PlannedStatement& statement,
                                              const TypeOids& types) const {
  const std::string& sql = statement.request->sql();
  if (!use_cache_ || !statement.kind.cacheable || context_.plan_watch.Bars(sql))
    return std::nullopt;
  const int changes = statement.meaning_changes;
  return CacheRequest{.key = StatementKey(sql, types) + std::to_string(changes),
                      .types_named = statement.kind.casts_parameters,
                      .repeats = statement.repeats,
                      .this_call_only = changes > 0};
}

void Exchange::SendDescribe(const PlannedStatement& statement, const TypeOids& types,
                            std::uint32_t index) {
  names_types_ |= !statement.request->param_types().empty();
  const bool trial = statement.shape.needs_places;
  const bool undoable = trial && block_ != Block::kNone && !Aborted();
  const Step around{.role = Role::kSetup, .statement = index};
  if (undoable) pipeline().Send(around, "SAVEPOINT pgkeel_trial", {});
  const Step step{.role = trial ? Role::kTrial : Role::kDescribe, .statement = index};
  const std::string& sql = statement.request->sql();
  description_kept_ = false;
  if (IsWide(sql, types)) {
    SendWideDescribe(pipeline(), step, sql, types);
  } else {
    description_kept_ = pipeline().SendDescribe(
        step, sql.c_str(), types,
        types == statement.shape.types ? ToCache(statement, types) : std::nullopt);
  }
  if (undoable) pipeline().Send(around, "RELEASE pgkeel_trial", {});
}

Task<std::optional<Description>> Exchange::Describe(const PlannedStatement& statement,
                                                    const TypeOids& types, std::uint32_t index,
                                                    RowSink& sink) {
  answer_.reset();
  SendDescribe(statement, types, index);
  const bool described = co_await Fly(sink);
  if (!described || !description_) co_return std::nullopt;
  co_return ReadDescription(*description_, answer_);
}

std::optional<v1::Diagnostic> Exchange::RetractTrial() {
  if (!error_ || error_step_.role != Role::kTrial || !error_->MayComeFromParameterTypes() ||
      !CanContinue()) {
    return std::nullopt;
  }
  v1::Diagnostic error = error_->diagnostic();
  error_.reset();
  progress_.ResumeAt(error_step_.statement);
  pipeline().TakeNotices();
  if (Aborted()) {
    const Step step{.role = Role::kSetup, .statement = error_step_.statement};
    pipeline().Send(step, "ROLLBACK TO pgkeel_trial", {});
    pipeline().Send(step, "RELEASE pgkeel_trial", {});
  }
  return error;
}

void Exchange::RelyOn(const Typing& typing, const PlannedStatement& statement,
                      std::uint32_t index) {
  if (call_.origin().rpc != Rpc::kTransaction) {
    from_cache_.insert(index);
  } else if (typing.types != statement.shape.types) {
    // A transaction cannot be run again, so the types are tried where that can be undone.
    SendDescribe(statement, typing.types, index);
  }
}

Task<bool> Exchange::LookUpTypes(const std::set<TypeOid>& types, std::uint32_t index,
                                 RowSink& sink) {
  if (types.empty()) co_return true;
  if (pipeline().flying() || pipeline().breakage()) co_return false;
  if (Aborted()) Rollback();
  connection().SendLookUp({.role = Role::kLookUp, .statement = index}, types);
  co_return co_await Fly(sink);
}

Task<std::optional<std::string>> Exchange::Ask(const char* sql, const Parameters& parameters,
                                               std::uint32_t index, RowSink& sink) {
  pipeline().Send({.role = Role::kQuestion, .statement = index}, sql, parameters);
  const bool answered = co_await Fly(sink);
  if (!answered || !answer_) co_return std::nullopt;
  co_return std::string(answer_->Cell(0).value_or(""));
}

void Exchange::Execute(const PlannedStatement& statement, const Typing& typing,
                       std::uint32_t index) {
  if (pipeline().breakage()) return;  // so it is never sent
  const std::string& sql = statement.request->sql();
  const Step step{.role = Role::kStatement, .statement = index};
  const Parameters parameters(statement.request->params(), typing);
  int earlier_runs = 0;
  if (std::optional<CacheRequest> cache = ToCache(statement, typing.types)) {
    const auto entry = pipeline().SendCached(step, sql.c_str(), parameters, *std::move(cache));
    if (entry) earlier_runs = entry->earlier_runs;
    ++(earlier_runs > 0 ? cache_hits_ : cache_misses_);
    if (entry && entry->is_old) from_cache_.insert(index);
  } else {
    pipeline().Send(step, sql.c_str(), parameters);
    context_.plan_watch.CountUnpreparedRun(sql);
  }
  flight_.Add(sql, statement.kind.searches_tables && parameters.count() > 0 ? earlier_runs : 0);
  progress_.Sent(index, /*standalone=*/block_ == Block::kNone);
  if (block_ == Block::kNone) progress_.Unwatched(index);
  lease_.CountQuery();
  NoteEffects(statement);
}

void Exchange::NoteEffects(const PlannedStatement& statement) {
  const Effects& effects = statement.kind.effects;
  only_queries_ &= statement.kind.is_query;
  names_types_ |= !statement.request->param_types().empty();
  writes_ |= effects.writes;
  changed_schema_ |= effects.changes_schema;
  outdates_ = std::max(outdates_, effects.outdates);
  if (effects.outlives_reset) connection().Taint();
  if (effects.changes_schema || effects.sets == Effects::Sets::kAnySetting ||
      (effects.rolls_back && history_ != 0)) {
    history_ = absl::HashOf(history_, statement.request->SerializeAsString());
  }
}

// Prepared, a command keeps PostgreSQL's parser out of the flight, but fails after a statement
// that deallocates. So it is only where that is unheard of, and where the call can be run again.
void Exchange::SendAfterStatements(Step step, const char* sql) {
  if (only_queries_) {
    SendOwn(step, sql, {});
  } else {
    pipeline().Send(step, sql, {});
  }
}

void Exchange::ExposeWarnings(std::uint32_t index) {
  const Step step{.role = Role::kRecord, .statement = index};
  // The reset closes it, but a pooler's session may not have been reset.
  if (std::exchange(has_cursor_, true) || connection().facts().behind_pooler) {
    SendAfterStatements(step, "CLOSE ALL");
  }
  SendAfterStatements(step, kExposeWarnings);
}

void Exchange::Commit(std::uint32_t index) {
  if (pipeline().breakage()) return;
  if (setup_.needs_primary || (!setup_.read_only && connection().HasSynchronousStandby())) {
    ExposeWarnings(index);
  } else if (!setup_.read_only && writes_) {
    progress_.Unwatched(index);  // a standby may have been added since the connection last heard
  }
  SendAfterStatements({.role = Role::kCommit, .statement = index}, "COMMIT");
  progress_.CommitSent(index);
}

Task<> Exchange::ConfirmCommits(RowSink& sink) {
  if (!connection().HasSynchronousStandby() || !progress_.DoubtUnwatched()) co_return;
  if (error_ || pipeline().flying() || pipeline().breakage() || Halted()) co_return;
  // The standby takes commits in order, so one more that it confirms proves those before.
  const std::uint32_t last = progress_.committed() - 1;
  BypassCache();
  Begin(last);
  ApplySettings(last);
  SendOwn({.role = Role::kRecord, .statement = last}, kWriteWal, {});
  ExposeWarnings(last);
  SendOwn({.role = Role::kProof, .statement = last}, "COMMIT", {});
  Reset();
  co_await Fly(sink);
}

void Exchange::Rollback() {
  if (connection().transaction() == Connection::Transaction::kNone) return;
  pipeline().Send({.role = Role::kReset}, "ROLLBACK", {});
}

void Exchange::Reset() {
  connection().SendReset();
  if (outdates_ == Effects::Outdates::kNoVariable) return;
  const bool any = outdates_ == Effects::Outdates::kAnyVariable;
  pipeline().Send({.role = Role::kOutdated}, kFindCompiledTypes,
                  Parameters().AddText(any ? R"(\mbegin\M)" : R"(%\s*type\M)"));
}

bool Exchange::BlameCache() {
  if (!use_cache_ || !error_ || !error_->MayComeFromCache()) return false;
  const bool deallocated = error_->sqlstate() == "26000";
  const bool stale =
      error_step_.role == Role::kStatement && from_cache_.contains(error_step_.statement);
  if (!deallocated && !stale) return false;
  connection().DistrustCache();
  DistrustTypings();
  use_cache_ = cache_checked_ = false;
  return true;
}

void Exchange::ResumeAt(std::uint32_t index) {
  progress_.ResumeAt(index);
  error_.reset();
  from_cache_.clear();
  noticed_.Clear();
  pipeline().TakeNotices();
  flight_began_ = Clock::now();
}

}  // namespace pgkeel
