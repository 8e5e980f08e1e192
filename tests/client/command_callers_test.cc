// callers, config and reload, against two real replicas that each have their own files.
#include <gmock/gmock.h>
#include <grpcpp/generic/async_generic_service.h>
#include <grpcpp/grpcpp.h>
#include <gtest/gtest.h>

#include <memory>
#include <nlohmann/json.hpp>
#include <optional>
#include <sstream>
#include <string>

#include "tests/client/client_fixture.h"
#include "tests/client/command_fixture.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::HasSubstr;
using testing::Not;

class CallersCommandTest : public CommandTest {
 protected:
  static std::string TokenOf(const std::string& caller) {
    return caller + "-0123456789abcdef0123456789abcdef";
  }

  // The files are read again only on request.
  Variables Files(const std::string& replica, const std::string& callers,
                  const std::string& env = "") {
    folder().Write(replica + ".env", env);
    const std::string tokens =
        "operator:" + TokenOf("operator") + ":admin\norders:" + TokenOf("orders") + "\n";
    return {{"PGKEEL_TOKENS_FILE", folder().Write("tokens", tokens)},
            {"PGKEEL_CALLERS_FILE", folder().Write(replica + ".yaml", callers)},
            {"PGKEEL_RELOAD_INTERVAL", "1h"}};
  }
  ServerOptions EnvFile(const std::string& replica) {
    return {.arguments = {"--env-file", folder().Path(replica + ".env")},
            .token = TokenOf("operator")};
  }
  void StartBoth(const std::string& first_callers, const std::string& second_callers) {
    Use(Start(Files("first", first_callers), EnvFile("first")));
    Variables settings = Files("second", second_callers);
    settings["DATABASE_URL"] = Url();
    second_.emplace(settings, EnvFile("second"));
    second_address_ = second_->address();
  }

  const std::string& first() { return server().address(); }
  const std::string& second() { return second_address_; }

  Finished As(const std::string& caller, const std::string& address, Words words) {
    words.insert(words.end(),
                 {"--address", address, "--timeout", "20s", "--token", TokenOf(caller)});
    return Pgkeel(words);
  }
  Finished OnBoth(const Words& words) { return As("operator", first() + "," + second(), words); }
  static Client ClientOf(const std::string& caller, const std::string& address) {
    return Client({.address = address, .token = TokenOf(caller)});
  }

  // The rows of `run`'s JSON that have this value in that column.
  static nlohmann::json RowsWith(const Finished& run, const std::string& column,
                                 const std::string& value) {
    nlohmann::json rows = nlohmann::json::array();
    for (const nlohmann::json& row : nlohmann::json::parse(run.out)) {
      if (row.at(column) == value) rows.push_back(row);
    }
    return rows;
  }

 private:
  std::optional<Server> second_;
  std::string second_address_;
};

