// The names and OIDs of types, against a real PostgreSQL's catalogue.
#include "client/command/arguments/parameter_type.h"

#include <gtest/gtest.h>

#include <cstdint>
#include <string>

#include "tests/support/cluster.h"

namespace pgkeel::test {
namespace {

TEST(ParameterType, EachNameMeansWhatItMeansToPostgres) {
  auto session = Cluster::Shared().Connect();
  const auto expect_same = [&](const std::string& name) {
    const absl::StatusOr<TypeOid> type = command::ParseParameterType(name);
    ASSERT_TRUE(type.ok()) << type.status();
    EXPECT_EQ(static_cast<std::uint32_t>(*type), session.Number("SELECT $1::regtype::oid", {name}))
        << name;
  };
  for (const std::string name :
       {"bool",     "int2",    "int4",     "int8",    "float4",   "float8",    "numeric",
        "money",    "oid",     "text",     "varchar", "bpchar",   "name",      "bytea",
        "bit",      "varbit",  "date",     "time",    "timetz",   "timestamp", "timestamptz",
        "interval", "uuid",    "json",     "jsonb",   "jsonpath", "xml",       "inet",
        "cidr",     "macaddr", "tsvector", "tsquery", "regclass"}) {
    expect_same(name);
    expect_same(name + "[]");
    expect_same("_" + name);
    expect_same(session.Scalar("SELECT $1::regtype", {name}));  // as the SQL standard spells it
  }
  for (const char* name : {"int", "float", "decimal", "char", " Double  PRECISION []", "INT[][]"}) {
    expect_same(name);
  }
}

}  // namespace
}  // namespace pgkeel::test
