// Seeded mixes of load, cancels and faults. The seed fixes the choices, not their timing.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <atomic>
#include <list>
#include <map>
#include <mutex>
#include <random>
#include <set>
#include <string>
#include <thread>

#include "tests/support/copy_calls.h"
#include "tests/support/listen_call.h"
#include "tests/support/multiplex_stream.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

constexpr int kCallers = 8;

class ChaosTest : public ServerTest {
 protected:
  // Has each caller take turns for a few seconds, with a fault every few tens of ms.
  // A slow machine gets longer, until the test has seen `enough`.
  template <typename Turn, typename Enough>
  void Run(const Turn& turn, const Enough& enough) {
    std::atomic<bool> over = false;
    std::list<std::jthread> callers;
    for (int caller = 0; caller < kCallers; ++caller) {
      callers.emplace_back([&, caller] {
        std::mt19937 random(caller + 1);
        while (!over) turn(random);
      });
    }
    std::mt19937 random(0);
    for (int i = 0; i < 60 || (i < 2000 && !enough()); ++i) {
      std::this_thread::sleep_for(std::chrono::milliseconds(20 + random() % 80));
      Disturb(random);
    }
    over = true;
  }

  // Waits until nothing that was sent can still take effect.
  void Settle() {
    proxy().Accept();
    proxy().Thaw();
    ASSERT_TRUE(Eventually([&] {
      const v1::PoolStats pool = server().Stats().pool();
      return pool.active_connections() == 0 && pool.total_acquisitions() == pool.total_releases() &&
             Query(server(), "SELECT 1").ok() &&
             server().Health().state() == v1::LIFECYCLE_STATE_HEALTHY &&
             std::cmp_equal(Backends(), pool.total_connections());
    }));
  }

  void Disturb(std::mt19937& random) {
    switch (random() % 8) {
      case 0:
        proxy().ResetAll();
        break;
      case 1:
        sql().Exec(
            "SELECT pg_terminate_backend(pid) FROM (SELECT pid FROM pg_stat_activity WHERE "
            "datname = current_database() AND application_name = 'pgkeel' LIMIT 1) one");
        break;
      case 2:
        proxy().Arm({.type = 'B', .containing = "COMMIT", .fault = Fault::kLoseReply});
        break;
      case 3:
        proxy().Arm({.direction = random() % 2 == 0 ? Direction::kToClient : Direction::kToServer,
                     .nth = static_cast<int>(1 + random() % 40)});
        break;
      case 4:
        proxy().FreezeExisting();
        std::this_thread::sleep_for(150ms);
        proxy().Thaw();
        break;
      default:
        proxy().DelayCancels(std::chrono::milliseconds(random() % 100));
    }
  }

  // So that the faults are met by calls, rather than by an open circuit.
  Variables settings_ = {{"POOL_MAX_SIZE", "4"},
                         {"PGKEEL_BREAKER_FAILURE_THRESHOLD", "20"},
                         {"PGKEEL_PROBE_INTERVAL", "20ms"}};
};

// What the callers were told of each row that they tried to insert.
class Claims {
 public:
  int NextId() { return next_ += 3; }

  void Add(int id, v1::Outcome outcome) {
    const std::lock_guard lock(mutex_);
    outcomes_[id] = outcome;
  }

  // A status with no Failure is the caller's own cancel, which tells it nothing.
  void Add(int id, const grpc::Status& status) {
    const auto failure = DecodeFailure(status);
    EXPECT_TRUE(status.ok() || failure || status.error_code() == grpc::CANCELLED)
        << status.error_message();
    Add(id, status.ok() ? kCommitted : failure ? failure->outcome() : kUnknown);
  }

  // Of a step or a multiplexed call that would commit the row.
  template <typename AnyAnswer>
  void Add(int id, const AnyAnswer& answer) {
    EXPECT_TRUE(answer.ok() || answer.failure.outcome() != v1::OUTCOME_UNSPECIFIED) << answer;
    Add(id, answer.ok() ? kCommitted : answer.failure.outcome());
  }