TEST_F(CallersCommandTest, CallersShowsTheTermsAndSumsTheFigures) {
  const std::string role = cluster().CreateRole();
  const std::string file = "callers:\n  orders:\n    login: {user: " + role + R"(}
    reserved_connections: 1
    max_connections: 1
    weight: 3
    max_timeout: 5m
    transaction_idle_timeout: 10m
    settings: {work_mem: 8MB, search_path: orders}
    pinning: when_needed
    stateless_functions: true
)";
  StartBoth(file, file);
  Expected<Transaction> one = ClientOf("orders", first()).Begin({.timeout = 2min});
  Expected<Transaction> other = ClientOf("orders", second()).Begin({.timeout = 2min});
  ASSERT_TRUE(Succeeded(one));
  ASSERT_TRUE(Succeeded(other));
  ASSERT_TRUE(Succeeded(one->Execute(pgkeel::Sql("SELECT 1"))));
  ASSERT_TRUE(Succeeded(other->Execute(pgkeel::Sql("SELECT 1"))));
  for (const std::string& replica : {first(), second()}) {
    EXPECT_FALSE(ClientOf("orders", replica)
                     .Query(pgkeel::Sql("SELECT 1"),
                            {.timeout = 500ms, .retry = RetryPolicy{.enabled = false}})
                     .ok());
  }
  const PendingQuery waiter =
      ClientOf("orders", second()).StartQuery(pgkeel::Sql("SELECT 1"), {.timeout = 1min});

  nlohmann::json orders;
  EXPECT_TRUE(Eventually([&] {
    orders = RowsWith(OnBoth({"callers", "--format", "json"}), "caller", "orders").at(0);
    return orders["waiting"] == 1 && orders["refusals"] == 2;
  })) << orders;
  EXPECT_GE(orders["calls"], 2);
  EXPECT_TRUE(orders["held_seconds"].is_number());
  for (const char* varying : {"calls", "held_seconds"}) orders.erase(varying);
  EXPECT_EQ(orders, nlohmann::json({{"caller", "orders"},
                                    {"listed", true},
                                    {"login", role},
                                    {"reserved_connections", 1},
                                    {"max_connections", 1},
                                    {"weight", 3},
                                    {"max_timeout_seconds", 300},
                                    {"transaction_idle_timeout_seconds", 600},
                                    {"settings", "search_path, work_mem"},
                                    {"pinning", "when_needed"},
                                    {"stateless_functions", true},
                                    {"connections", 2},
                                    {"waiting", 1},
                                    {"refusals", 2},
                                    {"differs", nullptr}}));

  const Finished table = OnBoth({"callers"});
  EXPECT_EQ(table.exit_code, 0) << table;
  EXPECT_EQ(table.err, "");
  EXPECT_THAT(table.out, AllOf(ContainsRegex("orders +\\| true +\\| " + role + " .*5m"),
                               HasSubstr("From 2 replicas: " + first() + ", " + second())));
  EXPECT_THAT(OnBoth({"callers", "--format", "csv"}).out,
              HasSubstr("orders,true," + role + ",1,1,3,"));
}

TEST_F(CallersCommandTest, CallersSaysWhereTheReplicasDisagree) {
  StartBoth("callers: {orders: {weight: 2, max_connections: 4}, mail: {weight: 5}}",
            "callers: {orders: {weight: 3, max_connections: 4}}");
  const Finished table = OnBoth({"callers"});
  EXPECT_EQ(table.exit_code, 0) << table;
  EXPECT_THAT(table.out, AllOf(ContainsRegex("orders +\\| true +\\| +4 \\| DIFFERS"),
                               Not(HasSubstr("login"))));
  EXPECT_EQ(table.err, "pgkeel: the replicas disagree on \"mail\": listed is false on " + second() +
                           "; true on " + first() +
                           "\npgkeel: the replicas disagree on \"orders\": weight is 2 on " +
                           first() + "; 3 on " + second() + "\n");
  const nlohmann::json orders =
      RowsWith(OnBoth({"callers", "--format", "json"}), "caller", "orders").at(0);
  EXPECT_EQ(orders.at("differs"), "weight");
  EXPECT_TRUE(orders.at("weight").is_null());
  EXPECT_EQ(orders.at("max_connections"), 4);
}

TEST_F(CallersCommandTest, ReloadSaysWhatEachReplicaDidAndConfigShowsIt) {
  StartBoth("callers: {}", "callers: {}");
  EXPECT_EQ(OnBoth({"reload"}).out, first() + ": no setting in force has changed\n" + second() +
                                        ": no setting in force has changed\n");
  const Finished same = OnBoth({"config"});
  EXPECT_EQ(same.exit_code, 0) << same;
  EXPECT_THAT(same.out, ContainsRegex("\nPOOL_MAX_SIZE[ |]+default +\\| 10\n"));
  EXPECT_THAT(same.err, AllOf(Not(HasSubstr("POOL_MAX_SIZE")), Not(HasSubstr("restart"))));

  Files("first", "callers: {nobody: {weight: 2}}");
  Files("second", "callers: {}", "POOL_MAX_SIZE=20\nPGKEEL_STATEMENT_CACHE_SIZE=7\n");
  const Finished reloaded = OnBoth({"reload"});
  EXPECT_EQ(reloaded.exit_code, 0) << reloaded;
  EXPECT_THAT(reloaded.out,
              AllOf(HasSubstr(first() + ": applied the callers file\n"),
                    ContainsRegex(first() + ": warning: [^\n]*nobody"),
                    HasSubstr(second() + ": applied POOL_MAX_SIZE=20\n"),
                    HasSubstr(second() + ": PGKEEL_STATEMENT_CACHE_SIZE needs a restart\n")));

  const Finished table = OnBoth({"config"});
  EXPECT_EQ(table.exit_code, 0) << table;
  EXPECT_THAT(table.out,
              AllOf(ContainsRegex("POOL_MAX_SIZE +\\| DIFFERS +\\| " + first() + "[^\n]* 10\n"),
                    ContainsRegex("POOL_MAX_SIZE +\\| DIFFERS +\\| " + second() + "[^\n]* 20\n"),
                    ContainsRegex("CACHE_SIZE +\\| NEEDS RESTART +\\| " + second())));
  EXPECT_THAT(table.err, AllOf(ContainsRegex("differ in [^\n]*POOL_MAX_SIZE"),
                               HasSubstr("CACHE_SIZE needs a restart on " + second() + "\n")));
  const Finished json = OnBoth({"config", "--format", "json"});
  const nlohmann::json cache = RowsWith(json, "name", "PGKEEL_STATEMENT_CACHE_SIZE");
  ASSERT_EQ(cache.size(), 2) << json;
  EXPECT_EQ(cache[0].at("needs_restart"), false);
  EXPECT_EQ(cache[1].at("needs_restart"), true);
  EXPECT_EQ(cache[1].at("differs"), false);
  EXPECT_EQ(RowsWith(json, "name", "POOL_MIN_SIZE").size(), 2);
  EXPECT_THAT(OnBoth({"config", "--format", "csv"}).out,
              HasSubstr(first() + ",POOL_MAX_SIZE,10,default,false,true\r\n"));
}

