// Concurrent calls on one Client, which share Multiplex streams, against the real server.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <atomic>
#include <csignal>
#include <cstdint>
#include <functional>
#include <future>
#include <optional>
#include <stop_token>
#include <string>
#include <thread>
#include <vector>

#include "pgkeel/client.h"
#include "tests/client/client_fixture.h"
#include "tests/support/temp_dir.h"

namespace pgkeel::test {
namespace {

constexpr RetryPolicy kNoRetries{.enabled = false};

class MultiplexTest : public RestartTest {
 protected:
  // No unique index: a write that is applied twice must show.
  MultiplexTest() { sql().Exec("CREATE TABLE writes (id int8)"); }

  // While one call runs, every other of that client is multiplexed.
  void KeepCompany(const Client& client) {
    company_.emplace([client](const std::stop_token& stop) {
      static_cast<void>(client.Query(pgkeel::Sql("SELECT pg_sleep(25) AS company"),
                                     {.stop = stop, .retry = kNoRetries}));
    });
    ASSERT_TRUE(Eventually([&] { return Running("AS company") == 1; }));
  }
  void EndCompany() { company_.reset(); }

  // Unkeyed writes from many threads, for as long as `meanwhile` takes. Each outcome must be true.
  void WriteWhile(const Client& client, const std::function<void()>& meanwhile,
                  const std::string& padding = "") {
    std::vector<std::vector<std::pair<std::int64_t, v1::Outcome>>> fates(16);
    {
      std::vector<std::jthread> writers;
      for (auto& fate : fates) {
        writers.emplace_back([&](const std::stop_token& stop) {
          while (!stop.stop_requested()) {
            const std::int64_t id = ++started_;
            const auto response = client.Query(
                pgkeel::Sql("INSERT INTO writes VALUES ($1) RETURNING id" + padding, id));
            if (response.ok()) {
              EXPECT_EQ(response->result().rows(0).values(0).int_value(), id);
            }
            ++(response.ok() ? succeeded_ : failed_);
            fate.emplace_back(id,
                              response.ok() ? v1::OUTCOME_COMMITTED : response.failure().outcome());
          }
        });
      }
      meanwhile();
      for (std::jthread& writer : writers) writer.request_stop();
    }
    std::string applied = "{0";
    std::string absent = "{0";
    for (const auto& fate : fates) {
      for (const auto& [id, outcome] : fate) {
        if (outcome == v1::OUTCOME_UNKNOWN) continue;
        (outcome == v1::OUTCOME_COMMITTED ? applied : absent) += "," + std::to_string(id);
      }
    }
    EXPECT_EQ(sql().Number("SELECT count(*) - count(DISTINCT id) FROM writes"), 0);
    EXPECT_EQ(sql().Number("SELECT count(*) FROM (SELECT unnest('" + applied +
                           "}'::int8[]) EXCEPT SELECT id FROM writes) lost"),
              1);
    EXPECT_EQ(sql().Number("SELECT count(*) FROM writes WHERE id = ANY ('" + absent + "}')"), 0);
  }

  void AwaitWrites(int count) {
    const std::int64_t goal = succeeded_ + count;
    EXPECT_TRUE(Eventually([&] { return succeeded_ >= goal; }));
  }
  std::int64_t failed() const { return failed_; }

