// pause, resume, calls, cancel and top, against two real replicas.
#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <sys/mman.h>

#include <csignal>
#include <future>
#include <nlohmann/json.hpp>
#include <sstream>
#include <string>

#include "client/command/operate/run_pause.h"
#include "tests/client/client_fixture.h"
#include "tests/client/command_fixture.h"
#include "tests/client/fake_name.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::HasSubstr;
using testing::Not;

class TwoReplicasTest : public CommandTest {
 protected:
  TwoReplicasTest() : second_({{"DATABASE_URL", Url()}}) { Use(Start()); }

  Server& first() { return server(); }
  Server& second() { return second_; }
  std::string Both() { return first().address() + "," + second().address(); }

  // With a timeout that no load on the machine uses up, unless `words` has its own.
  static Words At(const std::string& address, Words words) {
    words.insert(words.begin() + 1, {"--address", address, "--timeout", "20s"});
    return words;
  }
  Finished OnBoth(const Words& words) { return Pgkeel(At(Both(), words)); }

  static Expected<Transaction> HoldAConnection(const Server& replica, const std::string& sql) {
    Expected<Transaction> transaction =
        Client({.address = replica.address()}).Begin({.timeout = 2min});
    if (transaction.ok()) {
      EXPECT_TRUE(Succeeded(transaction->Execute(pgkeel::Sql(sql))));
    }
    return transaction;
  }
  static std::string OnlyCallId(const Server& replica) {
    const auto listed = Client({.address = replica.address()}).ListCalls();
    return listed->calls_size() == 1 ? std::to_string(listed->calls(0).id()) : "no single call";
  }

 private:
  Server second_;
};