  std::set<v1::Outcome> Kinds() {
    const std::lock_guard lock(mutex_);
    std::set<v1::Outcome> kinds;
    for (const auto& [id, outcome] : outcomes_) kinds.insert(outcome);
    return kinds;
  }

  const std::map<int, v1::Outcome>& outcomes() const { return outcomes_; }

 private:
  std::atomic<int> next_ = 0;
  std::mutex mutex_;
  std::map<int, v1::Outcome> outcomes_;
};

v1::Statement Insert(int id, std::mt19937& random) {
  const double pause = random() % 5 == 0 ? 0.001 * static_cast<double>(random() % 60) : 0;
  return Statement(
      "INSERT INTO t SELECT $1::int / $3 FROM pg_sleep($2) RETURNING id, current_setting('app.id')",
      {Int(id), Double(pause), Int(random() % 20 == 0 ? 0 : 1)});
}

void ExpectOwnAnswer(const v1::Result& result, int id, int call) {
  ASSERT_EQ(result.rows_size(), 1);
  EXPECT_EQ(result.rows(0).values(0), Int(id));
  EXPECT_EQ(result.rows(0).values(1), Text(std::to_string(call)));
}

// Inserts three rows: by one statement, by a COPY, and in a transaction. With a pin, each sees the
// setting that the session made, or the session has ended.
void UseASession(const Server& server, v1::CallOptions options, int id, Claims& claims,
                 std::mt19937& random) {
  const bool pinned = random() % 2 == 0;
  if (pinned) options.clear_settings();
  SessionCall session(server, {.options = options});
  if (pinned && !session.Run("SET app.id = " + std::to_string(id)).ok()) return;
  const auto insert = [&](int row) {
    v1::SessionRequest step;
    *step.mutable_statement() = Insert(row, random);
    session.Send(step);
    if (random() % 4 == 0) session.SendCancel();
    StepAnswer answer = session.Await();
    if (answer.ok()) ExpectOwnAnswer(answer.results.at(0), row, id);
    return answer;
  };

  const StepAnswer alone = insert(id);
  claims.Add(id, alone);
  if (alone.ended) return;
  const StepAnswer copied =
      session.Run(StatementStep("COPY t FROM STDIN"), std::to_string(id + 1) + "\n");
  claims.Add(id + 1, copied);
  if (!session.Run("BEGIN").ok()) return;
  if (insert(id + 2).ok()) {
    claims.Add(id + 2, session.Run("COMMIT"));
  } else {
    claims.Add(id + 2, kRolledBack);
  }
}

void UseCopy(const Server& server, const v1::CallOptions& options, int id, Claims& claims,
             std::mt19937& random) {
  CopyInCall load(server, "COPY t FROM STDIN", {.options = options});
  load.Send(std::to_string(id) + (random() % 10 == 0 ? "\nbad\n" : "\n"));
  claims.Add(id, (random() % 5 == 0 ? load.Close() : load.Commit()).status);

  const std::string next = std::to_string(id + 1);
  const CopyOutAnswer out = CopyOutCall(server,
                                        "COPY (INSERT INTO t VALUES (" + next +
                                            ") RETURNING id, current_setting('app.id')) TO STDOUT",
                                        {.options = options})
                                .Finish();
  EXPECT_TRUE(!out.ok() || out.data == next + "\t" + std::to_string(id) + "\n") << out.data;
  claims.Add(id + 1, out.status);
}

