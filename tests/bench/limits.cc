// Start-up, answers under stress, and memory.
#include <future>
#include <stdexcept>
#include <thread>

#include "tests/bench/parts.h"
#include "tests/bench/workloads.h"
#include "tests/support/calls.h"
#include "tests/support/fault_proxy.h"

namespace pgkeel::test {
namespace {

constexpr int kCrowd = 1000;

double Milliseconds(Seconds time) { return time.count() * 1000; }

void MeasureStart(Rig& rig, Report& report) {
  std::vector<double> seconds;
  std::vector<double> resident;
  for (int round = 0; round < rig.rounds(); ++round) {
    const Stopwatch watch;
    const Server server = rig.StartServer();
    Drive(server, PointSelect(), {.calls = 1});
    seconds.push_back(Seconds(watch.Elapsed()).count());
    server.Metrics();
    std::this_thread::sleep_for(500ms);
    resident.push_back(MiB(server.process().ResidentBytes()));
  }
  report.AddFigure("ready_worst_s", Percentile(seconds, 1), {.at_most = 2});
  report.AddFigure("idle_mib", Percentile(resident, 1), {.at_most = 40});
}

// With more callers than connections, it is the wait in the queue.
void MeasureAcquisition(Rig& rig, Report& report) {
  const Server server = rig.StartServer();
  for (const int callers : {kPoolSize, 64}) {
    std::vector<double> waits;
    QueryWork work = PointSelect();
    work.check = [&waits, check = work.check](const auto& request, const auto& status,
                                              const v1::QueryResponse& response) {
      waits.push_back(Milliseconds(ToChrono(response.info().queue_time())));
      return check(request, status, response);
    };
    Drive(server, work, {.callers = callers, .length = rig.round_length()});
    report.AddFigure("acquisition_p95_ms_" + std::to_string(callers) + "_callers",
                     Percentile(waits, 0.95),
                     callers == kPoolSize ? Target{.at_most = 10} : Target{});
  }
}

// Health, asked once a millisecond over a connection of its own, while a crowd fills the pool, the
// queue and the cores.
void MeasureSaturation(Rig& rig, Report& report) {
  const Server server = rig.StartServer();
  const auto monitor = v1::DatabaseService::NewStub(server.NewChannel());
  const auto ask = [&monitor] {
    grpc::ClientContext context;
    SetDeadline(context, kPatience);
    v1::HealthResponse health;
    const grpc::Status status = monitor->Health(&context, {}, &health);
    if (!status.ok()) throw std::runtime_error("Health failed: " + status.error_message());
    return health;
  };
  ask();

  std::future<Run> crowd = std::async(std::launch::async, [&] {
    return Drive(server, PointSelect(), {.callers = kCrowd, .length = 5 * rig.round_length()});
  });
  std::vector<double> latencies;
  std::vector<double> waiting;
  while (crowd.wait_for(1ms) == std::future_status::timeout) {
    const Stopwatch watch;
    waiting.push_back(ask().pool().waiting_requests());
    latencies.push_back(Milliseconds(watch.Elapsed()));
  }
  crowd.get();
  report.AddFigure("saturated_median_waiters", Percentile(waiting, 0.5));
  report.AddFigure("saturated_health_p50_ms", Percentile(latencies, 0.5));
  report.AddFigure("saturated_health_p99_ms", Percentile(latencies, 0.99), {.at_most = 10});
  report.AddFigure("peak_mib_1000_callers", MiB(server.process().PeakResidentBytes()),
                   {.at_most = 128});
  std::this_thread::sleep_for(6s);  // for the heap to be trimmed
  report.AddFigure("idle_mib_afterwards", MiB(server.process().ResidentBytes()), {.at_most = 40});
}

void MeasureOpenCircuit(Rig& rig, Report& report) {
  FaultProxy proxy(rig.cluster().port());
  const Server server = rig.StartServer("postgres", proxy.port());
  proxy.Refuse();
  proxy.ResetAll();
  if (!Eventually([&] { return Query(server, "SELECT 1").failure.code() == kCircuitOpen; })) {
    throw std::runtime_error("the circuit did not open");
  }
  std::vector<double> server_times;
  QueryWork work = PointSelect();
  work.check = [&](const auto& /*request*/, const grpc::Status& status, const auto& /*response*/) {
    const v1::Failure failure = DecodeFailure(status).value_or(v1::Failure());
    server_times.push_back(Milliseconds(ToChrono(failure.duration())));
    return failure.code() == kCircuitOpen;
  };
  const Run run = Drive(server, work, {.length = rig.round_length()});
  report.AddFigure("open_circuit_server_p99_ms", Percentile(server_times, 0.99), {.at_most = 1});
  report.AddFigure("open_circuit_caller_p99_ms", Percentile(run.latencies_us, 0.99) / 1000);
}

// The largest private memory of the database's sessions.
double BackendMiB(Sql sql) {
  double largest = 0;
  for (const auto& row : sql.Rows("SELECT pid FROM pg_stat_activity WHERE datname = 'postgres'")) {
    try {
      largest = std::max(largest, MiB(StatusBytes(std::stoi(row[0]), "RssAnon:")));
    } catch (const std::runtime_error&) {
      continue;  // it was recycled just now
    }
  }
  return largest;
}

void MeasureDistinctTexts(Rig& rig, Report& report) {
  const Server server = rig.StartServer();
  std::int64_t texts = 0;
  const BatchWork work{
      &v1::DatabaseService::Stub::AsyncBatch,
      [&texts](v1::BatchRequest& request) {
        request.Clear();
        for (int i = 0; i < 100; ++i) {
          request.add_statements()->set_sql("SELECT 1 AS c" + std::to_string(++texts));
        }
      },
      [](const v1::BatchRequest& request, const grpc::Status& status, const auto& response) {
        return status.ok() && request.statements(99).sql().ends_with(
                                  response.entries().at(99).result().columns().at(0).name());
      }};
  Drive(server, work, {.callers = kPoolSize, .calls = 1000});
  const double early = MiB(server.process().PeakResidentBytes());
  Drive(server, work, {.callers = kPoolSize, .calls = 9000});
  report.AddFigure("peak_mib_100000_texts", early);
  report.AddFigure("peak_mib_1000000_texts", MiB(server.process().PeakResidentBytes()),
                   {.at_most = std::ceil(early) + 8});
  report.AddFigure("backend_mib_1000000_texts", BackendMiB(rig.cluster().Connect()),
                   {.at_most = 16});
}

}  // namespace

std::vector<Part> Limits() {
  return {{"start", MeasureStart},
          {"acquisition", MeasureAcquisition},
          {"saturation", MeasureSaturation},
          {"open_circuit", MeasureOpenCircuit},
          {"distinct_texts", MeasureDistinctTexts}};
}

}  // namespace pgkeel::test
