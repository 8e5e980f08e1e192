// The base fixture of tests that run the server.
#ifndef PGKEEL_TESTS_SUPPORT_SERVER_TEST_H_
#define PGKEEL_TESTS_SUPPORT_SERVER_TEST_H_

#include <gtest/gtest.h>

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "tests/support/calls.h"
#include "tests/support/cluster.h"
#include "tests/support/expectations.h"
#include "tests/support/fault_proxy.h"
#include "tests/support/multi_calls.h"
#include "tests/support/pooler.h"
#include "tests/support/production_shape.h"
#include "tests/support/server.h"
#include "tests/support/sql.h"

namespace pgkeel::test {

// Gives each test an empty database: on a plain cluster, or as ProductionShape::Chosen() says.
class ServerTest : public testing::Test {
 public:
  ServerTest(const ServerTest&) = delete;
  ServerTest& operator=(const ServerTest&) = delete;
  ~ServerTest() override;

 protected:
  ServerTest() = default;

  // Moves the test from the shared cluster to one that it may stop. Call it before anything else.
  Cluster& UseOwnCluster(const PostgresSettings& settings = {});

  // Starts the server on the database, as ServerLogin(), unless `overrides` has a DATABASE_URL.
  // An earlier server is stopped first.
  Server& Start(Variables overrides = {}, const ServerOptions& options = {});
  Server& StartThroughProxy(Variables overrides = {}, const ServerOptions& options = {});

  Server& server();
  Cluster& cluster();
  // Made on first use, so faults can be set before the server starts.
  FaultProxy& proxy();
  const std::string& database();
  // One more database of the same shape, which also goes when the test ends.
  std::string AddDatabase();
  // The superuser on a plain cluster, and otherwise the production shape's login.
  Login ServerLogin(int port = 0);
  std::string Url() { return cluster().Url(ServerLogin(DatabasePort())); }
  std::string ProxyUrl() { return cluster().Url(ServerLogin(proxy().port())); }

  // A plain table, or one as ProductionShape::TableSql describes.
  void CreateTable(const std::string& name, const std::string& columns);

  // A superuser's session on the database, which bypasses the proxy and reopens after a restart.
  Sql& sql();
  // The database's sessions, other than those of sql() and Cluster::Connect.
  int Backends();
  // Those of them now running a statement that contains `text`.
  int Running(const std::string& text);
  // Ends them all, and returns once they have gone.
  void TerminateBackends();

 private:
  int DatabasePort();             // the pooler's, if there is one
  ProductionShape* production();  // null on a plain cluster

  std::unique_ptr<Cluster> own_cluster_;
  std::unique_ptr<ProductionShape> own_production_;
  std::string database_;
  std::vector<std::string> added_databases_;
  std::optional<Sql> sql_;
  std::unique_ptr<Pooler> pooler_;
  std::unique_ptr<FaultProxy> proxy_;
  std::unique_ptr<Server> server_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_SERVER_TEST_H_
