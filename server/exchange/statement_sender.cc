#include "server/exchange/statement_sender.h"

#include <algorithm>
#include <utility>

#include "absl/hash/hash.h"
#include "server/sql/comments.h"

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

std::string StatementSender::StatementKey(std::string_view sql, const TypeOids& types) const {
  const std::size_t type_bytes = types.size() * sizeof(TypeOid);
  std::string key;
  key.reserve(sql.size() + type_bytes + setup_.cache_context.size() + 32);
  key.append(sql).append(1, '\0').append(std::to_string(types.size())).append(1, '\0');
  key.append(reinterpret_cast<const char*>(types.data()), type_bytes);
  return std::move(key.append(setup_.cache_context));
}

std::string StatementSender::TypingKey(const PlannedStatement& statement) const {
  return StatementKey(WithoutOuterComments(statement.request->sql()), statement.shape.types) +
         std::to_string(history_) + "/" + connection().facts().login;
}

std::optional<CacheRequest> StatementSender::ToCache(const PlannedStatement& statement,
                                                     const TypeOids& types, Use use) const {
  const std::string& sql = statement.request->sql();
  if (!frame_.uses_cache() || !statement.kind.cacheable) return std::nullopt;
  const std::string_view bare = WithoutOuterComments(sql);
  const bool other_comments = bare.size() < sql.size() && !pipeline().cache().Admits(bare, sql);
  const int changes = statement.meaning_changes;
  CacheRequest request{.key = StatementKey(sql, types) + std::to_string(changes),
                       .types_named = statement.kind.casts_parameters,
                       .repeats = statement.repeats,
                       .this_call_only = changes > 0};
  if (setup_.interactive && use == Use::kToDescribe) {
    // What is parsed under other settings or comments than the key has is kept apart, and is never
    // run.
    request.key = meaning_changed_ || other_comments ? StatementKey(bare, types) + "~"
                                                     : StatementKey(sql, types) + "0";
    request.this_call_only = false;
    return request;
  }
  if (other_comments) return std::nullopt;
  if (setup_.interactive && (meaning_changed_ || !repeatable_)) {
    // An earlier copy might be stale, and its error could not be undone.
    request.key += '!';
    request.this_call_only = true;
  }
  return context_.cached_plan_watch.Bars(sql) ? std::nullopt : std::optional(std::move(request));
}

template <typename Send>
void StatementSender::SendUndoably(Command command, const Send& send) {
  const bool in_transaction = frame_.in_block() && !frame_.aborted() && !StartsOverAfter(command);
  const Command around{.purpose = Purpose::kSetup, .statement = command.statement};
  if (in_transaction) pipeline().Send(around, "SAVEPOINT pgkeel_trial", {});
  send();
  if (in_transaction) pipeline().Send(around, "RELEASE pgkeel_trial", {});
}

void StatementSender::SendDescribe(const PlannedStatement& statement, const TypeOids& types,
                                   Command command) {
  if (!statement.request->param_types().empty()) flight_.NoteNamedTypes();
  const std::string& sql = statement.request->sql();
  const bool keeps = command.purpose != Purpose::kRecheck &&
                     (setup_.keeps_state() || types == statement.shape.types);
  const auto send = [&] {
    if (IsWide(sql, types)) {
      SendWideDescribe(pipeline(), command, sql, types);
    } else {
      pipeline().SendDescribe(command, sql.c_str(), types,
                              keeps ? ToCache(statement, types, Use::kToDescribe) : std::nullopt);
    }
  };
  command.purpose == Purpose::kDescribe ? send() : SendUndoably(command, send);
}

Task<Stopped> StatementSender::Describe(const PlannedStatement& statement, const TypeOids& types,
                                        std::uint32_t index, RowSink& sink,
                                        Description& description) {
  FlightReader::Replies& replies = flight_.replies();
  replies.answer.reset();
  const Purpose purpose = statement.shape.needs_places ? Purpose::kTrial : Purpose::kDescribe;
  SendDescribe(statement, types, {.purpose = purpose, .statement = index});
  Stopped stop = co_await flight_.FlyCancellable(sink);
  if (stop || !replies.description) co_return stop ? stop : flight_.StopHere();
  description = ReadDescription(*replies.description, replies.answer);
  if (types == statement.shape.types)
    described_ = Command{.purpose = Purpose::kStatement,
                         .statement = index,
                         .rows_at_once = description.rows_at_once};
  co_return std::nullopt;
}

bool StatementSender::RetractTrial(const Stop& stop) {
  if (!stop.error || stop.command.purpose != Purpose::kTrial || !stop.can_continue ||
      !stop.error->MayComeFromParameterTypes())
    return false;
  Retract(stop);
  return true;
}

bool StatementSender::RetractRecheck(const Stop& stop) {
  if (!stop.error || stop.command.purpose != Purpose::kRecheck || !stop.can_continue ||
      !(stop.error->MayComeFromParameterTypes() || stop.error->MayComeFromCache()))
    return false;
  Retract(stop);
  if (frame_.uses_cache()) frame_.DistrustCache();
  DistrustTypings();
  ForgetSent();
  return true;
}

void StatementSender::Retract(const Stop& stop) {
  flight_.RetractError();
  if (!frame_.aborted() || StartsOverAfter(stop.command)) return;
  const Command command{.purpose = Purpose::kSetup, .statement = stop.command.statement};
  pipeline().Send(command, "ROLLBACK TO pgkeel_trial", {});
  pipeline().Send(command, "RELEASE pgkeel_trial", {});
}

