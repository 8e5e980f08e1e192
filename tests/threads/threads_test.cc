// Every thread that the service has below gRPC, all at once, for ThreadSanitizer to watch: the
// loop, those that post to it, the connectors, the disk, the log and the readers of the stats.
#include <gtest/gtest.h>

#include <atomic>
#include <future>
#include <list>
#include <string>
#include <thread>

#include "server/calls/calls.h"
#include "server/config/load.h"
#include "server/pool/pool_manager.h"
#include "server/postgres/connect/connector.h"
#include "server/runtime/workers.h"
#include "server/telemetry/reports.h"
#include "server/writes/keyed_writes.h"
#include "tests/support/cluster.h"

namespace pgkeel {
namespace {

using Answer = Fallible<v1::QueryResponse>;

// The service without its transport, running from construction to destruction.
class Core {
 public:
  explicit Core(const Environment& settings)
      : config_(LoadConfig({}, settings).config),
        log_(config_.log),
        workers_(loop_, 20),
        connector_(loop_, workers_, config_),
        pools_(loop_, connector_, config_, stats_, log_),
        tracer_(config_.traces, "", stats_, log_),
        engine_(config_, pools_, tracer_, stats_, log_),
        writes_(loop_, config_, engine_, pools_.pool(), stats_, log_),
        stop_asked_(loop_) {
    EXPECT_TRUE(writes_.Open().ok());
    thread_ = std::jthread([this] { loop_.Run(Serve()); });
  }

  ~Core() {  // NOLINT(bugprone-exception-escape)
    loop_.Post([this] {
      stopping_ = true;
      stop_asked_.Notify();
    });
  }

  // As the transport's thread does.
  Answer Query(const v1::QueryRequest& request) {
    std::promise<Answer> answer;
    std::future<Answer> answered = answer.get_future();
    loop_.Post([&] { loop_.Spawn(Run(request, std::move(answer))); });
    return answered.get();
  }

  v1::StatsResponse Stats() {
    log_.Warn("asked", "Asked for statistics");
    return ReportStats(stats_.Read(), Instant());
  }

 private:
  Task<> Serve() {
    writes_.Start();
    const std::optional<std::string> error = co_await pools_.Start();
    EXPECT_EQ(error, std::nullopt);
    while (!stopping_) co_await stop_asked_.WaitUntil(kNever);
    writes_.Stop();
    while (writes_.disk_busy()) co_await stop_asked_.WaitUntil(Clock::now() + 5ms);
    pools_.BeginShutdown("the test is over");
    co_await pools_.Close(Clock::now() + 5s);
  }

  Task<> Run(v1::QueryRequest request, std::promise<Answer> answer) {
    Call call(loop_, Origin(), Clock::now(), std::nullopt);
    Task<Answer> work =
        request.has_write() ? writes_.Query(call, request) : RunQuery(engine_, call, request);
    Answer response = co_await work;
    co_await loop_.Yield();
    answer.set_value(std::move(response));
  }

  Config config_;
  Log log_;
  Loop loop_;
  SharedStats stats_;
  Workers workers_;
  Connector connector_;
  PoolManager pools_;
  Tracer tracer_;
  Engine engine_;
  KeyedWrites writes_;
  Wakeup stop_asked_;
  bool stopping_ = false;
  std::jthread thread_;
};

TEST(ThreadsTest, CallsCancelsAndBufferedWritesRideOutRestarts) {
  test::Cluster cluster;
  cluster.Connect().Exec("CREATE TABLE t (n int)");
  const test::TempDir spool;
  Core core({{"DATABASE_URL", cluster.Url()},
             {"PGKEEL_SPOOL_DIR", spool.path()},
             {"POOL_MAX_SIZE", "3"}});
  std::atomic<int> written = 0;
  const auto call = [&](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      v1::QueryRequest sleep;
      sleep.mutable_statement()->set_sql("SELECT pg_sleep(60)");
      sleep.mutable_options()->mutable_timeout()->set_nanos(10'000'000);
      EXPECT_FALSE(core.Query(sleep).ok());

      v1::QueryRequest write;
      const int n = ++written;
      write.mutable_statement()->set_sql("INSERT INTO t VALUES ($1)");
      write.mutable_statement()->add_params()->set_int_value(n);
      write.mutable_write()->set_idempotency_key(std::to_string(n));
      write.mutable_write()->set_buffer_if_unavailable(true);
      EXPECT_TRUE(test::Eventually([&] { return core.Query(write).ok(); }));
      EXPECT_LE(core.Stats().pool().total_connections(), 3U);
    }
  };
  std::list<std::jthread> callers;
  for (int i = 0; i < 4; ++i) callers.emplace_back(call);
  const auto wait_for_writes = [&] {
    EXPECT_TRUE(test::Eventually([&, enough = written + 60] { return written >= enough; }, 1min));
  };

  for (const test::StopMode mode : {test::StopMode::kFast, test::StopMode::kImmediate}) {
    wait_for_writes();
    cluster.Stop(mode);
    wait_for_writes();
    cluster.Start();
  }
  wait_for_writes();
  callers.clear();

  EXPECT_TRUE(test::Eventually([&] { return core.Stats().spool().backlog() == 0; }, 1min));
  EXPECT_GT(core.Stats().spool().total_replayed(), 0U);
  test::Sql sql = cluster.Connect();
  EXPECT_EQ(sql.Number("SELECT count(*) FROM t"), written);
  EXPECT_EQ(sql.Number("SELECT count(DISTINCT n) FROM t"), written);
}

}  // namespace
}  // namespace pgkeel