 private:
  std::optional<std::jthread> company_;
  std::atomic<std::int64_t> started_ = 0;
  std::atomic<std::int64_t> succeeded_ = 0;
  std::atomic<std::int64_t> failed_ = 0;
};

TEST_F(MultiplexTest, EachKindOfCallAnswersAsAUnaryOneDoes) {
  const Client client = Connect();
  KeepCompany(client);
  const auto query =
      client.Query(pgkeel::Sql("SHOW work_mem"), {.settings = {{"work_mem", "7MB"}}});
  ASSERT_TRUE(Succeeded(query));
  EXPECT_EQ(query->result().rows(0).values(0).text_value(), "7MB");

  const v1::Statement insert = pgkeel::Sql("INSERT INTO t VALUES (1)");
  const auto batch = client.Batch({insert, insert});
  EXPECT_EQ(Fate(batch), "query_error rolled_back");
  EXPECT_EQ(batch.failure().statement_index(), 1);
  const auto independent = client.IndependentBatch({insert, insert});
  ASSERT_TRUE(Succeeded(independent));
  EXPECT_EQ(independent->entries(1).failure().postgres().sqlstate(), "23505");
  for (int i = 0; i < 2; ++i) {
    EXPECT_TRUE(
        Succeeded(client.Query(pgkeel::Sql("INSERT INTO t VALUES (2)"), {.idempotency_key = "k"})));
  }
  EXPECT_EQ(Rows(), 2);
  EXPECT_TRUE(Succeeded(client.Query(pgkeel::Sql("SELECT length($1)", std::string(1 << 20, 'x')))));
}

TEST_F(MultiplexTest, WhatWouldPinASessionStillRunsAndRunsOnce) {
  const Client client = Connect();
  KeepCompany(client);
  const v1::Statement lock = pgkeel::Sql("SELECT pg_advisory_lock(7)");
  const v1::Statement write = pgkeel::Sql("INSERT INTO writes VALUES (1)");
  EXPECT_TRUE(Succeeded(client.Query(lock)));
  EXPECT_EQ(server().Metric(R"(pgkeel_calls_total{rpc="Query",code="invalid_request"})"), 1)
      << "it was not tried on the stream";
  EXPECT_TRUE(Succeeded(client.Batch({write, pgkeel::Sql("CREATE TEMP TABLE scratch (n int)")})));
  const auto independent = client.IndependentBatch({write, lock, write});
  ASSERT_TRUE(Succeeded(independent));
  for (const v1::BatchEntry& entry : independent->entries()) {
    EXPECT_TRUE(entry.has_result()) << Describe(entry.failure());
  }
  EXPECT_EQ(sql().Number("SELECT count(*) FROM writes"), 3);
  EXPECT_TRUE(client.Query(pgkeel::Sql("BEGIN")).failure().needs_session());
}

TEST_F(MultiplexTest, ATimeoutOrAStopEndsOnlyItsOwnCall) {
  const Client client = Connect();
  KeepCompany(client);
  const auto sleep = [&](const std::string& name, const std::stop_source& stop) {
    auto call = std::async(std::launch::async, [&client, name, token = stop.get_token()] {
      return Fate(client.Query(pgkeel::Sql("SELECT pg_sleep(25) AS " + name), {.stop = token}));
    });
    EXPECT_TRUE(Eventually([&] { return Running("AS " + name) == 1; }));
    return call;
  };
  std::stop_source stop_first;
  std::stop_source stop_second;
  auto first = sleep("first", stop_first);
  auto second = sleep("second", stop_second);
  EXPECT_THAT(Fate(client.Query(pgkeel::Sql("SELECT pg_sleep(25)"), {.timeout = 500ms})),
              testing::StartsWith("timeout"));
  stop_first.request_stop();
  EXPECT_EQ(first.get(), "cancelled unknown");
  EXPECT_TRUE(Eventually([&] { return Running("AS first") == 0; }));
  EXPECT_EQ(Running("AS second"), 1);
  EXPECT_EQ(Fate(client.Query(pgkeel::Sql("SELECT 1"), {.stop = stop_first.get_token()})),
            "cancelled not_executed");
  stop_second.request_stop();
  EXPECT_EQ(second.get(), "cancelled unknown");
}

TEST_F(MultiplexTest, AFrozenServiceIsNoticedAndASlowCallIsNotMistakenForOne) {
  const Client client(
      {.address = Start().address(), .liveness_interval = 400ms, .retry = kNoRetries});
  KeepCompany(client);
  EXPECT_TRUE(Succeeded(client.Query(pgkeel::Sql("SELECT pg_sleep(1)"))));
  auto call = std::async(std::launch::async, [&] {
    return client.Query(pgkeel::Sql("SELECT pg_sleep(25) AS frozen"));
  });
  EXPECT_TRUE(Eventually([&] { return Running("AS frozen") == 1; }));
  server().Signal(SIGSTOP);
  const auto response = call.get();
  server().Signal(SIGCONT);
  EXPECT_EQ(Fate(response), "connection_failed unknown");
  EXPECT_THAT(response.failure().message(), testing::HasSubstr("stopped answering"));
}

TEST_F(MultiplexTest, AChangedTokenFileChangesTheCaller) {
  const TempDir folder;
  const std::string first(32, 'a');
  const std::string second(32, 'b');
  Start(
      {{"PGKEEL_TOKENS_FILE", folder.Write("tokens", "ann:" + first + "\nbob:" + second + "\n")}});
  const Client client({.address = server().address(), .token_file = folder.Write("token", first)});
  KeepCompany(client);
  // Each caller has keys of its own.
  const auto write = [&] {
    EXPECT_TRUE(Succeeded(
        client.Query(pgkeel::Sql("INSERT INTO writes VALUES (1)"), {.idempotency_key = "k"})));
    return sql().Number("SELECT count(*) FROM writes");
  };
  EXPECT_EQ(write(), 1);
  folder.Write("token", second);
  EXPECT_TRUE(Eventually([&] { return write() == 2; }));
  folder.Write("token", std::string(32, 'c'));
  EXPECT_TRUE(Eventually([&] {
    return Fate(client.Query(pgkeel::Sql("SELECT 1"))) == "unauthenticated not_executed";
  }));
}

TEST_F(MultiplexTest, StreamsThatGrowOldAreReplacedUnseen) {
  const Client client(
      {.address = Start({{"PGKEEL_MAX_CONNECTION_AGE", "300ms"}}).address(), .retry = kNoRetries});
  WriteWhile(client, [&] {
    const auto end = std::chrono::steady_clock::now() + 1500ms;
    while (std::chrono::steady_clock::now() < end) AwaitWrites(100);
  });
  EXPECT_EQ(failed(), 0);
}

TEST_F(MultiplexTest, CallsThatFitTheRequestLimitOnlyAloneAllSucceed) {
  const Client client(
      {.address = Start({{"PGKEEL_MAX_REQUEST_BYTES", "1KiB"}}).address(), .retry = kNoRetries});
  WriteWhile(client, [&] { AwaitWrites(1000); }, std::string(600, ' '));
  EXPECT_EQ(failed(), 0);
}

TEST_F(MultiplexTest, EveryOutcomeIsTrueAcrossADrainAndACrash) {
  const Client client = ConnectAtAddress();
  WriteWhile(client, [&] {
    for (const int signal : {SIGTERM, SIGKILL}) {
      AwaitWrites(500);
      EndServer(signal);
      StartAtAddress();
    }
    AwaitWrites(500);
  });
}

TEST_F(MultiplexTest, CallsAreSpreadOverAListAndOverTheAddressesOfOneName) {
  Start();
  const Server other({{"DATABASE_URL", Url()}});
  const auto served = [](const Server& replica) {
    return replica.Metric(R"(pgkeel_calls_total{rpc="Query",code="ok"})").value_or(0);
  };
  for (const std::string scheme : {"", "ipv4:"}) {
    const Client client({.address = scheme + server().address() + "," + other.address()});
    KeepCompany(client);
    EXPECT_TRUE(Eventually([&] {
      const double before = served(other);
      for (int i = 0; i < 100; ++i) EXPECT_TRUE(Succeeded(client.Query(pgkeel::Sql("SELECT 1"))));
      const double share = served(other) - before;
      return share >= 45 && share <= 55;
    })) << scheme;
    EndCompany();
    ASSERT_TRUE(Eventually([&] { return Running("AS company") == 0; }));
  }
}

}  // namespace
}  // namespace pgkeel::test
