// The program behind scripts/bench.
#include <absl/synchronization/mutex.h>
#include <gtest/gtest.h>

#include <CLI/CLI.hpp>
#include <fstream>
#include <iostream>
#include <thread>

#include "tests/bench/parts.h"
#include "tests/support/pooler.h"
#include "tests/support/process_setup.h"

namespace pgkeel::test {
namespace {

std::string Processor() {
  const std::string info = ReadFile("/proc/cpuinfo");
  const std::size_t label = info.find("model name");
  if (label == std::string::npos) return "unknown";
  const std::size_t start = info.find(": ", label) + 2;
  return info.substr(start, info.find('\n', start) - start);
}

void DescribeSetup(Rig& rig, Report& report) {
  report.Describe("processor", Processor());
  report.Describe("cores", std::to_string(std::thread::hardware_concurrency()));
  report.Describe("postgresql", rig.cluster().Connect().Scalar("SHOW server_version"));
  report.Describe("pgbouncer", Pooler::Version());
  report.Describe("rounds", std::to_string(rig.rounds()) + " of " +
                                std::to_string(rig.round_length().count()) + " s");
}

int Bench(int argc, char** argv) {
  std::vector<Part> parts;
  std::vector<std::string> names;
  for (const std::vector<Part>& group :
       {Comparisons(), PortRaces(), CopyRaces(), Limits(), Scaling(), Overload(), Capacity(),
        Sessions(), Logins(), Traces(), PortMemory(), Copies()}) {
    parts.insert(parts.end(), group.begin(), group.end());
  }
  for (const Part& part : parts) names.push_back(part.name);

  bool quick = false;
  bool tls = false;
  std::string json_path;
  std::vector<std::string> chosen;
  CLI::App app(
      "Measures pgkeel beside PgBouncer and PostgreSQL, all of which it starts. Run it on an idle "
      "machine. It fails if an answer is wrong; a missed target is only reported.",
      "scripts/bench");
  app.add_flag("--quick", quick,
               "Fewer and shorter rounds, without copy, costs, overload, plans, "
               "port_crowd, replay, slow_reader and spool");
  app.add_flag("--tls", tls, "Encrypt between pgkeel and its callers; the others stay unencrypted");
  app.add_option("--json", json_path, "Also write the figures to this file")->type_name("FILE");
  app.add_option("PART", chosen, "Run only these")->check(CLI::IsMember(names));
  CLI11_PARSE(app, argc, argv);
  // Appending finds a bad path now, and keeps the old figures should this run fail.
  if (!json_path.empty() && !std::ofstream(json_path, std::ios::app)) {
    throw std::system_error(errno, std::generic_category(), json_path);
  }

  // As in the server: Debian's abseil would otherwise record the order of gRPC's locks.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  std::cout << std::unitbuf;
  Rig rig(quick, tls);
  Report report;
  DescribeSetup(rig, report);
  report.Describe("tls", tls ? "on" : "off");
  for (const Part& part : parts) {
    const bool wanted =
        chosen.empty() ? !(quick && part.slow) : std::ranges::count(chosen, part.name) > 0;
    if (wanted) part.run(rig, report);
  }
  if (testing::Test::HasFailure()) throw std::runtime_error("a server did not end well");

  std::cout << "\nMissed targets:" << (report.missed().empty() ? " none" : "");
  for (const std::string& name : report.missed()) std::cout << ' ' << name;
  std::cout << '\n';
  if (!json_path.empty() && !(std::ofstream(json_path) << report.Json() << std::flush)) {
    throw std::system_error(errno, std::generic_category(), json_path);
  }
  return 0;
}

}  // namespace
}  // namespace pgkeel::test

int main(int argc, char** argv) {
  try {
    pgkeel::test::SetUpProcess();
    return pgkeel::test::Bench(argc, argv);
  } catch (const std::exception& error) {
    std::cerr << "The benchmark failed: " << error.what() << '\n';
    return 1;
  }
}
