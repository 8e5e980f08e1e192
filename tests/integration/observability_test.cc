// Health, Stats, metrics, logs and gRPC's standard services.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <ctime>
#include <string>

#include "tests/support/paths.h"
#include "tests/support/server_test.h"
#include "tests/support/standard_services.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::HasSubstr;

using ObservabilityTest = ServerTest;

TEST_F(ObservabilityTest, ReflectionAndGrpcHealthAreOn) {
  Start();
  EXPECT_TRUE(IsServing(server(), ""));
  EXPECT_TRUE(IsServing(server(), "pgkeel.v1.DatabaseService"));
  for (const std::string version : {"v1", "v1alpha"}) {
    const std::string itself = "grpc.reflection." + version + ".ServerReflection";
    EXPECT_THAT(ListServices(server(), version),
                AllOf(HasSubstr("pgkeel.v1.DatabaseService"), HasSubstr("pgkeel.v1.AdminService"),
                      HasSubstr(itself)));
    EXPECT_THAT(FileContainingSymbol(server(), "pgkeel.v1.DatabaseService", version),
                AllOf(HasSubstr("QueryRequest"), HasSubstr("FAILURE_CODE_TIMEOUT")));
    EXPECT_THAT(FileContainingSymbol(server(), itself, version), HasSubstr("list_services"));
  }
}

TEST_F(ObservabilityTest, GrpcHealthKnowsItsThreeNamesAlone) {
  EXPECT_TRUE(IsServing(Start(), "liveness"));
  EXPECT_THAT([&] { IsServing(server(), "other"); },
              testing::ThrowsMessage<std::runtime_error>(HasSubstr("status 5")));  // NOT_FOUND
  EXPECT_EQ(HealthWatch(server().channel(), "other").Next(), "SERVICE_UNKNOWN");
  EXPECT_THAT(FileContainingSymbol(server(), "grpc.health.v1.Health"), HasSubstr("NOT_SERVING"));
}

TEST_F(ObservabilityTest, AWatchFollowsTheDatabaseAndDoesNotHoldUpShutdown) {
  StartThroughProxy({{"PGKEEL_HEALTH_LISTEN", "127.0.0.1:0"}, {"PGKEEL_SHUTDOWN_TIMEOUT", "60s"}});
  const std::string probes = server().Events("listening").at(0).fields.at("health_address");
  HealthWatch database(server().NewChannel(), "pgkeel.v1.DatabaseService");
  const auto channel = grpc::CreateChannel("ipv4:" + probes, grpc::InsecureChannelCredentials());
  HealthWatch whole(channel, "");
  ASSERT_EQ(database.Next(), "SERVING");
  ASSERT_EQ(whole.Next(), "SERVING");
  ASSERT_TRUE(IsServing(channel, ""));

  proxy().Refuse();
  proxy().ResetAll();
  EXPECT_EQ(database.Next(), "NOT_SERVING");
  proxy().Accept();
  EXPECT_EQ(database.Next(), "SERVING");
  server().Signal(SIGTERM);

  EXPECT_EQ(whole.Next(), "NOT_SERVING");
  EXPECT_EQ(whole.Next(), "ended");
  EXPECT_EQ(server().Wait(), 0);
}

TEST_F(ObservabilityTest, HealthIsCompleteAndTouchesNoDatabase) {
  StartThroughProxy();
  ASSERT_TRUE(Eventually([&] { return server().Health().has_latency(); }));
  proxy().ResetCounters();

  const v1::HealthResponse health = server().Health();
  server().Stats();

  EXPECT_EQ(proxy().Counters().round_trips, 0);
  EXPECT_EQ(health.state(), v1::LIFECYCLE_STATE_HEALTHY);
  EXPECT_FALSE(health.reason().empty());
  EXPECT_EQ(health.circuit(), v1::CIRCUIT_STATE_CLOSED);
  EXPECT_GT(ToChrono(health.latency_p95()), 0s);
  EXPECT_TRUE(Eventually([&] { return ToChrono(server().Health().next_probe_in()) > 5s; }));
  EXPECT_EQ(health.uptime_percent_1h(), 100);
  EXPECT_FALSE(health.has_last_failure());
  const auto now = static_cast<double>(std::time(nullptr));
  EXPECT_NEAR(static_cast<double>(health.last_success().seconds()), now, 30);
  EXPECT_NEAR(static_cast<double>(health.pool().last_health_check().seconds()), now, 30);
  EXPECT_NEAR(static_cast<double>(health.pool().pool_created_at().seconds()), now, 30);
}

