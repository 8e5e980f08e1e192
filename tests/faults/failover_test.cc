// No acknowledged write is lost when a synchronous standby takes over. PGKEEL_TEST_FAILOVERS
// lengthens it. The seed fixes the choices, not their timing.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <functional>
#include <iostream>
#include <list>
#include <map>
#include <mutex>
#include <random>
#include <stop_token>
#include <string>
#include <thread>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "tests/support/calls.h"
#include "tests/support/expectations.h"
#include "tests/support/knobs.h"
#include "tests/support/multi_calls.h"
#include "tests/support/replicated_pair.h"
#include "tests/support/wire_client.h"

namespace pgkeel::test::failover {
namespace {

enum class Kind : std::uint8_t {
  kQuery,
  kAtomicBatch,
  kIndependentBatch,
  kStream,
  kTransaction,
  kProcedure,
  kPort,
  kKeyed,
  kBufferable,
};
constexpr std::array kKindNames = {"Query",           "atomic Batch", "independent Batch",
                                   "StreamQuery",     "Transaction",  "procedure",
                                   "PostgreSQL port", "keyed Query",  "bufferable Query"};

// Two of each kind, and the odd ones hide warnings.
constexpr int kWriterCount = 2 * kKindNames.size();
Kind KindOf(int writer) { return static_cast<Kind>(writer / 2); }

// With no unique key, so that a write that is applied twice shows.
constexpr const char* kSchema = R"(
  CREATE TABLE t (id int, writer int);
  CREATE PROCEDURE put_two(id int, writer int) LANGUAGE plpgsql AS $$BEGIN
    INSERT INTO t VALUES (id, writer); COMMIT; INSERT INTO t VALUES (id + 1, writer); END$$)";

using Counts = std::map<std::string, int>;

// What the writers were told. Any thread may call it.
class Journal {
 public:
  struct Entry {
    int writer;
    v1::Outcome outcome;
  };

  // Each write has an even id, and the next one too if it needs it.
  int NextId() { return last_id_ += 2; }

  void Note(int id, int writer, v1::Outcome outcome) {
    const std::lock_guard lock(mutex_);
    entries_[id] = {.writer = writer, .outcome = outcome};
    if (outcome == kCommitted) last_acknowledged_.at(writer) = id;
  }
  void Count(const std::string& event, int times = 1) {
    const std::lock_guard lock(mutex_);
    counts_[event] += times;
  }

  bool AllAcknowledgedAfter(int id) {
    const std::lock_guard lock(mutex_);
    return std::ranges::min(last_acknowledged_) > id;
  }
  Counts counts() {
    const std::lock_guard lock(mutex_);
    return counts_;
  }
  std::map<int, Entry> entries() {
    const std::lock_guard lock(mutex_);
    return entries_;
  }

  // Budgets grow while the test waits, so that a slow machine also gets calls through.
  void StartPhase() { phase_start_ = std::chrono::steady_clock::now(); }
  std::chrono::milliseconds Slack() const {
    return std::chrono::ceil<std::chrono::milliseconds>(
        (std::chrono::steady_clock::now() - phase_start_.load()) / 10);
  }

 private:
  std::atomic<int> last_id_ = 0;
  std::atomic<std::chrono::steady_clock::time_point> phase_start_ =
      std::chrono::steady_clock::now();
  std::mutex mutex_;
  std::map<int, Entry> entries_;
  std::array<int, kWriterCount> last_acknowledged_{};
  Counts counts_;
};

class Writer {
 public:
  Writer(const Server& server, Journal& journal, int number, int seed)
      : server_(server), journal_(journal), number_(number), random_(seed * 100 + number) {}

  void Write() {
    const int id = journal_.NextId();
    switch (KindOf(number_)) {
      case Kind::kQuery:
        Note(id, Send(RequestFor(Insert(id))).status);
        break;
      case Kind::kAtomicBatch:
        WriteBatch(id, Mode::kAtomic);
        break;
      case Kind::kIndependentBatch:
        WriteBatch(id, Mode::kIndependent);
        break;
      case Kind::kStream:
        WriteStream(id);
        break;
      case Kind::kTransaction:
        WriteTransaction(id);
        break;
      case Kind::kProcedure: {
        const Answer answer =
            Send(RequestFor(Statement("CALL put_two($1, $2)", {Int(id), Int(number_)})));
        for (const int each : {id, id + 1}) Note(each, answer.status);
        break;
      }
      case Kind::kPort:
        WriteOnThePort(id);
        break;
      case Kind::kKeyed:
      case Kind::kBufferable:
        WriteKeyed(id);
        break;
    }
    std::this_thread::sleep_for(Millis(5, 25));
  }

