// Seeded mixes of load, cancels and faults. The seed fixes the choices, not their timing.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <atomic>
#include <list>
#include <random>
#include <set>
#include <string>
#include <thread>

#include "tests/faults/chaos_callers.h"
#include "tests/support/listen_call.h"
#include "tests/support/server_test.h"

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

  void ExpectTableToAgreeWith(const Claims& claims) {
    std::multiset<int> stored;
    for (const auto& row : sql().Rows("SELECT id FROM t")) stored.insert(std::stoi(row[0]));
    for (const auto& [id, outcome] : claims.outcomes()) {
      EXPECT_LE(stored.count(id), outcome == kCommitted || outcome == kUnknown ? 1U : 0U) << id;
      EXPECT_GE(stored.count(id), outcome == kCommitted ? 1U : 0U) << id;
    }
  }

  void Disturb(std::mt19937& random) {
    switch (random() % 8) {
      case 0:
        proxy().ResetAll();
        break;
      case 1:
        sql().Exec(
            "SELECT pg_terminate_backend(pid) FROM (SELECT pid FROM pg_stat_activity WHERE "
            "datname = current_database() AND backend_type = 'client backend' AND "
            "application_name <> 'outside' ORDER BY random() LIMIT 1) one");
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

TEST_F(ChaosTest, EveryCallGetsItsOwnAnswerAndATrueOutcome) {
  sql().Exec("CREATE TABLE t (id int)");
  StartThroughProxy(settings_);
  Claims claims;

  Run([&](std::mt19937& random) { TakeATurn(server(), claims, random); },
      [&] { return claims.Kinds().size() == 4; });

  Settle();
  ExpectTableToAgreeWith(claims);
  EXPECT_THAT(claims.Kinds(),
              testing::UnorderedElementsAre(kNotExecuted, kRolledBack, kCommitted, kUnknown));
}

TEST_F(ChaosTest, ClientsOfBothPortsGetTheirOwnAnswersAndTrueOutcomes) {
  sql().Exec("CREATE TABLE t (id int)");
  settings_.emplace("PGKEEL_POSTGRES_LISTEN", "127.0.0.1:0");
  StartThroughProxy(settings_);
  Claims of_calls;
  Claims of_port(/*first=*/1'000'000'000);
  const int port = server().postgres_port();

  Run(
      [&](std::mt19937& random) {
        random() % 4 == 0 ? TakeATurn(server(), of_calls, random)
                          : TakeATurnOnThePort(port, database(), of_port, random);
      },
      [&] { return of_port.Kinds().size() == 3; });

  Settle();
  ExpectTableToAgreeWith(of_calls);
  ExpectTableToAgreeWith(of_port);
  EXPECT_THAT(of_port.Kinds(), testing::UnorderedElementsAre(kRolledBack, kCommitted, kUnknown));
}

TEST_F(ChaosTest, ImpoliteCallersGetTrueOutcomesAndNeverStarveABystander) {
  sql().Exec("CREATE TABLE t (id int)");
  // A full queue turns away its most numerous kind. The callers' own short calls, three each at
  // most, must never be that kind.
  settings_.insert({{"POOL_MAX_WAITERS", "80"},
                    {"PGKEEL_STREAM_IDLE_TIMEOUT", "300ms"},
                    {"PGKEEL_TRANSACTION_IDLE_TIMEOUT", "300ms"},
                    {"PGKEEL_MAX_RESPONSE_BYTES", "256KiB"}});
  StartThroughProxy(settings_);
  Claims claims;
  std::atomic<int> served = 0;
  std::jthread bystander([&](const std::stop_token& stop) {
    // The faults reach it too, and with these options it is run again after one.
    v1::QueryRequest request = Request("SELECT 1");
    request.mutable_options()->set_read_only(true);
    request.mutable_options()->set_wait_for_database(true);
    for (; !stop.stop_requested(); ++served) {
      EXPECT_EQ(Query(server(), request).Text(), "1");
      std::this_thread::sleep_for(10ms);
    }
  });

  Run(
      [&](std::mt19937& random) {
        random() % 2 == 0 ? TakeATurn(server(), claims, random)
                          : TakeAnImpoliteTurn(server(), claims, random);
      },
      [&] { return claims.Kinds().size() == 4 && claims.size() > 300 && served > 20; });

  bystander = {};
  Settle();
  ExpectTableToAgreeWith(claims);
  EXPECT_GT(served, 20);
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
