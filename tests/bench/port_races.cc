// pgbench's point select through the PostgreSQL port, beside PgBouncer.
#include <iostream>
#include <string>
#include <vector>

#include "tests/bench/parts.h"
#include "tests/bench/pgbench.h"
#include "tests/bench/race.h"
#include "tests/bench/workloads.h"
#include "tests/support/pooler.h"

namespace pgkeel::test {
namespace {

struct PortRace {
  std::string name;
  int clients = 64;
  std::string mode = "simple";
  Target target;
  bool pgbouncer_resets = false;
  bool stateless_functions = false;
};

void RunPortRace(const PortRace& race, Rig& rig, Report& report) {
  const TempDir folder;
  Variables settings;
  if (race.stateless_functions)
    settings["PGKEEL_CALLERS_FILE"] =
        folder.Write("callers", "default: {stateless_functions: true}");
  const Server server = rig.StartServerWithPort(settings);
  const int database = rig.cluster().port();
  const Pooler pooler =
      race.pgbouncer_resets ? Pooler(database, ResettingTuning()) : Pooler(database, kPoolSize);
  const std::string pooler_url = rig.cluster().Url({.port = pooler.port()});
  if (race.mode == "prepared" && !KeepsPreparedStatements(pooler_url)) {
    std::cout << race.name << " needs PgBouncer 1.21 or later, in PGKEEL_TEST_PGBOUNCER\n";
    return;
  }
  const auto through = [&](const std::string& url) {
    return [&, url](bool warming_up) {
      const Script script = PointSelectScript();
      return RunScript({url, race.mode, race.clients}, warming_up ? script.checking : script.timed,
                       warming_up ? 2s : rig.round_length());
    };
  };
  Race(rig, race.name,
       {{"pgkeel", &server.process(), through(rig.PortUrl(server))},
        {"pgbouncer", &pooler.process(), through(pooler_url)}},
       {{race.name, "pgbouncer", race.target}}, report);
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
  std::vector<Part> parts;
  parts.reserve(races.size());
  for (const PortRace& race : races)
    parts.push_back(
        {race.name, [race](Rig& rig, Report& report) { RunPortRace(race, rig, report); }});
  return parts;
}

}  // namespace pgkeel::test