TEST_F(TwoReplicasTest, APauseHoldsEveryReplicasCallsUntilTheResume) {
  const Finished paused = OnBoth({"pause", "--limit", "10m"});
  ASSERT_EQ(paused.exit_code, 0) << paused;
  EXPECT_THAT(paused.out, AllOf(HasSubstr(first().address() + ": paused"),
                                HasSubstr(second().address() + ": paused")));
  EXPECT_GT(second().Health().pause_ends_in().seconds(), 60);
  EXPECT_TRUE(Eventually([&] { return Backends() == 0; }));

  const Finished health = Pgkeel({"health"});
  EXPECT_EQ(health.exit_code, 0);
  EXPECT_THAT(health.out, ContainsRegex("Paused +calls wait"));
  EXPECT_THAT(OnBoth({"top"}).out, HasSubstr(second().address() + ": PAUSED"));
  const Process watch(Command({"stats", "--watch"}), Options());
  const Process json(Command({"stats", "--watch", "--format", "json"}), Options());
  EXPECT_TRUE(Eventually([&] { return watch.Out().find(" paused=true") != std::string::npos; }));
  EXPECT_TRUE(Eventually(
      [&] { return json.Out().find(R"("paused":true,"pause_ends_in":")") != std::string::npos; }));

  const BackgroundQuery held(second(), "INSERT INTO t VALUES (1)", 1min);
  ASSERT_TRUE(Eventually([&] { return second().Health().pool().waiting_requests() == 1; }));
  const Finished resumed = OnBoth({"resume"});
  EXPECT_EQ(resumed.exit_code, 0) << resumed;
  EXPECT_THAT(resumed.out, ContainsRegex(second().address() +
                                         ": resumed after .* 1 call waiting.*takes writes"));
  EXPECT_TRUE(held.Await().ok());
  EXPECT_FALSE(first().Health().paused());
  EXPECT_THAT(OnBoth({"resume", "--format", "json"}).out, HasSubstr(R"("was_paused":false)"));
}

TEST_F(TwoReplicasTest, APauseThatFailsOnOneReplicaResumesTheOtherAndNamesTheHolder) {
  Expected<Transaction> holder = HoldAConnection(second(), "INSERT INTO t VALUES (1)");
  const Finished run = OnBoth({"pause", "--timeout", "3s"});
  EXPECT_EQ(run.exit_code, 4) << run;
  EXPECT_EQ(run.out, "");
  EXPECT_THAT(run.err, AllOf(HasSubstr(second().address()), HasSubstr(OnlyCallId(second())),
                             HasSubstr("pause FAILED")));
  EXPECT_FALSE(first().Health().paused());
  EXPECT_FALSE(second().Health().paused());
  EXPECT_TRUE(Succeeded(holder->Commit()));
}

TEST_F(TwoReplicasTest, ASignalDuringAPauseResumesEveryReplica) {
  const Expected<Transaction> holder = HoldAConnection(second(), "INSERT INTO t VALUES (1)");
  Process pause(Command(At(Both(), {"pause"})), Options());
  ASSERT_TRUE(Eventually([&] { return first().Health().paused(); }));
  pause.Signal(SIGTERM);  // the same path as SIGINT, which a background job's children ignore
  EXPECT_EQ(pause.Wait(), 128 + SIGTERM);
  EXPECT_TRUE(
      Eventually([&] { return !first().Health().paused() && !second().Health().paused(); }));
  EXPECT_THAT(pause.Err(), AllOf(HasSubstr(OnlyCallId(second())), HasSubstr("pause FAILED")));
}

TEST_F(TwoReplicasTest, AFailedPauseDoesNotEndAnEarlierOne) {
  ASSERT_EQ(Pgkeel(At(first().address(), {"pause"})).exit_code, 0);
  const Finished run = OnBoth({"pause", "--limit", "2h"});
  EXPECT_EQ(run.exit_code, 2) << run;
  EXPECT_THAT(run.err, HasSubstr(first().address() + ": was paused before"));
  EXPECT_TRUE(first().Health().paused());
  EXPECT_FALSE(second().Health().paused());
}

TEST_F(TwoReplicasTest, APauseWaitsUntilADrainingReplicaHasLeftItsName) {
  const ReservedPort reserved;
  const std::string port = ":" + std::to_string(reserved.number());
  const Server staying({{"DATABASE_URL", Url()}, {"PGKEEL_LISTEN", "127.0.0.1" + port}});
  Server leaving({{"DATABASE_URL", Url()}, {"PGKEEL_LISTEN", "127.0.0.2" + port}});
  const FakeName both("replicas.invalid", {{"127.0.0.1", "127.0.0.2"}});
  Expected<Transaction> holder = HoldAConnection(leaving, "INSERT INTO t VALUES (1)");
  leaving.Signal(SIGTERM);
  ASSERT_TRUE(Eventually([&] { return !Client({.address = leaving.address()}).Health().ok(); }));

  // The subcommand runs in this process, since only here does the name have addresses.
  const Descriptor file(memfd_create("output", MFD_CLOEXEC));
  const auto printed = [&] { return ReadFile("/proc/self/fd/" + std::to_string(file.get())); };
  auto pause = std::async(std::launch::async, [&] {
    command::Output output(file.get());
    return command::RunPause(Client({.address = "replicas.invalid" + port}),
                             {.call = {.timeout = 2min}}, output, output);
  });
  ASSERT_TRUE(Eventually([&] { return !printed().empty(); }));
  EXPECT_THAT(printed(), HasSubstr("waiting for " + leaving.address()));
  EXPECT_FALSE(staying.Health().paused());
  EXPECT_TRUE(Succeeded(holder->Commit()));
  EXPECT_EQ(leaving.Wait(), 0);
  const FakeName one("replicas.invalid", {{"127.0.0.1"}});

  EXPECT_EQ(pause.get(), command::ExitCode::kSuccess) << printed();
  EXPECT_TRUE(staying.Health().paused());
}

TEST_F(TwoReplicasTest, APauseOutlastsARestartThatBeginsDuringIt) {
  const ReservedPort reserved;
  const std::string address = "127.0.0.1:" + std::to_string(reserved.number());
  const Variables settings = {{"DATABASE_URL", Url()}, {"PGKEEL_LISTEN", address}};
  Server old(settings);
  Expected<Transaction> holder = HoldAConnection(old, "INSERT INTO t VALUES (1)");
  Process pause(Command(At(first().address() + "," + address, {"pause", "--timeout", "2m"})),
                Options());
  ASSERT_TRUE(Eventually([&] {
    const Answer held = Query(old, "SELECT 1", {}, 1s);
    return held.failure.message().find("paused") != std::string::npos && first().Health().paused();
  }));

  old.Signal(SIGTERM);
  ASSERT_TRUE(Eventually([&] { return !pause.Err().empty(); }));
  EXPECT_FALSE(first().Health().paused());
  EXPECT_TRUE(Succeeded(holder->Commit()));
  ASSERT_EQ(old.Wait(), 0);
  const Server restarted(settings, {.until = Until::kListening});  // the pause may come first

  EXPECT_EQ(pause.Wait(), 0) << pause.Err();
  EXPECT_TRUE(first().Health().paused());
  EXPECT_TRUE(restarted.Health().paused());
}

TEST_F(TwoReplicasTest, AnUnreachableReplicaIsReportedAndTheOthersAreStillServed) {
  const ReservedPort port;
  const std::string gone = "127.0.0.1:" + std::to_string(port.number());
  const auto partly = [&](const Words& words) {
    const Finished run = Pgkeel(At(gone + "," + Both(), words));
    EXPECT_EQ(run.exit_code, 3) << run;
    EXPECT_THAT(run.err, HasSubstr(gone + ": Cannot reach"));
    return run.out;
  };
  EXPECT_EQ(partly({"pause", "--timeout", "3s"}), "");
  EXPECT_FALSE(first().Health().paused());
  ASSERT_EQ(OnBoth({"pause"}).exit_code, 0);
  EXPECT_THAT(partly({"resume"}), HasSubstr(second().address() + ": resumed"));

  const Expected<Transaction> holder = HoldAConnection(second(), "SELECT 1");
  const std::string id = OnlyCallId(second());
  EXPECT_THAT(partly({"calls"}), HasSubstr(id));
  EXPECT_THAT(partly({"top"}), AllOf(HasSubstr(gone + ": NO ANSWER"), HasSubstr(id)));
  EXPECT_THAT(partly({"cancel", id}), HasSubstr(id));
}

TEST_F(TwoReplicasTest, ACallIsListedWithItsReplicaAndCancelledThere) {
  const Expected<Transaction> holder = HoldAConnection(first(), "SELECT 1");
  const BackgroundQuery slow(second(), "SELECT pg_sleep(60), 'secret'", 2min);
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));
  const Finished listed = OnBoth({"calls", "--format", "json"});
  ASSERT_EQ(listed.exit_code, 0) << listed;
  const auto calls = nlohmann::json::parse(listed.out);
  ASSERT_EQ(calls.size(), 2) << listed;
  const bool in_order = calls[0]["replica"] == first().address();
  EXPECT_EQ(calls[in_order ? 0 : 1]["state"], "idle_in_transaction");
  const nlohmann::json& running = calls[in_order ? 1 : 0];
  EXPECT_EQ(running["replica"], second().address());
  EXPECT_EQ(running["state"], "running");
  EXPECT_GT(running["time_left_seconds"], 0);
  EXPECT_THAT(listed.out, AllOf(HasSubstr("pg_sleep"), Not(HasSubstr("secret"))));

  const Finished cancelled = OnBoth({"cancel", running["id"]});
  EXPECT_EQ(cancelled.exit_code, 0) << cancelled;
  EXPECT_THAT(cancelled.out, HasSubstr(second().address()));
  EXPECT_EQ(slow.Await().failure.code(), v1::FAILURE_CODE_CANCELLED);
  const Finished again = OnBoth({"cancel", running["id"]});
  EXPECT_EQ(again.exit_code, 10) << again;
  EXPECT_THAT(OnBoth({"calls"}).out, HasSubstr("(1 row)"));
}

TEST_F(TwoReplicasTest, CallersTextStaysTextInEveryView) {
  grpc::ClientContext context;
  context.AddMetadata("x-request-id", "-cmd");
  auto call = std::async(std::launch::async, [&] {
    return Query(second(), Request("SELECT pg_sleep(60) AS \"a\x1b[2J\u2028b\""), context);
  });
  EXPECT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));
  for (const Words& words : {Words{"calls"}, Words{"calls", "--format", "json"}, Words{"top"},
                             Words{"top", "--format", "json"}}) {
    EXPECT_THAT(OnBoth(words).out,
                AllOf(HasSubstr("[2J"), Not(HasSubstr("\x1b")), Not(HasSubstr("\u2028"))));
  }
  EXPECT_THAT(OnBoth({"calls", "--format", "csv"}).out, HasSubstr(",'-cmd,"));
  EXPECT_THAT(OnBoth({"calls", "--format", "csv", "--raw"}).out, HasSubstr(",-cmd,"));
  context.TryCancel();
  EXPECT_FALSE(call.get().ok());
}