 private:
  bool OneIn(int n) { return random_() % n == 0; }
  std::chrono::milliseconds Millis(int least, int most) {
    return std::chrono::milliseconds(least + random_() % (most - least));
  }
  std::chrono::milliseconds Budget() {
    return OneIn(3) ? Millis(10, 40) : Millis(60, 120) + journal_.Slack();
  }

  // Some that have no key fail.
  v1::Statement Insert(int id) {
    const bool fails = KindOf(number_) < Kind::kKeyed && OneIn(12);
    return Statement("INSERT INTO t VALUES ($1::int / $2::int, $3) RETURNING id",
                     {Int(id), Int(fails ? 0 : 1), Int(number_)});
  }

  v1::CallOptions Options() {
    v1::CallOptions options;
    Set(options.mutable_timeout(), Budget());
    if (number_ % 2 == 1) (*options.mutable_settings())["client_min_messages"] = "error";
    return options;
  }

  template <typename Message = v1::QueryRequest>
  Message RequestFor(const v1::Statement& statement) {
    Message request;
    *request.mutable_statement() = statement;
    *request.mutable_options() = Options();
    return request;
  }

  // Now and then, cancels the call a moment later. The call must outlive the thread.
  template <typename Cancellable>
  std::jthread MaybeCancel(Cancellable& call) {
    if (!OneIn(6)) return {};
    return std::jthread([&call, delay = Millis(0, 15)] {
      std::this_thread::sleep_for(delay);
      call.Cancel();
    });
  }

  Answer Send(const v1::QueryRequest& request) {
    BackgroundQuery call(server_, request);
    const std::jthread canceller = MaybeCancel(call);
    return call.Await();
  }

  void Note(int id, const v1::Failure& failure) {
    if (failure.outcome() == kUnknown && failure.code() == kTimeout)
      journal_.Count("timeouts in doubt");
    if (failure.outcome() == kRolledBack) journal_.Count("rollbacks");
    journal_.Note(id, number_, failure.outcome());
  }

  void Note(int id, const grpc::Status& status) {
    if (const auto failure = DecodeFailure(status)) {
      Note(id, *failure);
      return;
    }
    if (status.error_code() == grpc::CANCELLED) journal_.Count("cancels by the caller");
    journal_.Note(id, number_, status.ok() ? kCommitted : kUnknown);
  }

  void WriteBatch(int id, Mode mode) {
    v1::BatchRequest request = BatchOf({Insert(id), Insert(id + 1)}, mode);
    *request.mutable_options() = Options();
    const BatchAnswer answer = Batch(server_, request);
    for (int i = 0; i < 2; ++i) {
      if (answer.ok() && answer.response.entries(i).has_failure()) {
        Note(id + i, answer.FailureOf(i));
      } else {
        Note(id + i, answer.status);
      }
    }
  }

  void WriteStream(int id) {
    Stream stream(server_, RequestFor<v1::StreamQueryRequest>(Insert(id)));
    const std::jthread canceller = MaybeCancel(stream);
    Note(id, stream.Finish().status);
  }

  void WriteTransaction(int id) {
    Txn txn(server_, Options());
    const std::jthread canceller = MaybeCancel(txn);
    v1::TransactionRequest step;
    *step.mutable_statement() = Insert(id);
    txn.Send(step);
    step.mutable_commit();
    const auto reply = txn.Send(step);
    const Ending ending = txn.Finish();
    // The reply is a promise already, even if a cancel overtakes the status.
    Note(id, reply && reply->ended() == kCommitted ? grpc::Status::OK : ending.status);
  }

  // Only a warning tells the port of a cancel from outside, so those spare a client that hides
  // them.
  void WriteOnThePort(int id) {
    const bool hides = number_ % 2 == 1;
    WireClient client(server_.postgres_port());
    const WireAnswer login = client.LogIn({{"user", "any"},
                                           {"database", "postgres"},
                                           {"statement_timeout", std::to_string(Budget().count())},
                                           {"application_name", hides ? "hides" : "pgkeel"},
                                           {"client_min_messages", hides ? "error" : "warning"}});
    if (!login.ok()) return;
    const std::string insert = absl::StrCat("INSERT INTO t VALUES (", id, ", ", number_, ")");
    const std::jthread canceller = MaybeCancel(client);
    const bool in_block = OneIn(2);
    if (in_block && !client.Run("BEGIN; " + insert).ok()) {
      journal_.Note(id, number_, kRolledBack);
    } else {
      journal_.Note(id, number_, client.Run(in_block ? "COMMIT" : insert).outcome());
    }
  }

