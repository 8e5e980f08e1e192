// Twenty callers with a login each on a pool of ten, beside the same callers with one login.
#include <fmt/format.h>

#include <string>

#include "tests/bench/parts.h"
#include "tests/bench/race.h"
#include "tests/bench/workloads.h"

namespace pgkeel::test {
namespace {

constexpr int kLogins = 20;

void MeasureLogins(Rig& rig, Report& report) {
  const TempDir folder;
  Load load{.callers = 3 * kLogins, .length = 2 * rig.round_length()};
  std::string tokens;
  std::string callers = "callers:\n";
  for (int i = 0; i < kLogins; ++i) {
    const std::string role = rig.cluster().CreateRole("secret");
    rig.cluster().Connect().Exec("GRANT SELECT ON pgbench_accounts TO " + role);
    tokens += fmt::format("{}:{}\n", role, load.tokens.emplace_back("token_of_" + role));
    callers += fmt::format("  {0}: {{login: {{user: {0}, password_file: password}}}}\n", role);
  }
  folder.Write("password", "secret");
  Variables settings = {{"DATABASE_URL", rig.cluster().Url()},
                        {"POOL_MAX_SIZE", std::to_string(kPoolSize)},
                        {"PGKEEL_TOKENS_FILE", folder.Write("tokens", tokens)}};
  const Server one = rig.StartServerWith(settings);
  settings["PGKEEL_CALLERS_FILE"] = folder.Write("callers", callers);
  const Server many = rig.StartServerWith(settings);

  const QueryWork work = PointSelect();
  double calls = 0;
  const auto drive_many = [&](bool /*warming_up*/) {
    Run run = Drive(many, work, load);
    calls += run.calls;
    return run;
  };
  Race(rig, "logins_20",
       {{"pgkeel", &many.process(), drive_many},
        {"one_login", &one.process(), [&](bool /*warming_up*/) { return Drive(one, work, load); }}},
       {{.name = "logins_20", .against = "one_login"}}, report);
  const double connects = many.Metric(R"(pgkeel_pool_connects_total{result="ok"})").value_or(0);
  report.AddFigure("logins_20_connects_per_1000_calls", 1000 * connects / calls);
}

}  // namespace

std::vector<Part> Logins() { return {{"logins", MeasureLogins}}; }

}  // namespace pgkeel::test
