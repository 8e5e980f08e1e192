// The test cluster itself, seen through plain libpq.
#include "tests/support/cluster.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <future>
#include <stdexcept>
#include <string>

#include "tests/support/german_locale.h"
#include "tests/support/replicated_pair.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;
using testing::ThrowsMessage;

TEST(ClusterTest, KeepsItsPortSettingsAndDataAcrossACrash) {
  Cluster cluster(PostgresSettings{{"max_connections", "7"}});
  cluster.Connect().Exec("CREATE TABLE kept AS SELECT 42 AS n");
  const std::string url = cluster.Url();

  cluster.Stop(StopMode::kImmediate);
  EXPECT_THAT([&] { return Sql(url); }, ThrowsMessage<std::runtime_error>(HasSubstr("refused")));
  cluster.Start();

  EXPECT_EQ(Sql(url).Number("SELECT n FROM kept"), 42);
  EXPECT_EQ(Sql(url).Number("SHOW max_connections"), 7);
}

TEST(ClusterTest, RoleWithAPasswordNeedsIt) {
  Cluster& cluster = Cluster::Shared();
  const std::string password = "p@ss/'w\\ord";
  const std::string role = cluster.CreateRole(password);

  EXPECT_EQ(Sql(cluster.Url({.user = role, .password = password})).Scalar("SELECT user"), role);
  EXPECT_THAT([&] { return Sql(cluster.Url({.user = role, .password = "wrong"})); },
              ThrowsMessage<std::runtime_error>(HasSubstr("password authentication failed")));
}

TEST(ClusterTest, StandbyFollowsThePrimaryUntilTheyTradePlaces) {
  Cluster primary;
  const auto standby = primary.StartStandby();
  primary.Connect().Exec("CREATE TABLE copied AS SELECT 1 AS n");
  primary.WaitForReplay(*standby);
  EXPECT_EQ(standby->Connect().Scalar("SHOW transaction_read_only"), "on");

  primary.Demote();
  standby->Promote();

  EXPECT_EQ(primary.Connect().Scalar("SHOW transaction_read_only"), "on");
  EXPECT_EQ(standby->Connect().Number("UPDATE copied SET n = n + 1 RETURNING n"), 2);
}

TEST(ClusterTest, AFrozenLinkHoldsCommitsUpAndAFailoverLosesThem) {
  Cluster primary;
  primary.Connect().Exec("CREATE TABLE t (n int)");
  ReplicatedPair pair(primary);
  const auto insert = [&](const std::string& n) {
    pair.FreezeLink();
    auto done = std::async(std::launch::async, [&primary, n] {
      primary.Connect().Exec("INSERT INTO t VALUES ($1)", {n});
    });
    EXPECT_TRUE(Eventually([&] { return pair.CommitsWaiting() == 1; }));
    return done;
  };

  std::future<void> delayed = insert("1");
  pair.ThawLink();
  delayed.get();
  EXPECT_EQ(pair.CommitsWaiting(), 0);
  std::future<void> lost = insert("2");
  pair.FailOver();
  pair.ThawLink();

  EXPECT_THROW(lost.get(), std::runtime_error);
  Sql promoted = pair.standby().Connect();
  promoted.Exec("INSERT INTO t VALUES (3)");
  EXPECT_EQ(promoted.Scalar("SELECT array_agg(n ORDER BY n) FROM t"), "{1,3}");
}

TEST(ClusterTest, AGermanClusterAndItsStandbyWriteGerman) {
  Cluster primary(GermanSettings());
  const auto standby = primary.StartStandby();
  Sql sql = standby->Connect();

  EXPECT_EQ(sql.Scalar("SELECT 1234.5::money"), "1.234,50 €");
  EXPECT_EQ(sql.Scalar("SELECT to_char(1.5, 'FM9D9') || to_char(date '2025-03-04', ' TMDay')"),
            "1,5 Dienstag");
  EXPECT_THAT([&] { sql.Exec("SELECT 1/0"); },
              ThrowsMessage<std::runtime_error>(HasSubstr(
                  primary.HasTranslations() ? "Division durch Null" : "division by zero")));
}

}  // namespace
}  // namespace pgkeel::test
