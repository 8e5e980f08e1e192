#include "server/writes/ledger/write_run.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>
#include <vector>

#include "server/exchange/flights.h"
#include "server/writes/ledger/ledger_entry.h"
#include "server/writes/ledger/plain_writes.h"

namespace pgkeel {
namespace {

// No write is begun after this, so each has nearly all of the budget, and a pause gets its turn.
constexpr Duration kLongestRun = 250ms;

// Fewer plain writes in a row would not make up for the question about their tables.
constexpr std::size_t kFewestPlainWrites = 8;

// The run is confirmed at the connection's own level, {0}. A write that has chosen another
// therefore waits as it asked, with a cut in that wait made visible.
constexpr const char* kDeferTheWait =
    "SELECT CASE WHEN pg_catalog.current_setting('synchronous_commit') OPERATOR(pg_catalog.=) "
    "ANY ('{{off,{0}}}') THEN pg_catalog.set_config('synchronous_commit', 'off', true) "
    "ELSE pg_catalog.set_config('client_min_messages', 'warning', true) END";
// A cursor WITH HOLD is run by the commit itself, after the deferred triggers, so none of the
// write's own SQL sees the setting change.
constexpr const char* kAtCommit = "DECLARE pgkeel_run NO SCROLL CURSOR WITH HOLD FOR ";

// Statements are numbered throughout the run. The ledger stores a write's response, so its COMMIT
// waits for its results, and leaves in the flight that takes the next write's statements. Only
// plain writes share a flight.
class WriteRun {
 public:
  WriteRun(const Config& config, const LedgerSql& sql, Call& call,
           std::span<const KeyedWrite> writes)
      : config_(config), sql_(sql), call_(call), writes_(writes), setup_(writes.front().setup) {}

  const CallSetup& setup() const { return setup_; }
  RunResult TakeResult() { return std::move(result_); }

  // Fails only with a rejection, so the engine never runs it again.
  Task<std::optional<Failure>> Run(Exchange& exchange) {
    const Stopped stop = co_await CommitEach(exchange);
    const Progress& progress = exchange.progress();
    const std::size_t committed =
        std::ranges::upper_bound(starts_, progress.committed()) - starts_.begin() - 1;
    std::optional<Failure> rejection =
        stop ? RejectionOf(exchange, *stop, committed) : std::nullopt;
    if (committed > 0) {
      const bool confirmed = co_await Confirm(exchange, writes_[committed - 1]);
      if (!confirmed) co_return std::nullopt;
    }
    for (std::size_t& i = result_.confirmed; i < committed; ++i) {
      if (progress.Unconfirmed(starts_[i + 1] - 1)) co_return std::nullopt;
    }
    result_.troubled = stop && !rejection;
    result_.rejection = rejection;
    if (rejection && rejection->has_statement_index())
      result_.rejection->set_statement_index(rejection->statement_index() - starts_[committed]);
    co_return rejection;
  }

 private:
  // Stops unless every write that was begun has committed.
  Task<Stopped> CommitEach(Exchange& exchange) {
    last_start_ = Clock::now() + kLongestRun;
    NoRows no_rows;
    const Parameters none;
    std::string level;
    Stopped stop = co_await exchange.Ask("SHOW synchronous_commit", none, 0, no_rows, level);
    if (stop) co_return stop;
    defer_the_wait_ = fmt::format(kDeferTheWait, level);
    // A pooler's backends would each have a check of their own for the table.
    const bool may_pipeline = !exchange.connection().facts().behind_pooler;
    while (!rest().empty() && MayBeginMore()) {
      if (may_pipeline && plain_.Leading(rest()).size() >= kFewestPlainWrites) {
        stop = co_await CommitPlainWrites(exchange);
      } else {
        stop = co_await Execute(exchange, rest().front());
      }
      if (stop) co_return stop;
    }
    // An open transaction keeps a pooler from giving the backend away before it has confirmed.
    exchange.SendOwn({.purpose = Purpose::kSetup}, "BEGIN");
    co_return co_await exchange.Fly(no_rows);
  }