TEST_F(TwoReplicasTest, TopMergesTheReplicasAndGivesRatesFromTheSecondSample) {
  ASSERT_TRUE(Query(first(), "INSERT INTO t VALUES (1)").ok());
  ASSERT_TRUE(Query(second(), "INSERT INTO t VALUES (2)").ok());
  ASSERT_FALSE(Query(second(), "INSERT INTO t VALUES (1)").ok());
  const Finished run = OnBoth({"top", "--format", "json", "--count", "2", "--interval", "10ms"});
  ASSERT_EQ(run.exit_code, 0) << run;
  std::istringstream lines(run.out);
  nlohmann::json before;
  nlohmann::json after;
  lines >> before >> after;
  ASSERT_EQ(before["statements"].size(), 1) << run;
  const nlohmann::json& insert = before["statements"][0];
  EXPECT_EQ(insert["count"], 3);
  EXPECT_EQ(insert["failures"], 1);
  EXPECT_EQ(insert["rows"], 2);
  EXPECT_EQ(insert["replicas"].size(), 2);
  EXPECT_TRUE(insert["count_per_second"].is_null());
  EXPECT_EQ(after["statements"][0]["count_per_second"], 0);

  const Process live(OnTerminal("top --interval 50ms --address " + Both()), Options());
  const auto shows = [&](const std::string& text) {
    return Eventually([&] { return live.Out().find(text) != std::string::npos; });
  };
  EXPECT_TRUE(shows("count/s"));
  second().Signal(SIGKILL);
  EXPECT_TRUE(shows(second().address() + ": NO ANSWER"));
  EXPECT_THAT(live.Out(), HasSubstr("\x1b[H"));
}