  bool LedgerHas(const std::string& key) {
    grpc::ClientContext context;
    SetDeadline(context, Budget());
    v1::GetWriteRequest request;
    request.set_idempotency_key(key);
    v1::GetWriteResponse response;
    const bool committed = server_.database().GetWrite(&context, request, &response).ok() &&
                           response.state() == v1::WRITE_STATE_COMMITTED;
    if (committed) journal_.Count("GetWrite COMMITTED");
    return committed;
  }

  // A failure speaks of one call and not of the key, so none of them rules the write out.
  void WriteKeyed(int id) {
    const std::string key = std::to_string(id);
    v1::QueryRequest request = RequestFor(Insert(id));
    request.mutable_write()->set_idempotency_key(key);
    request.mutable_write()->set_buffer_if_unavailable(KindOf(number_) == Kind::kBufferable);
    bool acknowledged = false;
    for (int attempt = 0; attempt < 2 && (!acknowledged || OneIn(3)); ++attempt) {
      *request.mutable_options() = Options();
      const Answer answer = Send(request);
      const v1::CallInfo& info = answer.response.info();
      if (info.duplicate()) journal_.Count("duplicates");
      if (info.write_state() == v1::WRITE_STATE_BUFFERED) journal_.Count("buffered");
      acknowledged |= answer.ok() || answer.failure.outcome() == kCommitted;
      if (OneIn(3)) acknowledged |= LedgerHas(key);
    }
    journal_.Note(id, number_, acknowledged ? kCommitted : kUnknown);
  }

  const Server& server_;
  Journal& journal_;
  int number_;
  std::mt19937 random_;
};

// One primary's life, from the first write to the count on its successor.
class Round {
 public:
  explicit Round(int seed) : seed_(seed), pair_(primary_), server_(Prepare()) {}

  void Run() {
    std::list<std::jthread> threads;
    for (int number = 0; number < kWriterCount; ++number) {
      threads.emplace_back([this, number](const std::stop_token& stop) {
        for (Writer writer(server_, journal_, number, seed_); !stop.stop_requested();)
          writer.Write();
      });
    }
    std::jthread canceller([this](const std::stop_token& stop) { CancelFromOutside(stop); });

    AwaitEveryWriter();
    Freeze(/*writes_each=*/1);
    pair_.ThawLink();
    AwaitEveryWriter();
    Await("every kind of answer", [this] {
      Counts seen = journal_.counts();
      return seen["duplicates"] > 0 && seen["GetWrite COMMITTED"] > 0 && seen["rollbacks"] > 0 &&
             seen["cancels by the caller"] > 0;
    });
    // By its second write, a writer has had its answer to the first.
    const int frozen_at = Freeze(/*writes_each=*/2);
    canceller = {};
    Await("a commit that waits", [this] { return pair_.CommitsWaiting() > 0; });
    const std::map<int, int> before = Stored(primary_);
    pair_.FailOver();
    AwaitEveryWriter();
    for (std::jthread& thread : threads) thread.request_stop();
    threads.clear();

    Await("the spool to drain", [this] {
      const v1::StatsResponse stats = server_.Stats();
      return stats.spool().backlog() == 0 && stats.pool().active_connections() == 0;
    });
    EXPECT_EQ(server_.Stats().spool().dead_letters(), 0U);
    const std::map<int, int> after = Stored(pair_.standby());
    CheckPromises(after);
    for (const auto& [id, copies] : before) {
      if (id > frozen_at && !after.contains(id)) journal_.Count("rows that the failover dropped");
    }
    EXPECT_GT(journal_.counts()["rows that the failover dropped"], 0);
  }

  Counts counts() { return journal_.counts(); }

 private:
  // Makes the tables, and returns the server's settings.
  Variables Prepare() {
    Sql sql = primary_.Connect();
    sql.Exec(kSchema);
    if (seed_ % 2 == 0) sql.Exec("ALTER ROLE postgres SET client_min_messages = error");
    std::string url = primary_.Url();
    url.insert(url.rfind('/'), absl::StrCat(",127.0.0.1:", pair_.standby().port()));
    // The breaker and the delays are set so that the faults are met by calls.
    return {{"DATABASE_URL", url},
            {"PGKEEL_SPOOL_DIR", spool_.path()},
            {"PGKEEL_POSTGRES_LISTEN", "127.0.0.1:0"},
            {"POOL_MAX_SIZE", "24"},
            {"PGKEEL_BREAKER_FAILURE_THRESHOLD", "1000"},
            {"PGKEEL_PROBE_INTERVAL", "20ms"},
            {"PGKEEL_RECONNECT_MIN_DELAY", "50ms"},
            {"PGKEEL_RECONNECT_MAX_DELAY", "200ms"}};
  }

