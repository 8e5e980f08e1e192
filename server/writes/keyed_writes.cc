#include "server/writes/keyed_writes.h"

#include <algorithm>
#include <utility>

#include "absl/strings/match.h"
#include "server/values/packed.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr Duration kLongestPacing = 1s;

Failure NoSpool() {
  return Permanent(v1::FAILURE_CODE_SPOOL_UNAVAILABLE, "This service has no spool.",
                   "Set PGKEEL_SPOOL_DIR to give it one.");
}

bool ShouldBuffer(const Failure& failure, Applied::FailureKind failure_kind,
                  const SharedStats& stats) {
  if (failure_kind == Applied::FailureKind::kAway || failure_kind == Applied::FailureKind::kLost)
    return true;
  if (failure.outcome() == v1::OUTCOME_UNKNOWN) return true;
  // A pool whose connections are all stuck on a dead network looks busy, and so does a paused one.
  return failure.code() == v1::FAILURE_CODE_POOL_EXHAUSTED && stats.Read([](const Snapshot& now) {
    return now.health.state != v1::LIFECYCLE_STATE_HEALTHY || now.pause.holds_calls;
  });
}

Fallible<v1::BatchResponse> Packed(v1::BatchResponse response, std::size_t max_bytes) {
  for (v1::BatchEntry& entry : *response.mutable_entries()) PackResult(*entry.mutable_result());
  if (response.ByteSizeLong() <= max_bytes) return response;
  Failure failure = ResultTooLarge(max_bytes);
  failure.set_suggestion(
      "The write is committed. For its result, send it again without packed_rows.");
  failure.set_outcome(v1::OUTCOME_COMMITTED);
  return failure;
}

}  // namespace

KeyedWrites::KeyedWrites(Loop& loop, const Config& config, Engine& engine, Pool& pool,
                         SharedStats& stats, Log& log)
    : loop_(loop),
      config_(config),
      engine_(engine),
      ledger_(config, engine),
      pool_(pool),
      stats_(stats),
      log_(log),
      pruner_(loop, config, ledger_, log) {}

absl::Status KeyedWrites::Open() {
  if (config_.writes.spool_dir.empty()) return absl::OkStatus();
  auto spool = Spool::Open(loop_, config_, stats_, log_);
  if (!spool.ok()) return spool.status();
  spool_ = *std::move(spool);
  replayer_ = std::make_unique<Replayer>(loop_, config_, engine_, ledger_, *spool_, stats_, log_);
  pool_.OnOpened([this](const PooledConnection& opened) {
    // A caller's login may know the same database by another name.
    if (!opened.facts().callers) spool_->Observe(opened.facts().database);
  });
  return absl::OkStatus();
}

void KeyedWrites::Start() {
  loop_.Spawn(pruner_.Run());
  if (replayer_ != nullptr) loop_.Spawn(replayer_->Run());
}

void KeyedWrites::Stop() {
  pruner_.Stop();
  if (replayer_ != nullptr) replayer_->Stop();
}

Task<Fallible<v1::QueryResponse>> KeyedWrites::Query(Call& call, v1::QueryRequest request) {
  v1::BatchRequest batch;
  batch.add_statements()->Swap(request.mutable_statement());
  batch.mutable_options()->Swap(request.mutable_options());
  batch.mutable_write()->Swap(request.mutable_write());
  Fallible<v1::BatchResponse> written = co_await Write(call, batch, /*is_batch=*/false);
  if (!written.ok()) {
    written.failure().clear_statement_index();
    co_return std::move(written.failure());
  }
  v1::QueryResponse response;
  response.mutable_info()->Swap(written->mutable_info());
  if (!written->entries().empty()) {
    response.mutable_result()->Swap(written->mutable_entries(0)->mutable_result());
  }
  co_return response;
}

Task<Fallible<v1::BatchResponse>> KeyedWrites::Write(Call& call, const v1::BatchRequest& request,
                                                     bool is_batch) {
  Fallible<KeyedWrite> write = co_await PlanWrite(engine_, call, request, is_batch);
  if (!write.ok()) co_return std::move(write.failure());
  const Budget budget = engine_.BudgetFor(call, write->setup, write->statements);
  const bool asks_to_buffer = request.write().buffer_if_unavailable();
  const bool can_buffer = asks_to_buffer && spool_ != nullptr && spool_->Belongs();
  // Only its own request makes it wait for what the spool can spare it.
  if (can_buffer && !write->setup.waits_for_database) write->setup.waits_for_database = false;

  std::optional<Failure> cause;
  if (can_buffer && replayer_->HasBacklog(write->setup.login)) {
    const TimePoint now = Clock::now();
    co_await replayer_->Pace(call,
                             now + std::min<Duration>((budget.stop() - now) / 2, kLongestPacing));
    if (replayer_->HasBacklog(write->setup.login))
      co_return co_await Buffer(call, budget, request, *write, cause);
  }
  const Budget for_database = can_buffer ? budget.Shortened() : budget;
  const WriteTerms terms{.patient = !can_buffer};
  Applied applied = co_await ledger_.Apply(call, for_database, *write, terms);
  if (!applied.failure && request.options().packed_rows())
    co_return Packed(std::move(applied.response), config_.limits.max_response_bytes);
  if (!applied.failure) co_return std::move(applied.response);
  if (!asks_to_buffer || call.interruption() ||
      !ShouldBuffer(*applied.failure, applied.failure_kind, stats_)) {
    co_return *std::move(applied.failure);
  }
  co_return co_await Buffer(call, budget, request, *write, applied.failure);
}

