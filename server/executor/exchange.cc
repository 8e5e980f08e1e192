// What an exchange sends.
#include "server/executor/exchange.h"

#include <algorithm>
#include <utility>

#include "absl/hash/hash.h"

namespace pgkeel {
namespace {

// A commit waits for the standby only if it wrote something, and this writes to the WAL alone.
constexpr const char* kWriteWal = "SELECT pg_catalog.pg_logical_emit_message(true, 'pgkeel', '')";

constexpr const char* kFindCompiledTypes =
    "SELECT FROM pg_catalog.pg_proc WHERE oid >= 16384 AND prosrc ~* $1 LIMIT 1";

}  // namespace

Exchange::Exchange(ExchangeContext& context, Call& call, const Budget& budget,
                   const CallSetup& setup, Lease lease)
    : context_(context),
      call_(call),
      budget_(budget),
      setup_(setup),
      lease_(std::move(lease)),
      frame_(context, budget, setup, lease_.connection()) {
  // Whatever an earlier lease left unread is not this caller's.
  pipeline().TakeNotices();
  pipeline().TakeReplicationCut();
  pipeline().cache().BeginCall();
  pipeline().set_intake(&call.intake());
}

Exchange::~Exchange() {
  pipeline().set_intake(nullptr);
  call_.intake().Force(0);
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
  if (!frame_.uses_cache() || !statement.kind.cacheable || context_.plan_watch.Bars(sql))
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
  const bool undoable = trial && frame_.in_block() && !frame_.aborted();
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
  describing_ = true;
  const bool described = co_await Fly(sink);
  describing_ = false;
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
  if (frame_.aborted()) {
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
  if (frame_.aborted()) frame_.Rollback();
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
  progress_.Sent(index, /*standalone=*/!frame_.in_block());
  if (!frame_.in_block()) progress_.Unwatched(index);
  lease_.CountQuery();
  NoteEffects(statement);
}

void Exchange::NoteEffects(const PlannedStatement& statement) {
  const Effects& effects = statement.kind.effects;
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

void Exchange::Commit(std::uint32_t index) {
  if (pipeline().breakage()) return;
  if (setup_.needs_primary || (!setup_.read_only && connection().HasSynchronousStandby())) {
    frame_.ExposeWarnings(index);
  } else if (!setup_.read_only && writes_) {
    progress_.Unwatched(index);  // a standby may have been added since the connection last heard
  }
  frame_.Commit({.role = Role::kCommit, .statement = index});
  progress_.CommitSent(index);
  writes_ = false;
}

Task<> Exchange::ConfirmCommits(RowSink& sink) {
  if (!connection().HasSynchronousStandby() || !progress_.DoubtUnwatched()) co_return;
  if (error_ || pipeline().flying() || pipeline().breakage() || Halted()) co_return;
  // The standby takes commits in order, so one more that it confirms proves those before.
  const std::uint32_t last = progress_.committed() - 1;
  frame_.BypassCache();
  frame_.Begin(last);
  frame_.ApplySettings(last);
  frame_.SendOwn({.role = Role::kRecord, .statement = last}, kWriteWal, {});
  frame_.ExposeWarnings(last);
  frame_.Commit({.role = Role::kProof, .statement = last});
  Reset();
  co_await Fly(sink);
}

void Exchange::Reset() {
  connection().SendReset();
  if (outdates_ == Effects::Outdates::kNoVariable) return;
  const bool any = outdates_ == Effects::Outdates::kAnyVariable;
  pipeline().Send({.role = Role::kOutdated}, kFindCompiledTypes,
                  Parameters().AddText(any ? R"(\mbegin\M)" : R"(%\s*type\M)"));
}

bool Exchange::BlameCache() {
  if (!frame_.uses_cache() || !error_ || !error_->MayComeFromCache()) return false;
  const bool deallocated = error_->sqlstate() == "26000";
  const bool stale =
      error_step_.role == Role::kStatement && from_cache_.contains(error_step_.statement);
  if (!deallocated && !stale) return false;
  frame_.DistrustCache();
  DistrustTypings();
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