// Three calls in one message, of which one is a batch. One may be cancelled, or all abandoned.
void UseMultiplex(const Server& server, v1::CallOptions options, int id, Claims& claims,
                  std::mt19937& random) {
  v1::MultiplexRequest message;
  for (int row = id; row < id + 3; ++row) {
    (*options.mutable_settings())["app.id"] = std::to_string(row);
    v1::QueryRequest query;
    *query.mutable_statement() = Insert(row, random);
    *query.mutable_options() = options;
    v1::BatchRequest batch = BatchOf({query.statement()});
    *batch.mutable_options() = options;
    row == id ? AddCall(message, row, batch) : AddCall(message, row, query);
  }
  MultiplexStream stream(server);
  stream.Send(message);
  std::this_thread::sleep_for(std::chrono::microseconds(random() % 5000));
  if (random() % 2 == 0) stream.SendCancel(id + random() % 3);
  if (random() % 10 == 0) {
    for (int row = id; row < id + 3; ++row) claims.Add(row, kUnknown);
    return;
  }
  EXPECT_THAT(stream.Close(), Succeeds());
  for (int row = id; row < id + 3; ++row) {
    const MultiplexedAnswer answer = stream.Await(row);
    claims.Add(row, answer);
    if (!answer.ok()) continue;
    ExpectOwnAnswer(row == id ? answer.message.batch().entries().at(0).result() : answer.result(),
                    row, row);
  }
  EXPECT_EQ(stream.unclaimed(), 0U);
}

void TakeATurn(const Server& server, Claims& claims, std::mt19937& random) {
  const int id = claims.NextId();
  v1::CallOptions options;
  (*options.mutable_settings())["app.id"] = std::to_string(id);
  Set(options.mutable_timeout(),
      std::chrono::milliseconds(random() % 3 == 0 ? 5 + random() % 60 : 2000));
  const auto kind = random() % 11;
  if (kind >= 9) {
    UseMultiplex(server, options, id, claims, random);
  } else if (kind == 8) {
    UseCopy(server, options, id, claims, random);
  } else if (kind >= 6) {
    UseASession(server, options, id, claims, random);
  } else if (kind < 3) {
    v1::QueryRequest request;
    *request.mutable_statement() = Insert(id, random);
    *request.mutable_options() = options;
    BackgroundQuery call(server, request);
    if (kind == 0) {
      std::this_thread::sleep_for(std::chrono::microseconds(random() % 5000));
      call.Cancel();
    }
    if (call.Await().ok()) ExpectOwnAnswer(call.Await().result(), id, id);
    claims.Add(id, call.Await().status);
  } else if (kind < 5) {
    v1::BatchRequest request =
        BatchOf({Insert(id, random), Insert(id + 1, random), Insert(id + 2, random)},
                kind == 3 ? Mode::kAtomic : Mode::kIndependent);
    *request.mutable_options() = options;
    const BatchAnswer answer = Batch(server, request);
    for (int i = 0; i < 3; ++i) {
      claims.Add(id + i, answer.status);
      if (!answer.ok()) continue;
      if (answer.response.entries(i).has_failure()) {
        claims.Add(id + i, answer.FailureOf(i).outcome());
      } else {
        ExpectOwnAnswer(answer.response.entries(i).result(), id + i, id);
      }
    }
  } else {
    Txn txn(server, options);
    const v1::Statement insert = Insert(id, random);
    const auto reply = txn.Run(insert.sql(), {insert.params().begin(), insert.params().end()});
    if (reply.has_result()) ExpectOwnAnswer(reply.result(), id, id);
    claims.Add(id, txn.Commit().status);
  }
}

TEST_F(ChaosTest, EveryCallGetsItsOwnAnswerAndATrueOutcome) {
  sql().Exec("CREATE TABLE t (id int)");
  StartThroughProxy(settings_);
  Claims claims;

  Run([&](std::mt19937& random) { TakeATurn(server(), claims, random); },
      [&] { return claims.Kinds().size() == 4; });

  Settle();
  std::multiset<int> stored;
  for (const auto& row : sql().Rows("SELECT id FROM t")) stored.insert(std::stoi(row[0]));
  for (const auto& [id, outcome] : claims.outcomes()) {
    EXPECT_LE(stored.count(id), outcome == kCommitted || outcome == kUnknown ? 1U : 0U) << id;
    EXPECT_GE(stored.count(id), outcome == kCommitted ? 1U : 0U) << id;
  }
  EXPECT_THAT(claims.Kinds(),
              testing::UnorderedElementsAre(kNotExecuted, kRolledBack, kCommitted, kUnknown));
}

