// The test cluster itself, seen through plain libpq.
#include "tests/support/cluster.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <stdexcept>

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

}  // namespace
}  // namespace pgkeel::test