  std::span<const KeyedWrite> rest() const { return writes_.subspan(starts_.size() - 1); }
  bool MayBeginMore() const { return starts_.back() == 0 || Clock::now() < last_start_; }

  // Returns the number of its first statement.
  std::uint32_t CountAsBegun(const KeyedWrite& write) {
    const std::uint32_t first = starts_.back();
    starts_.push_back(first + Count(write.statements));
    if (first == 0) return first;  // the engine has listed those
    for (const PlannedStatement& statement : write.statements)
      call_.activity().work.statements.push_back({statement.kind.shape});
    return first;
  }

  // Flies what is queued and the write's statements, and queues its COMMIT.
  Task<Stopped> Execute(Exchange& exchange, const KeyedWrite& write) {
    const std::uint32_t first = CountAsBegun(write);
    if (first > 0) BeginAfresh(exchange, write.setup);
    ResultCollector collector(write.statements, first, config_.limits.max_response_bytes,
                              ResultCollector::OnOverflow::kStop, call_.results());
    v1::BatchResponse response;
    LedgerEntry entry(sql_, write, collector, response, first, &last_response_);
    Stopped stop = co_await QueueTransaction(exchange, write.statements, first, collector, &entry);
    if (stop) co_return stop;
    // The reset before this write has failed, or has left something behind.
    if (exchange.replies().finished < starts_.back() || exchange.connection().tainted())
      co_return exchange.flight().StopHere();
    QueueCommit(exchange, kAtCommit + defer_the_wait_);
    co_return std::nullopt;
  }

  // Flies what is queued, and then as many writes as prove to be plain, which may be none.
  Task<Stopped> CommitPlainWrites(Exchange& exchange) {
    std::span<const KeyedWrite> writes = plain_.Leading(rest());
    if (starts_.back() > 0) BeginAfresh(exchange, writes.front().setup);
    setup_.isolation = "read committed";
    Stopped stop = co_await plain_.Examine(exchange, writes, starts_.back());
    setup_ = writes.front().setup;
    if (stop) co_return stop;
    if (exchange.connection().tainted()) co_return exchange.flight().StopHere();
    writes = plain_.Leading(writes);
    const bool chooses_level =
        std::ranges::count(setup_.settings, "synchronous_commit", &Settings::value_type::first) > 0;
    const std::string defer =
        chooses_level ? defer_the_wait_ : "SET LOCAL synchronous_commit = off";
    NoRows no_rows;
    // The flights grow, so that an error wastes little and slow writes do not outstay the run.
    for (std::size_t size = kFewestPlainWrites; !stop && !writes.empty() && MayBeginMore();
         size *= 6) {
      const std::span<const KeyedWrite> flight = writes.first(std::min(size, writes.size()));
      for (const KeyedWrite& write : flight) {
        setup_ = write.setup;
        stop = co_await plain_.Queue(exchange, write, CountAsBegun(write));
        if (stop) co_return stop;
        QueueCommit(exchange, defer);
      }
      stop = co_await exchange.Fly(no_rows);
      writes = writes.subspan(flight.size());
    }
    co_return stop;
  }

  void QueueCommit(Exchange& exchange, const std::string& before) {
    const std::uint32_t last = starts_.back() - 1;
    exchange.SendOwn({.purpose = Purpose::kRecord, .statement = last}, before.c_str());
    exchange.frame().Commit({.purpose = Purpose::kCommit, .statement = last});
    exchange.flight().progress().CommitSent(last);
  }

  // Does what the end of one lease and the start of the next would. The reset has a block of its
  // own, or the next BEGIN would take it in.
  void BeginAfresh(Exchange& exchange, const CallSetup& next) {
    if (next.caller != setup_.caller || next.settings != setup_.settings)
      exchange.connection().scan_rule().Suspect();
    exchange.SendOwn({.purpose = Purpose::kSetup}, "BEGIN");
    exchange.connection().SendInterimReset();
    exchange.SendOwn({.purpose = Purpose::kSetup}, "COMMIT");
    exchange.pipeline().cache().BeginCall();
    exchange.replies() = {};
    setup_ = next;
  }

