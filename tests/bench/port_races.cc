// The PostgreSQL port beside PgBouncer, and beside a direct connection.
#include <deque>
#include <filesystem>
#include <future>
#include <stdexcept>
#include <string>
#include <vector>

#include "tests/bench/parts.h"
#include "tests/bench/pgbench.h"
#include "tests/bench/race.h"
#include "tests/bench/streams.h"
#include "tests/bench/workloads.h"
#include "tests/support/pooler.h"
#include "tests/support/wire_client.h"

namespace pgkeel::test {
namespace {

constexpr int kPortClients = 64;

struct PortRace {
  std::string name;
  int clients = kPortClients;
  std::string mode = "simple";
  Target target;
  bool pgbouncer_resets = false;
  bool stateless_functions = false;
};

std::function<Run(bool)> Selecting(const Rig& rig, const Pgbench& pgbench) {
  return [&rig, pgbench](bool warming_up) {
    const Script script = PointSelectScript();
    return RunScript(pgbench, warming_up ? script.checking : script.timed,
                     warming_up ? 2s : rig.round_length());
  };
}

void RunPortRace(const PortRace& race, Rig& rig, Report& report) {
  const Server server = rig.StartServerWithPort(
      race.stateless_functions ? rig.Stateless() : Variables(), /*tls_allowed=*/true);
  const int database = rig.cluster().port();
  const Pooler pooler =
      race.pgbouncer_resets ? Pooler(database, ResettingTuning()) : Pooler(database, kPoolSize);
  const std::string pooler_url = rig.cluster().Url({.port = pooler.port()});
  if (race.mode == "prepared" && !KeepsPreparedStatements(pooler_url))
    throw std::runtime_error(race.name + " needs PgBouncer 1.21 or later");
  Race(rig, race.name,
       {{"pgkeel", &server.process(),
         Selecting(rig, {rig.PortUrl(server), race.mode, race.clients})},
        {"pgbouncer", &pooler.process(), Selecting(rig, {pooler_url, race.mode, race.clients})}},
       {{race.name, "pgbouncer", race.target}}, report);
}

// Half of the clients have other settings, so a connection seldom serves the same twice running.
void CompareTwoServices(Rig& rig, Report& report) {
  const Server server = rig.StartServerWithPort({}, /*tls_allowed=*/true);
  const Pooler pooler(rig.cluster().port(), kPoolSize);
  const auto through = [&](const std::string& url) {
    return [&rig, url](bool warming_up) {
      const auto service = [&](const std::string& name) {
        return Selecting(rig, {url + "&application_name=" + name, "simple", kPortClients / 2});
      };
      std::future<Run> other = std::async(std::launch::async, service("orders"), warming_up);
      Run both = service("billing")(warming_up);
      const Run run = other.get();
      both.calls += run.calls;
      both.elapsed = (both.elapsed + run.elapsed) / 2;
      both.latencies_us.insert(both.latencies_us.end(), run.latencies_us.begin(),
                               run.latencies_us.end());
      return both;
    };
  };
  Race(rig, "port_64_two_services",
       {{"pgkeel", &server.process(), through(rig.PortUrl(server))},
        {"pgbouncer", &pooler.process(), through(rig.cluster().Url({.port = pooler.port()}))}},
       {{"port_64_two_services", "pgbouncer"}}, report);
}

void CompareCrowds(Rig& rig, Report& report) {
  AllowAllDescriptors();
  const Server alone = rig.StartServerWithPort();
  const Server thousand = rig.StartServerWithPort();
  const Server ten_thousand = rig.StartServerWithPort();
  std::deque<WireClient> idle;
  const auto among = [&](const std::string& name, const Server& server, int connected) {
    for (int i = kPortClients; i < connected; ++i)
      idle.push_back({server.postgres_port(), {{"user", "bench"}, {"database", "postgres"}}});
    return Contender{name, &server.process(),
                     Selecting(rig, {rig.PortUrl(server), "simple", kPortClients})};
  };
  Race(rig, "port_crowd",
       {among("alone", alone, kPortClients), among("1000", thousand, 1000),
        among("10000", ten_thousand, 10'000)},
       {{"port_64_among_1000", "alone", {.at_least = 0.9}, "1000"},
        {"port_64_among_10000", "alone", {.at_least = 0.9}, "10000"}},
       report);
}

void ComparePortTransfers(Rig& rig, Report& report) {
  const std::string database = rig.cluster().CreateDatabase();
  const std::string direct = rig.cluster().Url({.database = database});
  CreateTables(direct, kScale);
  const Server server = rig.StartServerWithPort({{"DATABASE_URL", direct}}, /*tls_allowed=*/true);
  const Pooler pooler(rig.cluster().port(), kPoolSize);
  const auto through = [&](const std::string& url) {
    return [&rig, url](bool warming_up) {
      return RunScript({url, "simple", kPortClients}, "", warming_up ? 2s : rig.round_length());
    };
  };
  std::vector<Contender> contenders = {
      {"pgkeel", &server.process(), through(rig.PortUrl(server, {.database = database}))},
      {"pgbouncer", &pooler.process(),
       through(rig.cluster().Url({.database = database, .port = pooler.port()}))}};
  double transfers = 0;
  CountCalls(contenders, transfers);
  Race(rig, "port_tpcb", contenders, {{"port_tpcb", "pgbouncer", {.at_least = 0.8, .goal = 1}}},
       report);
  CheckTransfers(direct, transfers);
}

void ComparePortRows(Rig& rig, Report& report) {
  const Server server = rig.StartServerWithPort({}, /*tls_allowed=*/true);
  const Sql through_port(rig.PortUrl(server));
  const Sql direct = rig.cluster().Connect();
  Race(rig, "port_rows",
       {{"pgkeel", &server.process(),
         Repeated(rig, [&] { return StreamDirect(through_port, kAccounts); }), kAccounts},
        {"direct", nullptr, Repeated(rig, [&] { return StreamDirect(direct, kAccounts); }),
         kAccounts}},
       {{"port_rows", "direct", {.at_least = 0.7, .goal = 1}}}, report);
}

// PgBouncer is given the SCRAM secret, so that neither derives one for each login.
void ComparePortLogins(Rig& rig, Report& report) {
  const TempDir folder;
  const std::string token(40, 'k');
  const std::string role = rig.cluster().CreateRole(token);
  const std::string secret = rig.cluster().Connect().Scalar(
      "SELECT rolpassword FROM pg_authid WHERE rolname = $1", {role});
  const std::string users = folder.Write("users", R"("postgres" ")" + secret + "\"\n");
  const std::string tokens = folder.Write("tokens", "postgres:" + token + "\n");
  for (const std::string& path : {folder.path(), users})
    std::filesystem::permissions(path, static_cast<std::filesystem::perms>(0755));
  const Server server =
      rig.StartServerWithPort({{"PGKEEL_TOKENS_FILE", tokens}}, /*tls_allowed=*/true);
  const Pooler pooler(rig.cluster().port(),
                      "default_pool_size = " + std::to_string(kPoolSize) +
                          "\nauth_type = scram-sha-256\nauth_file = " + users +
                          "\nlog_connections = 0\nlog_disconnections = 0\n");
  const auto through = [&](const std::string& url) {
    return Selecting(rig, {.url = url, .mode = "simple", .reconnects = true});
  };
  Race(rig, "port_connect",
       {{"pgkeel", &server.process(), through(rig.PortUrl(server, {.password = token}))},
        {"pgbouncer", &pooler.process(),
         through(rig.cluster().Url({.password = token, .port = pooler.port()}))}},
       {{"port_connect", "pgbouncer", {.at_least = 0.8, .goal = 1}}}, report);
}

}  // namespace

std::vector<Part> PortRaces() {
  const std::vector<PortRace> races = {
      {.name = "port_1", .clients = 1, .target = {.at_least = 0.7, .goal = 1}},
      {.name = "port_64", .target = {.at_least = 0.55, .goal = 1}},
      {.name = "port_64_extended", .mode = "extended", .target = {.at_least = 0.55, .goal = 1.2}},
      {.name = "port_64_prepared", .mode = "prepared", .target = {.at_least = 0.8, .goal = 1.5}},
      {.name = "port_64_same_job",
       .target = {.at_least = 1.1, .goal = 1.5},
       .pgbouncer_resets = true},
      {.name = "port_64_stateless",
       .target = {.at_least = 0.85, .goal = 1.1},
       .stateless_functions = true},
  };
  std::vector<Part> parts = {{"port_64_two_services", CompareTwoServices},
                             {"port_crowd", CompareCrowds, /*slow=*/true},
                             {"port_tpcb", ComparePortTransfers},
                             {"port_rows", ComparePortRows},
                             {"port_connect", ComparePortLogins}};
  for (const PortRace& race : races)
    parts.push_back(
        {race.name, [race](Rig& rig, Report& report) { RunPortRace(race, rig, report); }});
  return parts;
}

}  // namespace pgkeel::test
