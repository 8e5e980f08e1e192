// What an exchange sends.
#include "server/executor/exchange.h"

#include <utility>

namespace pgkeel {

Exchange::Exchange(ExchangeContext& context, Call& call, const Budget& budget,
                   const CallSetup& setup, Lease lease)
    : context_(context), call_(call), budget_(budget), setup_(setup), lease_(std::move(lease)) {
  // Whatever an earlier lease left unread is not this caller's.
  pipeline().TakeNotices();
  pipeline().TakeReplicationCut();
}

Exchange::~Exchange() {
  if (changed_schema_) ++context_.schema_version;
  context_.board.Update([this](Snapshot& snapshot) {
    snapshot.cache_hits += cache_hits_;
    snapshot.cache_misses += cache_misses_;
  });
}

void Exchange::Open() {
  connection().Dirty();
  if (!pipeline().flying()) Rollback();
}

void Exchange::Begin(std::uint32_t index) {
  Open();
  const Step step{.role = Role::kSetup, .statement = index};
  std::string begin = "BEGIN";
  if (!setup_.isolation.empty()) begin += " ISOLATION LEVEL " + setup_.isolation;
  if (setup_.read_only) begin += " READ ONLY";
  SendOwn(step, begin.c_str(), {});
  if (!std::exchange(opened_, true)) connection().SendCacheExpiry(step, context_.schema_version);
  for (const auto& [name, value] : context_.local_baseline) Set(index, name.c_str(), value, true);
  statement_timeout_ = budget_.StatementTimeout(Clock::now());
  Set(index, "statement_timeout", std::to_string(statement_timeout_ / 1ms), /*local=*/true);
}

void Exchange::ApplySettings(std::uint32_t index) {
  for (const auto& [name, value] : setup_.settings) Set(index, name.c_str(), value, /*local=*/true);
}

bool Exchange::MayStandAlone() const {
  const bool needs_settings = !setup_.settings.empty() || !setup_.isolation.empty();
  return !setup_.read_only && !(needs_settings && context_.config.database.behind_pooler);
}

void Exchange::BeginStandalone() {
  Open();
  // Behind a pooler, a session's settings would reach a stranger. The service's timer still holds.
  if (context_.config.database.behind_pooler) return;
  // Local settings would end at the statement's first commit. The pool resets these afterwards.
  statement_timeout_ = budget_.StatementTimeout(Clock::now());
  Set(0, "statement_timeout", std::to_string(statement_timeout_ / 1ms), /*local=*/false);
  if (!setup_.isolation.empty()) Set(0, "default_transaction_isolation", setup_.isolation, false);
  for (const auto& [name, value] : setup_.settings) Set(0, name.c_str(), value, /*local=*/false);
}

void Exchange::LimitTime(std::uint32_t index) {
  // What is left only shrinks, so a lower limit is one that the caller's SQL chose, and stays.
  constexpr const char* kLowerLimit =
      "SELECT pg_catalog.set_config('statement_timeout', $1, true) "
      "WHERE pg_catalog.current_setting('statement_timeout')::pg_catalog.interval "
      "NOT BETWEEN '1ms' AND $1::pg_catalog.text::pg_catalog.interval";
  statement_timeout_ = budget_.StatementTimeout(Clock::now());
  const std::string limit = std::to_string(statement_timeout_ / 1ms) + "ms";
  SendOwn({.role = Role::kSetup, .statement = index}, kLowerLimit,
          Parameters().AddText(limit.c_str()));
}

void Exchange::Set(std::uint32_t index, const char* name, const std::string& value, bool local) {
  const char* sql = local ? "SELECT pg_catalog.set_config($1, $2, true)"
                          : "SELECT pg_catalog.set_config($1, $2, false)";
  SendOwn({.role = Role::kSetup, .statement = index}, sql,
          Parameters().AddText(name).AddText(value.c_str()));
}

void Exchange::SendOwn(Step step, const char* sql, const Parameters& parameters) {
  if (use_cache_) {
    pipeline().SendCached(step, sql, parameters, {.key = sql, .own = true});
  } else {
    pipeline().Send(step, sql, parameters);
  }
}

std::string Exchange::CacheKey(const PlannedStatement& statement) const {
  const std::string& sql = statement.request->sql();
  std::string key;
  key.reserve(sql.size() + statement.shape.types.size() + setup_.cache_context.size() + 2);
  key.append(sql).append(1, '\0');
  for (const TypeOid type : statement.shape.types) {
    key += type == 0 ? '?' : static_cast<char>('b' + (type == kByteaArrayOid ? 1 : 0));
  }
  key.append(1, '\0').append(setup_.cache_context);
  if (meaning_changes_ > 0) key += std::to_string(meaning_changes_);
  return key;
}

bool Exchange::NeedsDescription(const PlannedStatement& statement, const RowSink& sink) {
  if (sink.needs_types_first()) return true;
  if (!statement.shape.needs_delimiters) return false;
  return !use_cache_ || meaning_changes_ > 0 || !statement.kind.cacheable ||
         pipeline().cache().FindDelimiters(CacheKey(statement)) == nullptr;
}

Task<bool> Exchange::Describe(const PlannedStatement& statement, std::uint32_t index,
                              RowSink& sink) {
  pipeline().SendDescribe({.role = Role::kDescribe, .statement = index},
                          statement.request->sql().c_str(), statement.shape.types);
  const bool described = co_await Fly(sink);
  if (!described || !description_) co_return false;
  const Reply description = *std::move(description_);

  const TypeCatalog& types = connection().types();
  std::set<TypeOid> unknown;
  for (int i = 0; i < description.parameters(); ++i) unknown.insert(description.ParameterType(i));
  for (int i = 0; i < description.columns(); ++i) unknown.insert(description.ColumnType(i));
  std::erase_if(unknown, [&](TypeOid type) { return types.Knows(type); });
  const bool known = co_await LookUpTypes(unknown, index, sink);
  if (!known || Halted()) co_return false;

  std::string delimiters;
  for (int i = 0; i < description.parameters(); ++i) {
    delimiters += types.DecodingOf(description.ParameterType(i)).delimiter;
  }
  if (statement.shape.needs_delimiters && statement.kind.cacheable && meaning_changes_ == 0) {
    pipeline().cache().SaveDelimiters(CacheKey(statement), delimiters);
  }
  delimiters_ = std::move(delimiters);
  // Describing may have waited for a lock.
  if (connection().transaction() == Connection::Transaction::kOpen) LimitTime(index);
  co_return true;
}

Task<bool> Exchange::LookUpTypes(const std::set<TypeOid>& types, std::uint32_t index,
                                 RowSink& sink) {
  if (types.empty()) co_return true;
  if (pipeline().flying() || pipeline().breakage()) co_return false;
  if (connection().transaction() == Connection::Transaction::kAborted) Rollback();
  connection().SendLookUp({.role = Role::kLookUp, .statement = index}, types);
  co_return co_await Fly(sink);
}

void Exchange::Execute(const PlannedStatement& statement, std::uint32_t index, bool standalone) {
  const v1::Statement& request = *statement.request;
  const Step step{.role = Role::kStatement, .statement = index};
  const bool cached = use_cache_ && statement.kind.cacheable;
  CacheRequest cache{.key = cached ? CacheKey(statement) : "",
                     .types_named = statement.kind.casts_parameters,
                     .repeats = statement.repeats,
                     .this_flight_only = meaning_changes_ > 0};
  if (cached && statement.shape.needs_delimiters && !delimiters_) {
    if (const auto* known = pipeline().cache().FindDelimiters(cache.key)) delimiters_ = *known;
    from_cache_.insert(index);
  }
  const Parameters parameters(request.params(), statement.shape,
                              std::exchange(delimiters_, std::nullopt).value_or(""));
  if (cached) {
    const auto entry =
        pipeline().SendCached(step, request.sql().c_str(), parameters, std::move(cache));
    ++(entry && !entry->is_new ? cache_hits_ : cache_misses_);
    if (entry && entry->is_old) from_cache_.insert(index);
  } else {
    pipeline().Send(step, request.sql().c_str(), parameters);
  }
  progress_.Sent(index, standalone);
  lease_.CountQuery();
  only_queries_ &= statement.kind.is_query;
  changed_schema_ |= statement.kind.changes_schema;
  if (statement.kind.changes_schema || statement.kind.changes_settings) ++meaning_changes_;
  if (statement.kind.outlives_reset) connection().Taint();
}

void Exchange::Commit(std::uint32_t index) {
  // Prepared, it keeps PostgreSQL's parser out of the flight, but fails after a statement that
  // deallocates. So it is only where that is unheard of, and where the call can be run again.
  const Step step{.role = Role::kCommit, .statement = index};
  if (only_queries_ && call_.origin().rpc != Rpc::kTransaction) {
    SendOwn(step, "COMMIT", {});
  } else {
    pipeline().Send(step, "COMMIT", {});
  }
  progress_.CommitSent(index);
}

void Exchange::Rollback() {
  if (connection().transaction() == Connection::Transaction::kNone) return;
  pipeline().Send({.role = Role::kReset}, "ROLLBACK", {});
}

bool Exchange::BlameCache() {
  if (!use_cache_ || !error_ || !error_->PrecedesExecution()) return false;
  const bool deallocated = error_->sqlstate() == "26000";
  const bool stale =
      error_step_.role == Role::kStatement && from_cache_.contains(error_step_.statement);
  if (!deallocated && !stale) return false;
  connection().DistrustCache();
  use_cache_ = opened_ = false;
  return true;
}

void Exchange::ResumeAt(std::uint32_t index) {
  progress_.ResumeAt(index);
  error_.reset();
  from_cache_.clear();
  pipeline().TakeNotices();
}

}  // namespace pgkeel