  // The last flight's error, if write `index` would plainly meet it again. Running that write a
  // second time to be sure would use up sequence values, and undo an operator's cancel.
  std::optional<Failure> RejectionOf(Exchange& exchange, const Stop& stop,
                                     std::size_t index) const {
    if (!stop.can_continue || exchange.statements().BlameCache(stop)) return std::nullopt;
    const Purpose purpose = stop.command.purpose;
    const bool its_own =
        IsCallers(purpose) || (purpose == Purpose::kRecord && stop.error && stop.error->IsCancel());
    if (purpose != Purpose::kCommit && !(its_own && exchange.replies().claimed))
      return std::nullopt;
    Failure failure = exchange.Explain(stop, starts_[index], starts_[index + 1]);
    const std::string& sqlstate = failure.postgres().sqlstate();
    if (failure.retryable() || !HadNoEffect(failure.outcome()) || sqlstate.starts_with("53") ||
        sqlstate == "25006") {
      return std::nullopt;
    }
    return failure;
  }

  // Locks the ledger's row of the `last` write that committed, which is a write, and commits that.
  Task<bool> Confirm(Exchange& exchange, const KeyedWrite& last) {
    FlightReader& flight = exchange.flight();
    Connection& connection = exchange.connection();
    if (!exchange.landed() || flight.Halted()) co_return false;
    // A pooler's next backend may be of a server that has crashed or failed over since.
    if (connection.facts().behind_pooler &&
        connection.transaction() == Connection::Transaction::kNone)
      co_return false;
    const std::uint32_t index = flight.progress().committed();
    exchange.ResumeAt(index);
    exchange.frame().Rollback();
    BeginAfresh(exchange, {.keyed = true,
                           .needs_primary = true,
                           .isolation = "read committed",
                           .waits_for_database = false});
    exchange.frame().Begin(index);
    exchange.SendOwn({.purpose = Purpose::kRecord, .statement = index},
                     sql_.commit_to_disk.c_str());
    exchange.SendOwn({.purpose = Purpose::kQuestion, .statement = index}, sql_.exists.c_str(),
                     Parameters().AddText(last.setup.caller.c_str()).AddText(last.key.c_str()));
    flight.progress().Sent(index, /*standalone=*/false);
    exchange.Commit(index);
    exchange.Reset();
    NoRows no_rows;
    co_await exchange.Fly(no_rows);
    const std::optional<Reply>& locked = flight.replies().answer;
    co_return locked && locked->rows_affected() == 1 &&
        flight.progress().OutcomeOf(index, index + 1) == v1::OUTCOME_COMMITTED;
  }

  const Config& config_;
  const LedgerSql& sql_;
  Call& call_;
  std::span<const KeyedWrite> writes_;
  CallSetup setup_;  // the exchange reads this, and it changes with each transaction
  // The number of each begun write's first statement, and then the next number.
  std::vector<std::uint32_t> starts_ = {0};
  TimePoint last_start_;
  std::string last_response_;
  std::string defer_the_wait_;
  PlainWrites plain_{sql_};
  RunResult result_;
};

}  // namespace

bool MayJoinRun(const KeyedWrite& write) {
  return std::ranges::none_of(write.statements, [](const PlannedStatement& statement) {
    return statement.kind.effects.changes_schema || statement.kind.effects.outlives_reset;
  });
}

Task<RunResult> ApplyRun(Engine& engine, const LedgerSql& sql, Call& call,
                         std::span<const KeyedWrite> writes, const std::string& database) {
  WriteRun run(engine.config(), sql, call, writes);
  const Budget budget = Budget::Longest(engine.config().TimeOf(run.setup().caller), Clock::now());
  const Engine::Work work = [&](Exchange& exchange) { return run.Run(exchange); };
  const LeaseWatch watch{.database = database,
                         .on_failure = [](const Exchange&, const Failure&) {}};
  v1::CallInfo info;
  co_await engine.Run(call, budget, run.setup(), writes.front().statements, work, info, &watch);
  co_return run.TakeResult();
}

}  // namespace pgkeel
