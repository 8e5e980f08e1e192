// Which texts are plain inserts.
#include "server/sql/plain_insert.h"

#include <gtest/gtest.h>

#include <string>

namespace pgkeel {
namespace {

std::string ReadAsPlainInsert(const std::string& sql) {
  const std::optional<PlainInsert> insert = ReadPlainInsert(sql);
  return insert ? insert->table + " " + std::to_string(insert->rows) : "no";
}

TEST(PlainInsertTest, ItGivesTheTableAsSpelledAndCountsTheRows) {
  EXPECT_EQ(ReadAsPlainInsert("insert into T values ($1)"), "T 1");
  EXPECT_EQ(ReadAsPlainInsert(R"(/* a */ INSERT INTO s . "T" (a, "B") VALUES (-1, '),('),
                                 (now(), $1::jsonb), (DEFAULT, $$x$$) ; -- b)"),
            R"(s."T" 3)");
}

TEST(PlainInsertTest, WhateverMayRunCodeOrAnswerOtherwiseIsNotOne) {
  for (const char* sql : {
           "",
           "INSERT INTO t VALUES (1) RETURNING 1",
           "INSERT INTO t VALUES (1) ON CONFLICT DO NOTHING",
           "INSERT INTO t VALUES (1), (2) LIMIT 1",
           "INSERT INTO t VALUES (1); DELETE FROM t",
           "INSERT INTO t SELECT 1",
           "WITH d AS (DELETE FROM t) INSERT INTO t VALUES (1)",
           "INSERT INTO t VALUES ((SELECT 1))",
           "INSERT INTO t VALUES (f())",
           "INSERT INTO t VALUES (now(1))",
           "INSERT INTO t VALUES ($1 + 1)",
           "INSERT INTO t VALUES (-$1)",
           "INSERT INTO t VALUES (-1::text)",
           "INSERT INTO t VALUES (-@- 1)",
           "INSERT INTO t VALUES ($1::mine)",
           "INSERT INTO t VALUES ($1::text.mine)",
           "INSERT INTO t VALUES (mine 'a')",
           "INSERT INTO t (a[f()]) VALUES (1)",
           R"(INSERT INTO t VALUES ('a\'), (f()), ('))",
           R"(INSERT INTO "it's" VALUES (1))",
           R"(INSERT INTO U&"t" VALUES (1))",
           "INSERT INTO t VALUES (1",
       }) {
    EXPECT_EQ(ReadAsPlainInsert(sql), "no") << sql;
  }
}

}  // namespace
}  // namespace pgkeel
