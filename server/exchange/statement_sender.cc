#include "server/exchange/statement_sender.h"

#include <algorithm>
#include <utility>

#include "absl/hash/hash.h"

namespace pgkeel {
namespace {

const v1::Diagnostic& LockEndsWarning() {
  static const v1::Diagnostic kWarning =
      OwnWarning("01000", "a session's advisory lock ends with this call, which has no session",
                 "Take it in a Session, or use pg_advisory_xact_lock in a Transaction.");
  return kWarning;
}

}  // namespace

StatementSender::~StatementSender() {
  context_.stats.Update([this](Snapshot& snapshot) {
    snapshot.cache_hits += cache_hits_;
    snapshot.cache_misses += cache_misses_;
  });
}

std::string StatementSender::StatementKey(const std::string& sql, const TypeOids& types) const {
  const std::size_t type_bytes = types.size() * sizeof(TypeOid);
  std::string key;
  key.reserve(sql.size() + type_bytes + setup_.cache_context.size() + 32);
  key.append(sql).append(1, '\0').append(std::to_string(types.size())).append(1, '\0');
  key.append(reinterpret_cast<const char*>(types.data()), type_bytes);
  return std::move(key.append(setup_.cache_context));
}

std::string StatementSender::TypingKey(const PlannedStatement& statement) const {
  return StatementKey(statement.request->sql(), statement.shape.types) + std::to_string(history_);
}

std::optional<CacheRequest> StatementSender::ToCache(const PlannedStatement& statement,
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

void StatementSender::SendDescribe(const PlannedStatement& statement, const TypeOids& types,
                                   std::uint32_t index) {
  if (!statement.request->param_types().empty()) flight_.NoteNamedTypes();
  const bool trial = statement.shape.needs_places;
  const bool undoable = trial && frame_.in_block() && !frame_.aborted();
  const Step around{.role = Role::kSetup, .statement = index};
  if (undoable) pipeline().Send(around, "SAVEPOINT pgkeel_trial", {});
  const Step step{.role = trial ? Role::kTrial : Role::kDescribe, .statement = index};
  const std::string& sql = statement.request->sql();
  if (IsWide(sql, types)) {
    SendWideDescribe(pipeline(), step, sql, types);
  } else {
    pipeline().SendDescribe(
        step, sql.c_str(), types,
        types == statement.shape.types ? ToCache(statement, types) : std::nullopt);
  }
  if (undoable) pipeline().Send(around, "RELEASE pgkeel_trial", {});
}

Task<std::optional<Description>> StatementSender::Describe(const PlannedStatement& statement,
                                                           const TypeOids& types,
                                                           std::uint32_t index, RowSink& sink) {
  FlightReader::Replies& replies = flight_.replies();
  replies.answer.reset();
  SendDescribe(statement, types, index);
  const bool described = co_await flight_.FlyCancellable(sink);
  if (!described || !replies.description) co_return std::nullopt;
  Description description = ReadDescription(*replies.description, replies.answer);
  if (types == statement.shape.types)
    described_ = Step{
        .role = Role::kStatement, .statement = index, .rows_at_once = description.rows_at_once};
  co_return description;
}

std::optional<v1::Diagnostic> StatementSender::RetractTrial() {
  const std::optional<ServerError>& failed = flight_.error();
  if (!failed || flight_.error_step().role != Role::kTrial ||
      !failed->MayComeFromParameterTypes() || !flight_.CanContinue()) {
    return std::nullopt;
  }
  v1::Diagnostic error = failed->diagnostic();
  flight_.RetractError();
  if (frame_.aborted()) {
    const Step step{.role = Role::kSetup, .statement = flight_.error_step().statement};
    pipeline().Send(step, "ROLLBACK TO pgkeel_trial", {});
    pipeline().Send(step, "RELEASE pgkeel_trial", {});
  }
  return error;
}

void StatementSender::RelyOn(const Typing& typing, const PlannedStatement& statement,
                             std::uint32_t index) {
  if (!setup_.interactive) {
    from_cache_.insert(index);
  } else if (typing.types != statement.shape.types) {
    // A transaction cannot be run again, so the types are tried where that can be undone.
    SendDescribe(statement, typing.types, index);
    trial_queued_ = true;
  }
}

Task<bool> StatementSender::LookUpTypes(const std::set<TypeOid>& types, std::uint32_t index,
                                        RowSink& sink) {
  if (types.empty()) co_return true;
  if (pipeline().flying() || pipeline().breakage()) co_return false;
  if (frame_.aborted()) frame_.Rollback();
  connection().SendLookUp({.role = Role::kLookUp, .statement = index}, types);
  co_return co_await flight_.Fly(sink);
}

Task<std::optional<std::string>> StatementSender::Ask(const char* sql, const Parameters& parameters,
                                                      std::uint32_t index, RowSink& sink) {
  pipeline().Send({.role = Role::kQuestion, .statement = index}, sql, parameters);
  const bool answered = co_await flight_.Fly(sink);
  const std::optional<Reply>& answer = flight_.replies().answer;
  if (!answered || !answer) co_return std::nullopt;
  co_return std::string(answer->Cell(0).value_or(""));
}

void StatementSender::Execute(const PlannedStatement& statement, const Typing& typing,
                              std::uint32_t index) {
  Execute(statement, typing, Parameters(statement.request->params(), typing), index);
}

bool StatementSender::HasEncodedMuch(const PlannedStatement& statement) {
  scalars_ += statement.shape.scalars;
  return scalars_ > kManyScalars && std::exchange(scalars_, 0) > 0;
}

void StatementSender::Execute(const PlannedStatement& statement, const Typing& typing,
                              const Parameters& parameters, std::uint32_t index) {
  if (pipeline().breakage()) return;  // so it is never sent
  const std::string& sql = statement.request->sql();
  Step step{.role = Role::kStatement, .statement = index};
  if (const std::optional<Step> described = std::exchange(described_, {});
      described && described->statement == index && statement.kind.is_query &&
      statement.shape.types == typing.types)
    step = *described;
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
  flight_.watched().Add(
      sql, statement.kind.searches_tables && parameters.count() > 0 ? earlier_runs : 0);
  flight_.progress().Sent(index, /*standalone=*/!frame_.in_block());
  if (!frame_.in_block()) flight_.progress().Unwatched(index);
  lease_.CountQuery();
  NoteEffects(statement);
  if (statement.kind.session.takes_lock && !frame_.in_session())
    flight_.AddNotice(index, LockEndsWarning());
}

Task<bool> StatementSender::Copy(const PlannedStatement& statement, std::uint32_t index,
                                 RowSink& sink) {
  const char* sql = statement.request->sql().c_str();
  // A simple query would run a second statement too, which this refuses.
  pipeline().SendPrepare({.role = Role::kDescribe, .statement = index}, "", sql, {});
  bool going = co_await flight_.Fly(sink);
  if (!going || flight_.Halted()) co_return false;
  pipeline().TakeNotices();  // they come again
  pipeline().SendCopy({.role = Role::kStatement, .statement = index}, sql);
  flight_.progress().Sent(index, /*standalone=*/false);
  lease_.CountQuery();
  NoteEffects(statement);
  going = co_await flight_.Fly(sink);
  co_return going && !flight_.Halted();
}

void StatementSender::KeepTypingsPrivate() {
  history_ = absl::HashOf(history_, connection().id(), Clock::now().time_since_epoch().count());
}

void StatementSender::NoteEffects(const PlannedStatement& statement) {
  const Effects& effects = statement.kind.effects;
  if (!statement.request->param_types().empty()) flight_.NoteNamedTypes();
  changes_.writes |= effects.writes;
  changes_.schema |= effects.changes_schema;
  changes_.outdates = std::max(changes_.outdates, effects.outdates);
  if (effects.runs_user_code || effects.changes_schema) connection().scan_rule().Suspect();
  if (effects.writes) connection().ExpectLastingState();
  if (effects.outlives_reset) connection().Taint();
  if (effects.changes_schema || effects.sets == Effects::Sets::kAnySetting ||
      ((effects.rolls_back || statement.kind.session.control != SessionEffects::Control::kNone) &&
       history_ != 0)) {
    history_ = absl::HashOf(history_, statement.request->SerializeAsString());
  }
}

bool StatementSender::BlameCache() {
  const std::optional<ServerError>& error = flight_.error();
  if (!frame_.uses_cache() || !error) return false;
  // A trigger's PREPARE may have met what it left in an earlier call, which no reset looked for.
  const bool leftover = (error->sqlstate() == "42P05" && connection().scan_rule().unscanned()) ||
                        (flight_.error_step().role == Role::kScan && error->sqlstate() == "22P02");
  if (!leftover && !error->MayComeFromCache()) return false;
  const bool deallocated = error->sqlstate() == "26000";
  const bool stale = flight_.error_step().role == Role::kStatement &&
                     from_cache_.contains(flight_.error_step().statement);
  if (!leftover && !deallocated && !stale) return false;
  frame_.DistrustCache();
  DistrustTypings();
  return true;
}

}  // namespace pgkeel
