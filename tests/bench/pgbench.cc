#include "tests/bench/pgbench.h"

#include <fstream>
#include <stdexcept>
#include <vector>

#include "tests/support/postgres_programs.h"
#include "tests/support/sql.h"
#include "tests/support/temp_dir.h"

namespace pgkeel::test {
namespace {

double NumberAfter(const std::string& text, const std::string& label) {
  const std::size_t at = text.find(label);
  if (at == std::string::npos) throw std::runtime_error("pgbench did not print " + label + text);
  return std::stod(text.substr(at + label.size()));
}

void Initialize(const std::string& url, int scale, const std::string& steps) {
  const Finished finished =
      RunToEnd({PostgresProgram("pgbench"), "--initialize", "--quiet", "--init-steps=" + steps,
                "--scale=" + std::to_string(scale), url});
  if (finished.exit_code != 0) throw std::runtime_error("pgbench failed: " + finished.err);
}

}  // namespace

void CreateTables(const std::string& url, int scale) {
  Initialize(url, scale, "dtG");
  Sql(url).Exec("ALTER TABLE pgbench_accounts ALTER abalance TYPE int USING aid");
  Initialize(url, scale, "vp");
}

void CheckTransfers(const std::string& url, double transfers) {
  const std::string balanced = Sql(url).Scalar(
      "SELECT count(*) = $1 AND sum(delta) = ALL (ARRAY["
      "(SELECT sum(abalance - aid) FROM pgbench_accounts), "
      "(SELECT sum(tbalance) FROM pgbench_tellers), "
      "(SELECT sum(bbalance) FROM pgbench_branches)]) FROM pgbench_history",
      {std::to_string(static_cast<std::int64_t>(transfers))});
  if (balanced != "t") throw std::runtime_error("the balances do not match the transfers");
}

Run RunScript(const Pgbench& pgbench, const std::string& script, std::chrono::seconds length) {
  const TempDir folder;
  std::vector<std::string> command = {PostgresProgram("pgbench"),
                                      "--no-vacuum",
                                      "--protocol=" + pgbench.mode,
                                      "--client=" + std::to_string(pgbench.callers),
                                      "--time=" + std::to_string(length.count()),
                                      "--log",
                                      "--log-prefix=" + folder.Path("log")};
  if (!script.empty()) command.push_back("--file=" + folder.Write("script", script));
  if (pgbench.reconnects) command.emplace_back("--connect");
  command.push_back(pgbench.url);
  Process process(command);
  if (process.Wait(length + 10s) != 0 || !process.Err().empty()) {
    throw std::runtime_error("pgbench failed: " + process.Err().substr(0, 1000));
  }
  Run run{.calls = NumberAfter(process.Out(), "actually processed: ")};
  run.elapsed = Seconds(run.calls / NumberAfter(process.Out(), "tps = "));
  // Each line starts with the client, its count of transactions and the latency.
  std::ifstream log(folder.Path("log." + std::to_string(process.pid())));
  for (double ignored = 0, latency = 0; log >> ignored >> ignored >> latency;) {
    run.latencies_us.push_back(latency);
    log.ignore(1000, '\n');
  }
  if (std::ssize(run.latencies_us) < static_cast<std::int64_t>(run.calls)) {
    throw std::runtime_error("pgbench logged a failed transaction: " + process.Out());
  }
  return run;
}

}  // namespace pgkeel::test