TEST_F(ChaosTest, ASubscriberGetsEveryNotificationInOrderOrAGap) {
  settings_.insert(
      {{"PGKEEL_RECONNECT_MIN_DELAY", "10ms"}, {"PGKEEL_RECONNECT_MAX_DELAY", "50ms"}});
  StartThroughProxy(settings_);
  std::atomic<int> committed = 0;
  std::atomic<int> gaps = 0;
  std::atomic<int> heard = 0;
  const std::jthread notifier([&, direct = cluster().Connect(database())](
                                  const std::stop_token& stop) mutable {
    for (; !stop.stop_requested(); ++committed) {
      direct.Exec("SELECT pg_notify('n', $1), pg_sleep(0.002)", {std::to_string(committed + 1)});
    }
  });
  const auto subscribe = [&](std::mt19937& random) {
    ListenCall subscriber(server(), {"n", "own" + std::to_string(random())});
    if (subscriber.Next() != ListenCall::kListening) return;
    // The first may be any up to this. After it they count up, until a gap.
    int latest = committed + 2;
    int last = 0;
    for (auto left = random() % 100; left > 0; --left) {
      const std::string event = subscriber.Next();
      if (event == ListenCall::kConnectionGap) {
        ++gaps;
        latest = committed + 2;
        continue;
      }
      ASSERT_THAT(event, testing::StartsWith("n: "));
      const int number = std::stoi(event.substr(3));
      ASSERT_TRUE(number > last && number <= latest) << number << " after " << last;
      last = number;
      latest = number + 1;
      ++heard;
    }
  };

  Run(subscribe, [&] { return gaps > 0 && heard > 100; });

  Settle();
  EXPECT_GT(gaps, 0);
  EXPECT_GT(heard, 100);
}

TEST_F(ChaosTest, SerializableTransfersKeepTheTotal) {
  sql().Exec(
      "CREATE TABLE accounts AS SELECT id, 1000 AS balance FROM generate_series(0, 19) id;"
      "ALTER TABLE accounts ADD PRIMARY KEY (id); CREATE TABLE transfers (n serial)");
  StartThroughProxy(settings_);
  std::atomic<int> committed = 0;
  std::atomic<int> unknown = 0;
  const auto transfer = [&](std::mt19937& random) {
    v1::CallOptions options;
    options.set_isolation(v1::ISOLATION_SERIALIZABLE);
    (*options.mutable_settings())["lock_timeout"] = "100ms";
    Txn txn(server(), options);
    // Read, then write what was computed: only serializability keeps this right.
    for (const int change : {-7, 7}) {
      const v1::Value account = Int(static_cast<int>(random() % 20));
      const auto read = txn.Run("SELECT balance FROM accounts WHERE id = $1", {account});
      if (!read.has_result()) break;
      const std::int64_t balance = read.result().rows(0).values(0).int_value();
      txn.Run("UPDATE accounts SET balance = $2 WHERE id = $1", {account, Int(balance + change)});
      if (random() % 20 == 0) return;  // the caller dies
    }
    txn.Run("INSERT INTO transfers DEFAULT VALUES");
    const Ending ending = txn.Commit();
    if (ending.ok()) ++committed;
    if (ending.failure.outcome() == kUnknown) ++unknown;
  };

  Run(transfer, [&] { return committed > 10; });

  Settle();
  EXPECT_EQ(sql().Number("SELECT sum(balance) FROM accounts"), 20000);
  const std::int64_t stored = sql().Number("SELECT count(*) FROM transfers");
  EXPECT_GT(committed, 10);
  EXPECT_GE(stored, committed);
  EXPECT_LE(stored, committed + unknown);
}

}  // namespace
}  // namespace pgkeel::test