TEST_F(CallersCommandTest, AProblemOnOneReplicaFailsTheReloadAndTheOtherIsReloaded) {
  StartBoth("callers: {orders: {weight: 2}}", "callers: {orders: {weight: 2}}");
  Files("first", "callers: {orders: {wieght: 3}}");
  Files("second", "callers: {orders: {weight: 3}}");
  const Finished run = OnBoth({"reload"});
  EXPECT_EQ(run.exit_code, 7) << run;
  EXPECT_THAT(run.out, AllOf(ContainsRegex(first() + ": PROBLEM: [^\n]*wieght"),
                             HasSubstr(second() + ": applied the callers file")));
  EXPECT_THAT(run.err, HasSubstr("FAILED on 1 replica;"));

  const Finished json = OnBoth({"reload", "--format", "json"});
  EXPECT_EQ(json.exit_code, 7) << json;
  std::istringstream lines(json.out);
  nlohmann::json bad;
  nlohmann::json good;
  lines >> bad >> good;
  EXPECT_EQ(bad["replica"], first());
  EXPECT_EQ(bad["response"]["problems"].size(), 1);
  EXPECT_EQ(good["response"]["problems"], nlohmann::json::array());
}

TEST_F(CallersCommandTest, AReplicaThatIsAwayOrTooOldIsNamedAndTheOthersAreServed) {
  StartBoth("callers: {orders: {}}", "callers: {}");
  const ReservedPort port;
  const std::string gone = "127.0.0.1:" + std::to_string(port.number());
  grpc::CallbackGenericService nothing;  // answers every call with UNIMPLEMENTED
  int old_port = 0;
  grpc::ServerBuilder builder;
  builder.AddListeningPort("127.0.0.1:0", grpc::InsecureServerCredentials(), &old_port);
  const std::unique_ptr<grpc::Server> old_server =
      builder.RegisterCallbackGenericService(&nothing).BuildAndStart();
  const std::string old = "127.0.0.1:" + std::to_string(old_port);

  for (const char* subcommand : {"callers", "config", "reload"}) {
    const Finished away = As("operator", gone + "," + first(), {subcommand});
    EXPECT_EQ(away.exit_code, 3) << away;
    EXPECT_THAT(away.out, AllOf(HasSubstr(first()), Not(HasSubstr("DIFFERS"))));
    EXPECT_THAT(away.err, HasSubstr(gone + ": Cannot reach"));

    const Finished mixed = As("operator", old + "," + first(), {subcommand});
    EXPECT_EQ(mixed.exit_code, 7) << mixed;
    EXPECT_THAT(mixed.out, HasSubstr(first()));
    EXPECT_THAT(mixed.err,
                AllOf(HasSubstr(old + " does not offer"), HasSubstr("Upgrade the server")));

    const Finished refused = As("orders", first(), {subcommand});
    EXPECT_EQ(refused.exit_code, 1) << refused;
    EXPECT_EQ(refused.out, "");
  }
}

