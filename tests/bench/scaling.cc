// What ten times the callers, rows, parameters and statements cost.
#include <fmt/format.h>

#include <cmath>

#include "tests/bench/parts.h"
#include "tests/bench/streams.h"
#include "tests/bench/workloads.h"

namespace pgkeel::test {
namespace {

// Linear is 10; the rest allows for noise and for the processor's caches. Quadratic is 100.
constexpr Target kLinear{.at_most = 15};

QueryWork Sum(int parameters) {
  return {&v1::DatabaseService::Stub::AsyncQuery,
          [parameters](v1::QueryRequest& request) {
            if (request.has_statement()) return;
            std::string list;
            for (int i = 1; i <= parameters; ++i) {
              list += fmt::format("{}${}::int8", i == 1 ? "" : ",", i);
              request.mutable_statement()->add_params()->set_int_value(i);
            }
            request.mutable_statement()->set_sql("SELECT sum(n)::int8 FROM unnest(ARRAY[" + list +
                                                 "]) AS n");
          },
          [parameters](const auto& /*request*/, const grpc::Status& status, const auto& response) {
            return status.ok() && response.result().rows().at(0).values().at(0).int_value() ==
                                      std::int64_t{parameters} * (parameters + 1) / 2;
          }};
}

QueryWork Accounts(int rows) {
  return {&v1::DatabaseService::Stub::AsyncQuery,
          [rows](v1::QueryRequest& request) {
            request.mutable_statement()->set_sql(
                fmt::format("SELECT * FROM pgbench_accounts WHERE aid <= {}", rows));
          },
          [rows](const auto& /*request*/, const grpc::Status& status, const auto& response) {
            return status.ok() && response.result().rows_size() == rows;
          }};
}

// Each size has a new server, so that the peak is its own.
void Scale(Rig& rig, Report& report, const std::string& what, int size,
           const std::function<Run(const Server&, int size)>& work) {
  std::vector<double> latencies;
  std::vector<double> peaks;
  for (const int scaled : {size, 10 * size}) {
    const Server server = rig.StartServer();
    latencies.push_back(Percentile(work(server, scaled).latencies_us, 0.5));
    peaks.push_back(MiB(server.process().PeakResidentBytes()));
    report.AddFigure(fmt::format("{}_{}_p50_ms", what, scaled), latencies.back() / 1000);
    report.AddFigure(fmt::format("{}_{}_peak_mib", what, scaled), peaks.back());
  }
  report.AddFigure(what + "_tenfold_time", latencies[1] / latencies[0], kLinear);
  report.AddFigure(what + "_tenfold_memory", peaks[1] / peaks[0], {.at_most = 10});
}

void MeasureScaling(Rig& rig, Report& report) {
  const Seconds length = rig.round_length();
  const auto one_caller = [length](auto make_work) {
    return [=](const Server& server, int size) {
      return Drive(server, make_work(size), {.length = length});
    };
  };
  Scale(rig, report, "callers", 100, [length](const Server& server, int callers) {
    return Drive(server, PointSelect(), {.callers = callers, .length = length});
  });
  Scale(rig, report, "rows", 3000, one_caller(Accounts));
  Scale(rig, report, "streamed_rows", kAccounts / 10, [](const Server& server, int rows) {
    Run all;
    for (int i = 0; i < 5; ++i) {
      all.latencies_us.push_back(StreamThroughPgkeel(server, rows).latencies_us.front());
    }
    return all;
  });
  Scale(rig, report, "parameters", 6000, one_caller(Sum));
  Scale(rig, report, "statements", 1000, one_caller(PointSelects));
}

}  // namespace

std::vector<Part> Scaling() { return {{"scaling", MeasureScaling}}; }

}  // namespace pgkeel::test