Task<Fallible<v1::BatchResponse>> KeyedWrites::Buffer(Call& call, const Budget& budget,
                                                      const v1::BatchRequest& request,
                                                      const KeyedWrite& write,
                                                      const std::optional<Failure>& cause) {
  std::optional<Failure> failure = NoSpool();
  if (spool_ != nullptr) {
    // Two messages in a row read as one. So the write keeps the settings that its caller has now.
    v1::BatchRequest callers;
    for (const auto& [name, value] : call.origin().terms->settings) {
      const auto is_given = [&](const auto& given) {
        return absl::EqualsIgnoreCase(given.first, name);
      };
      if (std::ranges::none_of(request.options().settings(), is_given))
        (*callers.mutable_options()->mutable_settings())[name] = value;
    }
    SpoolEntry entry{.caller = write.setup.caller,
                     .key = write.key,
                     .hash = write.hash,
                     .request = request.SerializeAsString() + callers.SerializeAsString(),
                     .buffered_at = WallNow(),
                     .login = write.setup.login};
    failure = co_await spool_->Append(call, budget.answer(), std::move(entry));
  }
  if (!failure) {
    v1::BatchResponse response;
    response.mutable_info()->set_write_state(v1::WRITE_STATE_BUFFERED);
    co_return response;
  }
  if (cause && failure->code() == v1::FAILURE_CODE_SPOOL_UNAVAILABLE) {
    failure->set_message(ClipUtf8(failure->message(), 360) + " " + ClipUtf8(cause->message(), 200));
    failure->set_retryable(true);
  }
  if (cause && failure->outcome() != v1::OUTCOME_UNKNOWN) failure->set_outcome(cause->outcome());
  co_return *std::move(failure);
}

Task<Fallible<v1::GetWriteResponse>> KeyedWrites::GetWrite(Call& call, const Budget& budget,
                                                           const v1::GetWriteRequest& request) {
  const std::string& key = request.idempotency_key();
  if (auto failure = CheckKey(key)) co_return *std::move(failure);
  const Origin& asker = call.origin();
  const std::string& caller = request.caller().empty() ? asker.caller : request.caller();
  if (caller != asker.caller && !asker.admin) {
    co_return Permanent(v1::FAILURE_CODE_PERMISSION_DENIED,
                        "Only an admin may ask about another caller's key.",
                        "Leave the caller out, or ask as an admin.");
  }
  if (caller.find('\0') != std::string::npos)
    co_return InvalidRequest("The caller's name holds a NUL character.", "Remove it.");
  v1::GetWriteResponse response;
  response.set_state(v1::WRITE_STATE_NOT_FOUND);
  // The spool comes first, since a write leaves it only after it is in the ledger.
  if (spool_ != nullptr) {
    std::function<std::optional<SpoolEntry>(Store&)> find = [caller, key](Store& store) {
      return store.Find(caller, key);
    };
    const auto found = co_await spool_->disk().Run(call, budget.stop(), std::move(find));
    if (!found.ok()) co_return DiskFailure(found.status());
    if (const std::optional<SpoolEntry>& entry = *found) {
      response.set_state(entry->failure ? v1::WRITE_STATE_DEAD_LETTER : v1::WRITE_STATE_BUFFERED);
      if (!entry->failure) co_return response;
      if (auto failure = FailureOf(*entry)) *response.mutable_failure() = *std::move(failure);
    }
  }
  Fallible<bool> committed = co_await ledger_.Contains(call, budget, caller, key);
  const bool dead = response.state() == v1::WRITE_STATE_DEAD_LETTER;
  if (!committed.ok() && !dead) co_return std::move(committed.failure());
  // A dead letter may have been sent again since, unless it was rejected because the key was taken.
  if (committed.ok() && *committed &&
      response.failure().code() != v1::FAILURE_CODE_INVALID_REQUEST) {
    response.Clear();
    response.set_state(v1::WRITE_STATE_COMMITTED);
  }
  co_return response;
}

Fallible<DeadLetters> KeyedWrites::dead_letters() {
  if (spool_ == nullptr) return NoSpool();
  return DeadLetters(config_, spool_->disk(), log_);
}

Task<Fallible<v1::AdoptSpoolResponse>> KeyedWrites::Adopt(Call& call, TimePoint deadline) {
  if (spool_ == nullptr) co_return NoSpool();
  v1::AdoptSpoolResponse response;
  response.set_backlog(spool_->totals().backlog);
  std::optional<Failure> failure = co_await spool_->Adopt(call, deadline);
  if (failure) co_return *std::move(failure);
  co_return response;
}

}  // namespace pgkeel
