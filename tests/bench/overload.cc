// Memory when callers ask for what the pool can serve at once, and for ten times that.
#include <list>
#include <string>
#include <thread>
#include <vector>

#include "tests/bench/parts.h"
#include "tests/bench/workloads.h"
#include "tests/support/flood.h"

namespace pgkeel::test {
namespace {

FloodOptions Trusting(const Server& server, FloodOptions options) {
  options.authority = server.authority();
  return options;
}

struct Pressure {
  std::string name;
  grpc::ByteBuffer request;
  FloodOptions options;
  double most_mib = 512;
};

std::vector<Pressure> Pressures() {
  const std::string pause = " FROM pg_sleep(0.2)";
  return {
      {"large_requests",
       Encoded(Request("SELECT length($1::text)" + pause, {Text(std::string(15 * kMiB, 'x'))}))},
      {"many_values", Encoded(Request("SELECT cardinality($1::int[])" + pause,
                                      {Array(std::vector(500'000, Null()))}))},
      {"large_results",
       Encoded(Request("SELECT NULL, NULL, NULL FROM generate_series(1, 100000)"))},
      {"oversized_rows", Encoded(Request("SELECT repeat(repeat('x', 1000), 23000)"))},
      {"unread_answers", Encoded(Request("SELECT repeat('x', 4000000)")), {.reads = false}},
      {"oversized_requests", Zeros(400), {}, 100},
  };
}

// Two waves on a new server, beside a caller that must not fail.
void MeasurePressure(Rig& rig, Report& report, const std::string& name,
                     const std::vector<Pressure>& pressures, int calls) {
  Server server = rig.StartServer();
  Bystander bystander(server, "", server.authority());
  int served = 0;
  for (int wave = 0; wave < 2; ++wave) {
    std::list<Flood> floods;
    bool all_read = true;
    for (Pressure pressure : pressures) {
      pressure.options.calls = calls;
      floods.emplace_back(server.address(), pressure.request, Trusting(server, pressure.options));
      all_read &= pressure.options.reads;
    }
    if (!all_read) std::this_thread::sleep_for(2s);
    for (Flood& flood : floods) {
      for (const Ending& ending : flood.Await()) served += ending.ok() ? 1 : 0;
    }
  }
  const std::string prefix = "overload_" + name + "_" + std::to_string(calls);
  report.AddFigure(prefix + "_peak_mib", MiB(server.process().PeakResidentBytes()),
                   {.at_most = pressures.front().most_mib});
  report.AddFigure(prefix + "_served", served);
  report.AddFigure(prefix + "_bystander_failures", static_cast<double>(bystander.Stop().size()),
                   {.at_most = 0});
}

// Each kind after the last on one server, so that it meets what the others left behind.
void MeasureInTurn(Rig& rig, Report& report, const std::vector<Pressure>& pressures) {
  Server server = rig.StartServer();
  Bystander bystander(server, "", server.authority());
  for (int wave = 0; wave < 2; ++wave) {
    for (Pressure pressure : pressures) {
      pressure.options.calls = 10 * kPoolSize;
      Flood flood(server.address(), pressure.request, Trusting(server, pressure.options));
      if (!pressure.options.reads) std::this_thread::sleep_for(2s);
      flood.Await();
    }
  }
  report.AddFigure("overload_in_turn_peak_mib", MiB(server.process().PeakResidentBytes()),
                   {.at_most = 512});
  report.AddFigure("overload_in_turn_bystander_failures",
                   static_cast<double>(bystander.Stop().size()), {.at_most = 0});
}

void MeasureOverload(Rig& rig, Report& report) {
  const std::vector<Pressure> pressures = Pressures();
  for (const int calls : {kPoolSize, 10 * kPoolSize}) {
    for (const Pressure& pressure : pressures) {
      MeasurePressure(rig, report, pressure.name, {pressure}, calls);
    }
    MeasurePressure(rig, report, "mix", pressures, calls);
  }
  MeasureInTurn(rig, report, pressures);
}

}  // namespace

std::vector<Part> Overload() { return {{"overload", MeasureOverload, /*slow=*/true}}; }

}  // namespace pgkeel::test
