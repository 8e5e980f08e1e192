// PostgreSQL as it is run in earnest, rather than as initdb leaves it.
#ifndef PGKEEL_TESTS_SUPPORT_PRODUCTION_SHAPE_H_
#define PGKEEL_TESTS_SUPPORT_PRODUCTION_SHAPE_H_

#include <string>

#include "tests/support/cluster.h"
#include "tests/support/replicated_pair.h"

namespace pgkeel::test {

// A German cluster with a synchronous standby and a login that is no superuser. Failures throw.
class ProductionShape {
 public:
  static constexpr const char* kLogin = "app";

  // Whether $PGKEEL_TEST_SHAPE is "production" rather than "plain" or unset. If so, ServerTest
  // gives every test this shape.
  static bool Chosen();

  // As Cluster::Shared.
  static ProductionShape& Shared();

  explicit ProductionShape(PostgresSettings settings = {});

  Cluster& cluster() { return cluster_; }

  // Gives an empty database to the login. It then reads dates with the day first, and writes
  // nothing as PostgreSQL does by default. Default privileges open each new table, whether the
  // login or the superuser makes it, to the login and to the role "anon".
  void Furnish(const std::string& database);

  // The SQL for a table in such a database, partitioned by its first column. It has one more
  // column, "tenant", and row security shows a row only under the app.tenant that wrote it.
  static std::string TableSql(const std::string& name, const std::string& columns);

 private:
  Cluster cluster_;
  ReplicatedPair pair_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_PRODUCTION_SHAPE_H_
