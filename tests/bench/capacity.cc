// Memory and rates at sizes too large for the test suites.
#include <fmt/format.h>
#include <libpq-fe.h>

#include <array>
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
  const Server server = rig.StartServer();
  Stream stream(server, "SELECT repeat('x', 1000000) FROM generate_series(1, 5000)", 10min);
  while (stream.Next()) std::this_thread::sleep_for(5ms);
  if (!stream.Finish().ok() || stream.rows() != 5000) throw std::runtime_error("the stream failed");
  report.AddFigure("peak_mib_5_gb_slow_reader", MiB(server.process().PeakResidentBytes()),
                   {.at_most = 128});
}

constexpr const char* kCreateBacklogTable = "CREATE TABLE t (n int PRIMARY KEY, body text)";
constexpr const char* kBacklogInsert = "INSERT INTO t VALUES ($1, $2)";
// It is not plain, so replay must see each one's result before it commits.
constexpr const char* kBacklogUpsert = "INSERT INTO t VALUES ($1, $2) ON CONFLICT DO NOTHING";
constexpr std::size_t kBacklogBodyBytes = 100;

Cluster DurableCluster() { return Cluster({{"fsync", "on"}, {"full_page_writes", "on"}}); }

struct BacklogFigures {
  double buffered_per_s;
  double replayed_per_s;
  double peak_mib;
};

BacklogFigures BufferAndReplay(const Rig& rig, int writes, const char* insert = kBacklogInsert) {
  Cluster cluster = DurableCluster();
  cluster.Connect().Exec(kCreateBacklogTable);
  const TempDir folder;
  const Server server =
      rig.StartServerWith({{"DATABASE_URL", cluster.Url()}, {"PGKEEL_SPOOL_DIR", folder.path()}});
  cluster.Stop();

  int next = 0;
  const QueryWork work{
      &v1::DatabaseService::Stub::AsyncQuery,
      [&next, insert](v1::QueryRequest& request) {
        ++next;
        request = Bufferable(std::to_string(next), insert,
                             {Int(next), Text(std::string(kBacklogBodyBytes, 'x'))});
      },
      [](const auto& /*request*/, const grpc::Status& status, const auto& response) {
        return status.ok() && response.info().write_state() == v1::WRITE_STATE_BUFFERED;
      }};
  const Run buffering = Drive(server, work, {.callers = 32, .calls = writes});

  cluster.Start();
  std::uint64_t untimed = 0;
  const bool began =
      Eventually([&] { return (untimed = server.Stats().spool().total_replayed()) > 0; });
  const Stopwatch replaying;
  const bool ended = Eventually([&] { return server.Stats().spool().backlog() == 0; }, 30min);
  const Seconds replay_time = replaying.Elapsed();
  if (!began || !ended || cluster.Connect().Number("SELECT count(*) FROM t") != writes) {
    throw std::runtime_error("the backlog was not replayed whole");
  }
  return {.buffered_per_s = writes / buffering.elapsed.count(),
          .replayed_per_s = static_cast<double>(writes - untimed) / replay_time.count(),
          .peak_mib = MiB(server.process().PeakResidentBytes())};
}

void MeasureSpool(Rig& rig, Report& report) {
  for (const int writes : {10'000, 100'000}) {
    const BacklogFigures figures = BufferAndReplay(rig, writes);
    const std::string name = fmt::format("spool_{}_", writes);
    report.AddFigure(name + "buffered_per_s", figures.buffered_per_s);
    report.AddFigure(name + "replayed_per_s", figures.replayed_per_s);
    report.AddFigure(name + "peak_mib", figures.peak_mib, {.at_most = 64});
  }
}

// The same inserts, prepared, on one connection, and each committed alone.
double DirectInsertsPerSecond(int writes, const char* insert) {
  const Cluster cluster = DurableCluster();
  Sql session = cluster.Connect();
  session.Exec(kCreateBacklogTable);
  PQclear(PQprepare(session.handle(), "insert", insert, 0, nullptr));
  const std::string body(kBacklogBodyBytes, 'x');
  const Stopwatch watch;
  for (int n = 1; n <= writes; ++n) {
    const std::string number = std::to_string(n);
    const std::array values = {number.c_str(), body.c_str()};
    PQclear(PQexecPrepared(session.handle(), "insert", 2, values.data(), nullptr, nullptr, 0));
  }
  const Seconds elapsed = watch.Elapsed();
  if (session.Number("SELECT count(*) FROM t") != writes)
    throw std::runtime_error("a direct insert failed");
  return writes / elapsed.count();
}

void CompareReplay(Rig& rig, Report& report) {
  const auto compare = [&](const char* name, const char* insert, Target target) {
    constexpr int kWrites = 100'000;
    const double replayed = BufferAndReplay(rig, kWrites, insert).replayed_per_s;
    const double direct = DirectInsertsPerSecond(kWrites, insert);
    report.AddRounds(name, "pgkeel", {Sample{{"per_second", replayed}}});
    report.AddRounds(name, "direct", {Sample{{"per_second", direct}}});
    report.AddRatio(name, {replayed / direct}, target);
  };
  compare("replay", kBacklogInsert, {.at_least = 2, .goal = 5});
  compare("replay_upsert", kBacklogUpsert, {});
}

}  // namespace

std::vector<Part> Capacity() {
  return {{"slow_reader", MeasureSlowReader, /*slow=*/true},
          {"spool", MeasureSpool, /*slow=*/true},
          {"replay", CompareReplay, /*slow=*/true}};
}

}  // namespace pgkeel::test
