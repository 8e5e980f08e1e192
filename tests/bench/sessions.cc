// A thousand sessions that work on a pool of ten, and the cost of asking what a session holds.
#include <fmt/format.h>
#include <gtest/gtest.h>

#include <deque>
#include <future>
#include <stdexcept>
#include <string>
#include <vector>

#include "tests/bench/meter.h"
#include "tests/bench/parts.h"
#include "tests/bench/race.h"
#include "tests/bench/workloads.h"
#include "tests/support/session_call.h"
#include "tests/support/values.h"

namespace pgkeel::test {
namespace {

constexpr int kOpenSessions = 1000;

// Six turns in ten are a lone select, three are a transaction, and one pins. Returns its steps.
int TakeSessionTurn(SessionCall& session, int number, int turn) {
  const std::string own = std::to_string(number);
  const int account = 1 + (number * 997 + turn) % kAccounts;
  const int kind = (number + turn) % 10;
  const auto run = [&](const StepAnswer& answer) {
    if (!answer.ok()) throw std::runtime_error("a step failed: " + answer.Text());
    return answer.Text();
  };
  if (kind == 0) run(session.Run("SET app.own = " + own));
  if (kind > 0 && kind < 4) run(session.Script("BEGIN; SET LOCAL app.own = " + own));
  const std::string seen =
      run(session.Run("SELECT concat(abalance, '/', current_setting('app.given'), '/',"
                      " current_setting('app.own', true)) FROM pgbench_accounts WHERE aid = $1",
                      {Int(account)}));
  if (seen != fmt::format("{}/{}/{}", account, own, kind < 4 ? own : "")) {
    throw std::runtime_error("session " + own + " saw " + seen);
  }
  if (kind >= 4) return 1;
  run(session.Run(kind == 0 ? "DISCARD ALL" : "COMMIT"));
  return 3;
}

void MeasureSessions(Rig& rig, Report& report) {
  const Server server = rig.StartServer();
  std::deque<SessionCall> sessions;
  for (int i = 0; i < kOpenSessions; ++i) {
    StreamOptions how = SettingsOption({{"app.given", std::to_string(i)}});
    how.deadline = 10min;
    sessions.emplace_back(server, how);
  }

  const Stopwatch watch;
  std::vector<std::future<int>> callers;
  for (int i = 0; i < kOpenSessions; ++i) {
    callers.push_back(std::async(std::launch::async, [&, i] {
      int steps = 0;
      for (int turn = 0; watch.Elapsed() < rig.rounds() * rig.round_length(); ++turn) {
        steps += TakeSessionTurn(sessions[i], i, turn);
      }
      return steps;
    }));
  }
  double steps = 0;
  for (std::future<int>& caller : callers) steps += caller.get();

  report.AddFigure("sessions_1000_steps_per_s", steps / Seconds(watch.Elapsed()).count());
  report.AddFigure("sessions_1000_peak_mib", MiB(server.process().PeakResidentBytes()),
                   {.at_most = 128});
}

// One session that carries a setting, and repeats one step.
void MeasureQuestion(Rig& rig, Report& report) {
  rig.cluster().Connect().Exec(
      "CREATE OR REPLACE FUNCTION suspect() RETURNS int LANGUAGE sql VOLATILE AS 'SELECT 1'");
  const Server server = rig.StartServer();
  StreamOptions how;
  how.options.emplace().set_pinning(v1::PINNING_WHEN_NEEDED);
  how.deadline = 10min;
  SessionCall session(server, how);
  session.Run("SET app.tenant = 1");
  const auto repeating = [&](const std::string& sql) {
    return Repeated(rig, [&session, sql] {
      const Stopwatch watch;
      const StepAnswer answer = session.Run(sql);
      const Seconds taken = watch.Elapsed();
      if (!answer.ok() || !answer.carried || answer.pinned)
        throw std::runtime_error("a step went wrong: " + testing::PrintToString(answer));
      return OneCall(taken);
    });
  };
  Race(rig, "question",
       {{"innocent", &server.process(), repeating("SELECT 1")},
        {"set", &server.process(), repeating("SET app.tenant = 2")},
        {"suspect", &server.process(), repeating("SELECT suspect()")}},
       {}, report);
}

}  // namespace

std::vector<Part> Sessions() {
  return {{"sessions", MeasureSessions}, {"question", MeasureQuestion}};
}

}  // namespace pgkeel::test
