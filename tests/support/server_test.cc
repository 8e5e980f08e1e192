#include "tests/support/server_test.h"

#include <libpq-fe.h>
#include <poll.h>

#include <exception>
#include <stdexcept>

namespace pgkeel::test {
namespace {

std::string OfOtherSessions(const std::string& select) {
  return select +
         " FROM pg_stat_activity WHERE datname = current_database()"
         " AND backend_type = 'client backend' AND application_name <> 'outside'";
}

bool HasEnded(const Sql& sql) {
  pollfd socket{.fd = PQsocket(sql.handle()), .events = POLLRDHUP};
  return PQstatus(sql.handle()) != CONNECTION_OK || poll(&socket, 1, 0) != 0;
}

}  // namespace

ServerTest::~ServerTest() {
  sql_.reset();  // its locks could hold up the server's shutdown
  server_.reset();
  proxy_.reset();
  pooler_.reset();
  if (own_cluster_ != nullptr || own_production_ != nullptr) return;
  try {
    for (const std::string& name : added_databases_) {
      cluster().Connect().Exec("DROP DATABASE " + name + " WITH (FORCE)");
    }
  } catch (const std::exception& error) {
    ADD_FAILURE() << error.what();
  }
}

Cluster& ServerTest::UseOwnCluster(const PostgresSettings& settings) {
  if (!database_.empty() || !added_databases_.empty() || proxy_ != nullptr)
    throw std::logic_error("UseOwnCluster came too late");
  database_ = "postgres";
  if (ProductionShape::Chosen()) {
    own_production_ = std::make_unique<ProductionShape>(settings);
    own_production_->Furnish(database_);
  } else {
    own_cluster_ = std::make_unique<Cluster>(settings);
  }
  return cluster();
}

ProductionShape* ServerTest::production() {
  if (own_production_ != nullptr) return own_production_.get();
  return ProductionShape::Chosen() ? &ProductionShape::Shared() : nullptr;
}

Cluster& ServerTest::cluster() {
  if (own_cluster_ != nullptr) return *own_cluster_;
  return production() != nullptr ? production()->cluster() : Cluster::Shared();
}

Server& ServerTest::Start(Variables overrides, const ServerOptions& options) {
  overrides.emplace("DATABASE_URL", Url());
  if (pooler_ != nullptr) overrides.emplace("PGKEEL_BEHIND_POOLER", "true");
  server_.reset();
  server_ = std::make_unique<Server>(overrides, options);
  return *server_;
}

Server& ServerTest::StartThroughProxy(Variables overrides, const ServerOptions& options) {
  overrides.emplace("DATABASE_URL", ProxyUrl());
  return Start(std::move(overrides), options);
}

Server& ServerTest::server() {
  if (server_ == nullptr) throw std::logic_error("the test has not started a server");
  return *server_;
}

int ServerTest::DatabasePort() {
  if (Pooler::Program() == nullptr) return cluster().port();
  if (pooler_ == nullptr) pooler_ = std::make_unique<Pooler>(cluster().port());
  return pooler_->port();
}

FaultProxy& ServerTest::proxy() {
  if (proxy_ == nullptr) proxy_ = std::make_unique<FaultProxy>(DatabasePort());
  return *proxy_;
}

const std::string& ServerTest::database() {
  if (database_.empty()) database_ = AddDatabase();
  return database_;
}

std::string ServerTest::AddDatabase() {
  std::string name = added_databases_.emplace_back(cluster().CreateDatabase());
  if (production() != nullptr) production()->Furnish(name);
  return name;
}

Login ServerTest::ServerLogin(int port) {
  Login made{.database = database(), .port = port};
  if (production() != nullptr) made.user = ProductionShape::kLogin;
  return made;
}

void ServerTest::CreateTable(const std::string& name, const std::string& columns) {
  sql().Exec(production() != nullptr ? ProductionShape::TableSql(name, columns)
                                     : "CREATE TABLE " + name + " (" + columns + ")");
}

Sql& ServerTest::sql() {
  if (!sql_ || HasEnded(*sql_)) sql_ = cluster().Connect(database());
  return *sql_;
}

int ServerTest::Backends() {
  sql().Exec("SELECT pg_stat_clear_snapshot()");  // inside a transaction the view stands still
  return static_cast<int>(sql().Number(OfOtherSessions("SELECT count(*)")));
}

int ServerTest::Running(const std::string& text) {
  sql().Exec("SELECT pg_stat_clear_snapshot()");
  return static_cast<int>(sql().Number(
      OfOtherSessions("SELECT count(*)") + " AND state = 'active' AND strpos(query, $1) > 0",
      {text}));
}

void ServerTest::TerminateBackends() {
  sql().Exec("SELECT pg_stat_clear_snapshot()");
  for (const auto& row : sql().Rows(OfOtherSessions("SELECT pid, pg_terminate_backend(pid)"))) {
    const bool gone = Eventually([&] {
      sql().Exec("SELECT pg_stat_clear_snapshot()");
      return sql().Rows("SELECT 1 FROM pg_stat_activity WHERE pid = $1", {row[0]}).empty();
    });
    if (!gone) throw std::runtime_error("backend " + row[0] + " did not end");
  }
}

}  // namespace pgkeel::test