void StatementSender::RelyOn(const Typing& typing, const PlannedStatement& statement,
                             std::uint32_t index) {
  if (!setup_.interactive || repeatable_) {
    from_cache_.insert(index);
    return;
  }
  // A transaction cannot be run again, so the types are tried where that can be undone. Its locks
  // then keep them right for the same statement again.
  if (typing.types == statement.shape.types) return;
  const std::string key = StatementKey(statement.request->sql(), typing.types) +
                          std::to_string(statement.meaning_changes);
  if (rechecked_.insert(key).second)
    SendDescribe(statement, typing.types, {.purpose = Purpose::kRecheck, .statement = index});
}

bool StatementSender::RelyOnColumns(const PlannedStatement& statement, const TypeOids& types,
                                    std::uint32_t index) {
  if (!setup_.keeps_state() || frame_.aborted()) return false;
  const std::optional<CacheRequest> request = ToCache(statement, types, Use::kToDescribe);
  const auto described = request ? pipeline().cache().FindDescribed(request->key) : std::nullopt;
  const TypeCatalog& catalog = connection().types();
  if (!described ||
      !std::ranges::all_of(*described->second, [&](TypeOid type) { return catalog.Knows(type); }))
    return false;
  const Command command{.purpose = Purpose::kRecheck, .statement = index};
  SendUndoably(command, [&] { pipeline().SendDescribeAgain(command, described->first); });
  return true;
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
  Command command{.purpose = Purpose::kStatement, .statement = index};
  if (const std::optional<Command> described = std::exchange(described_, {});
      described && described->statement == index && statement.kind.is_query &&
      statement.shape.types == typing.types)
    command = *described;
  int earlier_runs = 0;
  if (std::optional<CacheRequest> cache = ToCache(statement, typing.types, Use::kToRun)) {
    const auto entry = pipeline().SendCached(command, sql.c_str(), parameters, *std::move(cache));
    if (entry) earlier_runs = entry->earlier_runs;
    ++(earlier_runs > 0 ? cache_hits_ : cache_misses_);
    if (entry && entry->is_old) from_cache_.insert(index);
  } else {
    pipeline().Send(command, sql.c_str(), parameters);
    context_.cached_plan_watch.CountUnpreparedRun(sql);
  }
  flight_.watched().Add(
      sql, statement.kind.searches_tables && parameters.count() > 0 ? earlier_runs : 0);
  flight_.progress().Sent(index, /*standalone=*/!frame_.in_block());
  if (!frame_.in_block()) flight_.progress().Unwatched(index);
  lease_.CountQuery();
  NoteEffects(statement);
  if (statement.kind.session.takes_lock && !setup_.keeps_state())
    flight_.AddNotice(index, LockEndsWarning());
}

Task<Stopped> StatementSender::Copy(const PlannedStatement& statement, std::uint32_t index,
                                    RowSink& sink) {
  const char* sql = statement.request->sql().c_str();
  // A simple query would run a second statement too, which this refuses.
  pipeline().SendPrepare({.purpose = Purpose::kDescribe, .statement = index}, "", sql, {});
  Stopped stop = co_await flight_.Fly(sink);
  if (!stop) stop = flight_.Halted();
  if (stop) co_return stop;
  pipeline().TakeNotices();  // they come again
  pipeline().SendCopy({.purpose = Purpose::kStatement, .statement = index}, sql);
  flight_.progress().Sent(index, /*standalone=*/false);
  lease_.CountQuery();
  NoteEffects(statement);
  stop = co_await flight_.Fly(sink);
  co_return stop ? stop : flight_.Halted();
}

void StatementSender::KeepTypingsPrivate() {
  history_ = absl::HashOf(history_, connection().id(), Clock::now().time_since_epoch().count());
}

void StatementSender::NoteEffects(const PlannedStatement& statement) {
  const Effects& effects = statement.kind.effects;
  if (!statement.request->param_types().empty()) flight_.NoteNamedTypes();
  changes_.writes |= effects.writes;
  wrote_ |= effects.writes;
  all_innocent_ = all_innocent_ && SuspicionOf(statement) == Suspicion::Of::kNothing;
  changes_.schema |= effects.changes_schema;
  changes_.shared_schema |= effects.changes_shared_schema;
  changes_.unchecked |= effects.changes_shared_schema && !frame_.in_block();
  meaning_changed_ |= effects.ChangesMeaning();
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

bool StatementSender::BlameCache(const Stop& stop) {
  const std::optional<ServerError>& error = stop.error;
  if (!frame_.uses_cache() || !error || stop.command.purpose == Purpose::kRecheck) return false;
  // A trigger's PREPARE may have met what it left in an earlier call, which no reset looked for.
  const bool leftover = (error->sqlstate() == "42P05" && connection().scan_rule().unscanned()) ||
                        (stop.command.purpose == Purpose::kScan && error->sqlstate() == "22P02");
  if (!leftover && !error->MayComeFromCache()) return false;
  const bool deallocated = error->sqlstate() == "26000";
  const bool stale =
      stop.command.purpose == Purpose::kStatement && from_cache_.contains(stop.command.statement);
  if (!leftover && !deallocated && !stale) return false;
  frame_.DistrustCache();
  DistrustTypings();
  return true;
}

}  // namespace pgkeel