TEST_F(CallersCommandTest, TextFromTheFilesStaysText) {
  StartBoth("callers: {'=cmd': {login: {user: '@role'}}}", "callers: {}");
  EXPECT_THAT(As("operator", first(), {"callers", "--format", "csv"}).out,
              HasSubstr("'=cmd,true,'@role,"));
  EXPECT_THAT(As("operator", first(), {"callers", "--format", "csv", "--raw"}).out,
              HasSubstr("\n=cmd,true,@role,"));

  Files("second", "callers: {}", "POOL_VALIDATION_QUERY=SELECT 1 -- \x1b[2J\n");
  for (const Words& words :
       {Words{"reload"}, Words{"config"}, Words{"config", "--format", "json"}}) {
    const Finished run = OnBoth(words);
    EXPECT_THAT(run.out + run.err, AllOf(HasSubstr("[2J"), Not(HasSubstr("\x1b"))));
  }
}

TEST_F(CallersCommandTest, ADeadLetterShowsItsLogin) {
  const std::string role = cluster().CreateRole();
  Variables settings = Files("first", "callers: {orders: {login: {user: " + role + "}}}");
  settings["PGKEEL_SPOOL_DIR"] = folder().Path("spool");
  Use(StartThroughProxy(settings, EnvFile("first")));
  ASSERT_EQ(As("operator", first(), {"query", "INSERT INTO t VALUES (1)", "--key=first"}).exit_code,
            0);
  proxy().Refuse();
  proxy().ResetAll();
  ASSERT_TRUE(server().WaitForState(v1::LIFECYCLE_STATE_UNHEALTHY));
  for (const char* caller : {"orders", "operator"}) {
    const Finished run =
        As(caller, first(), {"query", "INSERT INTO gone VALUES (1)", "--key=k", "--buffer"});
    ASSERT_EQ(run.exit_code, 0) << run;
  }
  proxy().Accept();
  ASSERT_TRUE(Eventually([&] { return server().Stats().spool().dead_letters() == 2; }));
  EXPECT_THAT(As("operator", first(), {"spool", "list"}).out,
              AllOf(ContainsRegex("Caller +orders\nLogin +" + role + "\n"),
                    ContainsRegex("Caller +operator\nBuffered")));
}

TEST_F(CallersCommandTest, SpoolNamesALoginWhoseWritesWaitUntilTheFileHasItAgain) {
  const std::string role = cluster().CreateRole();
  const std::string terms = ": {login: {user: " + role + "}}}";
  Variables settings = Files("first", "callers: {orders" + terms);
  settings["PGKEEL_SPOOL_DIR"] = folder().Path("spool");
  Use(StartThroughProxy(settings, EnvFile("first")));
  sql().Exec("GRANT INSERT ON t TO " + role);
  proxy().Refuse();
  proxy().ResetAll();
  ASSERT_TRUE(server().WaitForState(v1::LIFECYCLE_STATE_UNHEALTHY));
  const Finished buffered =
      As("orders", first(), {"query", "INSERT INTO t VALUES (1)", "--key=k", "--buffer"});
  ASSERT_EQ(buffered.exit_code, 0) << buffered;
  Files("first", "callers: {}");
  ASSERT_EQ(As("operator", first(), {"reload"}).exit_code, 0);
  proxy().Accept();

  std::string shown;
  EXPECT_TRUE(Eventually([&] {
    shown = As("operator", first(), {"spool"}).out;
    return shown.find("The writes of the login " + role + " wait") != std::string::npos;
  })) << shown;
  EXPECT_THAT(shown, HasSubstr("no longer has this login"));

  Files("first", "callers: {unused" + terms);
  ASSERT_EQ(As("operator", first(), {"reload"}).exit_code, 0);
  EXPECT_TRUE(Eventually([&] { return Rows() == 1; }));
}

TEST_F(CommandTest, ACallerWithoutANameIsShownAsSuch) {
  ASSERT_EQ(Pgkeel({"query", "SELECT 1"}).exit_code, 0);
  EXPECT_THAT(Pgkeel({"callers"}).out, HasSubstr("(unnamed)"));
}

}  // namespace
}  // namespace pgkeel::test
