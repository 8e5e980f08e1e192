// The fixture has the shape that was asked for, as the server's own connection finds it.
#include <gtest/gtest.h>

#include <string>

#include "tests/support/production_shape.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

class ShapeTest : public ServerTest {
 protected:
  static std::string PlainOrProduction(const char* plain, const char* production) {
    return ProductionShape::Chosen() ? production : plain;
  }
};

TEST_F(ShapeTest, OnlyProductionHasAStandbyAndIsGerman) {
  Sql session(Url());

  EXPECT_EQ(sql().Scalar("SELECT string_agg(sync_state, ',') FROM pg_stat_replication"),
            PlainOrProduction("NULL", "sync"));
  EXPECT_EQ(session.Scalar("SHOW synchronous_commit"), "on");
  EXPECT_EQ(session.Scalar("SELECT concat_ws(' ', date '03/04/2025', to_char(date '03/04/2025',"
                           " 'TMMonth'), to_char(1.5, 'FM9D9'), 1234.5::money)"),
            PlainOrProduction("2025-03-04 March 1.5 $1,234.50", "03.04.2025 April 1,5 1.234,50 €"));
  EXPECT_EQ(Query(Start(), "SELECT 1/0").failure.postgres().message(),
            cluster().HasTranslations()
                ? PlainOrProduction("division by zero", "Division durch Null")
                : "division by zero");
}

TEST_F(ShapeTest, OnlyProductionHasAnOrdinaryLoginRowSecurityPartitionsAndDefaultPrivileges) {
  CreateTable("t", "id int");
  v1::QueryRequest insert = Request("INSERT INTO t (id) SELECT generate_series(1, 20)");
  (*insert.mutable_options()->mutable_settings())["app.tenant"] = "a";
  ASSERT_THAT(Query(Start(), insert), Succeeds());
  ASSERT_THAT(Query(server(), "CREATE TABLE made ()"), Succeeds());

  EXPECT_EQ(Query(server(), "SHOW is_superuser").Text(), PlainOrProduction("on", "off"));
  EXPECT_EQ(Query(server(), "SELECT count(*) FROM t").Text(), PlainOrProduction("20", "0"));
  EXPECT_EQ(sql().Scalar("SELECT count(DISTINCT tableoid) FROM t"), PlainOrProduction("1", "2"));
  EXPECT_EQ(sql().Scalar("SELECT has_table_privilege(to_regrole('anon'), 'made', 'DELETE')"),
            PlainOrProduction("NULL", "t"));
}

}  // namespace
}  // namespace pgkeel::test
