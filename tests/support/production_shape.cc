#include "tests/support/production_shape.h"

#include <cstdlib>
#include <stdexcept>
#include <utility>

#include "absl/strings/substitute.h"
#include "tests/support/german_locale.h"

namespace pgkeel::test {
namespace {

PostgresSettings InGerman(PostgresSettings settings) {
  settings.merge(GermanSettings());
  return settings;
}

}  // namespace

bool ProductionShape::Chosen() {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): only main() changes the environment.
  const char* variable = std::getenv("PGKEEL_TEST_SHAPE");
  const std::string shape = variable == nullptr ? "" : variable;
  if (shape.empty() || shape == "plain") return false;
  if (shape == "production") return true;
  throw std::runtime_error("PGKEEL_TEST_SHAPE must be plain or production, not " + shape);
}

ProductionShape& ProductionShape::Shared() {
  static ProductionShape shared;
  return shared;
}

ProductionShape::ProductionShape(PostgresSettings settings)
    : cluster_(InGerman(std::move(settings))), pair_(cluster_) {
  cluster_.Connect().Exec(absl::Substitute("CREATE ROLE $0 LOGIN; CREATE ROLE anon", kLogin));
}

void ProductionShape::Furnish(const std::string& database) {
  cluster_.Connect(database).Exec(absl::Substitute(R"(
    ALTER DATABASE $0 OWNER TO $1;
    ALTER DATABASE $0 SET DateStyle = 'German, DMY';
    ALTER DATABASE $0 SET TimeZone = 'Europe/Berlin';
    ALTER DATABASE $0 SET IntervalStyle = 'iso_8601';
    ALTER DATABASE $0 SET extra_float_digits = 0;
    ALTER DATABASE $0 SET bytea_output = 'escape';
    ALTER SCHEMA public OWNER TO $1;
    REVOKE CREATE ON SCHEMA public FROM PUBLIC;
    ALTER DEFAULT PRIVILEGES FOR ROLE postgres, $1 GRANT ALL ON TABLES TO $1, anon;
    ALTER DEFAULT PRIVILEGES FOR ROLE postgres, $1 GRANT ALL ON SEQUENCES TO $1, anon;
    ALTER DEFAULT PRIVILEGES FOR ROLE postgres GRANT ALL ON SCHEMAS TO $1)",
                                                   database, kLogin));
}

std::string ProductionShape::TableSql(const std::string& name, const std::string& columns) {
  return absl::Substitute(R"(
    CREATE TABLE $0 ($1, tenant text DEFAULT $3) PARTITION BY HASH ($2);
    CREATE TABLE $0_0 PARTITION OF $0 FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE $0_1 PARTITION OF $0 FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    ALTER TABLE $0 ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own_rows ON $0 USING (tenant = $3))",
                          name, columns, columns.substr(0, columns.find(' ')),
                          "coalesce(current_setting('app.tenant', true), '')");
}

}  // namespace pgkeel::test