TEST_F(ObservabilityTest, MetricsAndStatsCountTheSameCalls) {
  Start();
  for (int i = 0; i < 3; ++i) ASSERT_THAT(Query(server(), "SELECT 1"), Succeeds());
  ASSERT_FALSE(Query(server(), "SELECT 1/0").ok());
  ASSERT_FALSE(Batch(server(), BatchOf({})).ok());

  EXPECT_EQ(server().Metric(R"(pgkeel_calls_total{rpc="Query",code="ok"})"), 3);
  EXPECT_EQ(server().Metric(R"(pgkeel_calls_total{rpc="Query",code="query_error"})"), 1);
  EXPECT_EQ(server().Metric(R"(pgkeel_calls_total{rpc="Batch",code="invalid_request"})"), 1);
  EXPECT_EQ(server().Metric(R"(pgkeel_call_duration_seconds_bucket{rpc="Query",le="+Inf"})"), 4);
  EXPECT_EQ(server().Metric("pgkeel_pool_acquisition_seconds_count"), 4);
  EXPECT_EQ(server().Metric(R"(pgkeel_lifecycle_state{state="healthy"})"), 1);
  EXPECT_EQ(server().Metric(R"(pgkeel_circuit_state{state="open"})"), 0);
  EXPECT_TRUE(
      Eventually([&] { return server().Metric(R"(pgkeel_pool_connections{state="idle"})") == 2; }));
  const v1::StatsResponse stats = server().Stats();
  EXPECT_EQ(stats.calls().at("ok"), 3U);
  EXPECT_EQ(stats.calls().at("query_error"), 1U);
  ASSERT_EQ(stats.state_changes_size(), 1);
  EXPECT_EQ(stats.state_changes(0).previous(), v1::LIFECYCLE_STATE_INITIALIZING);
}

TEST_F(ObservabilityTest, EveryMetricIsDocumented) {
  const std::string metrics = Start().Metrics();
  const std::string page = ReadFile(SourceFile("docs/metrics.md"));
  int families = 0;
  const std::string marker = "# TYPE pgkeel_";
  for (auto at = metrics.find(marker); at != std::string::npos; at = metrics.find(marker, at + 1)) {
    const std::size_t start = metrics.find("pgkeel_", at);
    EXPECT_THAT(page,
                HasSubstr("`" + metrics.substr(start, metrics.find(' ', start) - start) + "`"));
    ++families;
  }
  EXPECT_GT(families, 15);
}

TEST_F(ObservabilityTest, ACallersTextCannotForgeALogLine) {
  for (const char* format : {"json", "text"}) {
    Process process(
        {ServerBinary()},
        {.environment = {{"DATABASE_URL", cluster().Url({.database = "a%0Aforged%1B[2J"})},
                         {"PGKEEL_LISTEN", "127.0.0.1:0"},
                         {"PGKEEL_METRICS_LISTEN", "off"},
                         {"PGKEEL_START_RETRIES", "0"},
                         {"PGKEEL_LOG_FORMAT", format}}});
    ASSERT_EQ(process.Wait(), 1);
    EXPECT_THAT(process.Err(), AllOf(HasSubstr("forged"), testing::Not(HasSubstr("\nforged")),
                                     testing::Not(HasSubstr("\x1b"))));
  }
}

TEST_F(ObservabilityTest, APortInUseStopsTheStart) {
  Start();
  for (const auto& [name, address] :
       Variables{{"PGKEEL_LISTEN", server().address()},
                 {"PGKEEL_HEALTH_LISTEN", server().address()},
                 {"PGKEEL_POSTGRES_LISTEN", server().address()},
                 {"PGKEEL_METRICS_LISTEN", server().metrics_address()}}) {
    const Finished second = RunServerToEnd({{"DATABASE_URL", Url()}, {name, address}});
    EXPECT_EQ(second.exit_code, 1);
    EXPECT_THAT(second.err, AllOf(HasSubstr("in use"), HasSubstr(name)));
  }
}

}  // namespace
}  // namespace pgkeel::test