TEST_F(CommandTest, OnlyACommandThatWaitsForTheDatabaseOutlastsAnOutage) {
  Use(StartThroughProxy({{"PGKEEL_WAIT_FOR_DATABASE", "true"}}));
  const auto outage = [&] {
    proxy().Refuse();
    proxy().ResetAll();
    return server().WaitForState(v1::LIFECYCLE_STATE_UNHEALTHY);
  };
  ASSERT_TRUE(outage());
  EXPECT_EQ(Pgkeel({"query", "SELECT 1", "--no-wait-for-database"}).exit_code, 3);

  proxy().Accept();
  StartThroughProxy();
  ASSERT_TRUE(outage());
  // A load has a query of its own before it, which must wait too.
  Process load(
      Command({"copy", "in", "t", "--wait-for-database", "-t", "1m", "-a", server().address()}),
      Options("id\n1\n"));
  ASSERT_TRUE(Eventually([&] { return server().Health().pool().waiting_requests() == 1; }));
  proxy().Accept();
  EXPECT_EQ(load.Wait(), 0) << load.Err();
  EXPECT_EQ(Rows(), 1);
}

TEST_F(ClientTest, EachStepOfASessionHasItsOwnTraceparent) {
  const Client client = Connect();
  auto session = client.OpenSession();
  ASSERT_TRUE(Succeeded(session));
  ASSERT_TRUE(Succeeded(session->Execute(pgkeel::Sql("BEGIN"))));
  for (const std::string& trace : {std::string(32, 'a'), std::string(32, 'b'), std::string()}) {
    const std::string traceparent = trace.empty() ? "" : "00-" + trace + "-b7ad6b7169203331-01";
    ASSERT_TRUE(Succeeded(session->Execute(pgkeel::Sql("SELECT 1"), {.traceparent = traceparent})));
    const auto listed = client.ListCalls();
    ASSERT_TRUE(Succeeded(listed));
    ASSERT_EQ(listed->calls_size(), 1);
    EXPECT_EQ(listed->calls(0).trace_id(), trace);
  }
  EXPECT_EQ(Fate(session->Execute(pgkeel::Sql("SELECT 1"), {.traceparent = "\xff"})),
            "invalid_request not_executed");
}

TEST_F(ClientTest, ATraceparentArrivesEvenWhileOtherCallsShareAStream) {
  const Client client = Connect();
  const std::string trace = "0af7651916cd43dd8448eb211c80319c";
  std::stop_source stop;
  const auto start = [&](const std::string& traceparent) {
    return std::async(std::launch::async, [&, traceparent] {
      return client.Query(pgkeel::Sql("SELECT pg_sleep(60)"),
                          {.timeout = 1min, .stop = stop.get_token(), .traceparent = traceparent});
    });
  };
  auto plain = start("");
  EXPECT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));
  auto traced = start("00-" + trace + "-b7ad6b7169203331-01");
  EXPECT_TRUE(Eventually([&] { return Running("pg_sleep") == 2; }));
  const auto listed = client.ListCalls();
  stop.request_stop();
  EXPECT_FALSE(plain.get().ok());
  EXPECT_FALSE(traced.get().ok());
  ASSERT_TRUE(Succeeded(listed));
  ASSERT_EQ(listed->calls_size(), 2);
  EXPECT_EQ(listed->calls(0).trace_id() + listed->calls(1).trace_id(), trace);

  for (const std::string& bad : {trace, "00-" + trace + "-b7ad6b7169203331-01\n",
                                 "01-" + trace + "-b7ad6b7169203331-01-\xff"}) {
    EXPECT_EQ(Fate(client.Query(pgkeel::Sql("SELECT 1"), {.traceparent = bad})),
              "invalid_request not_executed");
  }
}

}  // namespace
}  // namespace pgkeel::test