  void Await(const std::string& what, const std::function<bool()>& condition) {
    journal_.StartPhase();
    // After one wait has failed, the others would only take as long.
    if (stuck_ || Eventually(condition, 2min)) return;
    stuck_ = true;
    ADD_FAILURE() << "waited in vain for " << what;
  }

  void AwaitEveryWriter() {
    Await("every writer to succeed",
          [this, from = journal_.NextId()] { return journal_.AllAcknowledgedAfter(from); });
  }

  // Returns an id that is older than every write that the standby cannot have, once waits for the
  // standby have been cut short in every way. A row is visible only after its wait has ended.
  int Freeze(int writes_each) {
    pair_.FreezeLink();
    const int from = journal_.NextId();
    Counts earlier = journal_.counts();
    Sql sql = primary_.Connect();
    Await("commits that the standby lacks", [&] {
      Counts now = journal_.counts();
      for (const char* event : {"timeouts in doubt", "waits cancelled from outside", "buffered"}) {
        if (now[event] == earlier[event]) return false;
      }
      // The last two writers' rows may be behind older ones in the spool.
      return sql.Number(
                 "SELECT count(*) FROM (SELECT FROM t WHERE id > $1 AND writer < $2 GROUP BY writer"
                 " HAVING count(DISTINCT id / 2) >= $3) done",
                 {absl::StrCat(from), absl::StrCat(kWriterCount - 2), absl::StrCat(writes_each)}) ==
             kWriterCount - 2;
    });
    return from;
  }

  void CancelFromOutside(const std::stop_token& stop) {
    std::mt19937 random(seed_);
    Sql sql = primary_.Connect();
    while (!stop.stop_requested()) {
      std::this_thread::sleep_for(15ms);
      for (const auto& backend :
           sql.Rows("SELECT pid, wait_event FROM pg_stat_activity"
                    " WHERE application_name = 'pgkeel' AND state <> 'idle' ORDER BY pid")) {
        if (random() % 6 != 0) continue;
        sql.Exec("SELECT pg_cancel_backend($1)", {backend[0]});
        if (backend[1] == "SyncRep") journal_.Count("waits cancelled from outside");
      }
    }
  }

  // How often each id is there.
  static std::map<int, int> Stored(const Cluster& cluster) {
    std::map<int, int> copies;
    for (const auto& row : cluster.Connect().Rows("SELECT id FROM t")) ++copies[std::stoi(row[0])];
    return copies;
  }

  void CheckPromises(const std::map<int, int>& stored) {
    Counts broken;
    for (const auto& [id, entry] : journal_.entries()) {
      const int copies = stored.contains(id) ? stored.at(id) : 0;
      const int least = entry.outcome == kCommitted ? 1 : 0;
      const int most = entry.outcome == kCommitted || entry.outcome == kUnknown ? 1 : 0;
      journal_.Count(v1::Outcome_Name(entry.outcome));
      if (copies >= least && copies <= most) continue;
      ++broken[absl::StrCat(kKindNames.at(entry.writer / 2),
                            entry.writer % 2 == 1 ? " without warnings: " : ": ",
                            v1::Outcome_Name(entry.outcome), " but ", copies, " rows")];
    }
    journal_.Count("broken promises", 0);
    for (const auto& [promise, times] : broken) {
      journal_.Count("broken promises", times);
      ADD_FAILURE() << promise << ", " << times << " times";
    }
  }

  int seed_;
  bool stuck_ = false;
  Journal journal_;
  TempDir spool_;
  Cluster primary_;
  ReplicatedPair pair_;
  Server server_;
};

TEST(FailoverTest, EveryAcknowledgedWriteIsOnTheNewPrimaryOnceAndNoDeniedOneIs) {
  const int failovers = Knob("PGKEEL_TEST_FAILOVERS", 2);
  Counts totals;
  for (int seed = FirstSeed(); seed < FirstSeed() + failovers && !HasFailure(); ++seed) {
    SCOPED_TRACE(absl::StrCat("PGKEEL_TEST_SEED=", seed));
    Round round(seed);
    round.Run();
    ++totals["failovers"];
    for (const auto& [event, times] : round.counts()) totals[event] += times;
  }
  std::cout << absl::StrJoin(totals, "\n", absl::PairFormatter(": ")) << "\n";
  EXPECT_EQ(totals["failovers"], failovers);
}

}  // namespace
}  // namespace pgkeel::test::failover
