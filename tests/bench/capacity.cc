// Memory and rates at sizes too large for the test suites.
#include <fmt/format.h>

#include <stdexcept>
#include <thread>

#include "tests/bench/parts.h"
#include "tests/bench/workloads.h"
#include "tests/support/keyed_calls.h"
#include "tests/support/multi_calls.h"
#include "tests/support/values.h"

namespace pgkeel::test {
namespace {

void MeasureSlowReader(Rig& rig, Report& report) {
  const Server server(rig.ServerSettings());
  Stream stream(server, "SELECT repeat('x', 1000000) FROM generate_series(1, 5000)", 10min);
  while (stream.Next()) std::this_thread::sleep_for(5ms);
  if (!stream.Finish().ok() || stream.rows() != 5000) throw std::runtime_error("the stream failed");
  report.AddFigure("peak_mib_5_gb_slow_reader", MiB(server.process().PeakResidentBytes()),
                   {.at_most = 128});
}

void MeasureBacklog(int writes, Report& report) {
  Cluster cluster({{"fsync", "on"}, {"full_page_writes", "on"}});
  cluster.Connect().Exec("CREATE TABLE t (n int PRIMARY KEY, body text)");
  const TempDir folder;
  const Server server({{"DATABASE_URL", cluster.Url()}, {"PGKEEL_SPOOL_DIR", folder.path()}});
  cluster.Stop();

  int next = 0;
  const QueryWork work{
      &v1::DatabaseService::Stub::AsyncQuery,
      [&next](v1::QueryRequest& request) {
        ++next;
        request = Bufferable(std::to_string(next), "INSERT INTO t VALUES ($1, $2)",
                             {Int(next), Text(std::string(100, 'x'))});
      },
      [](const auto& /*request*/, const grpc::Status& status, const auto& response) {
        return status.ok() && response.info().write_state() == v1::WRITE_STATE_BUFFERED;
      }};
  const Run buffering = Drive(server, work, {.callers = 32, .calls = writes});

  cluster.Start();
  const bool began = Eventually([&] { return server.Stats().spool().total_replayed() > 0; });
  const Stopwatch replaying;
  const bool ended = Eventually([&] { return server.Stats().spool().backlog() == 0; }, 30min);
  const Seconds replay_time = replaying.Elapsed();
  if (!began || !ended || cluster.Connect().Number("SELECT count(*) FROM t") != writes) {
    throw std::runtime_error("the backlog was not replayed whole");
  }
  const std::string name = fmt::format("spool_{}_", writes);
  report.AddFigure(name + "buffered_per_s", writes / buffering.elapsed.count());
  report.AddFigure(name + "replayed_per_s", writes / replay_time.count());
  report.AddFigure(name + "peak_mib", MiB(server.process().PeakResidentBytes()), {.at_most = 64});
}

void MeasureSpool(Rig& /*rig*/, Report& report) {
  for (const int writes : {10'000, 100'000}) MeasureBacklog(writes, report);
}

}  // namespace

std::vector<Part> Capacity() {
  return {{"slow_reader", MeasureSlowReader, /*slow=*/true},
          {"spool", MeasureSpool, /*slow=*/true}};
}

}  // namespace pgkeel::test
