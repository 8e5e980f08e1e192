// pgkeel script, on what pg_dump writes and other files that need a session.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <string>

#include "absl/strings/match.h"
#include "absl/strings/str_split.h"
#include "tests/client/command_fixture.h"
#include "tests/support/postgres_programs.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::HasSubstr;

constexpr const char* kAwkwardDatabase = R"sql(
  CREATE SCHEMA "Odd; Schema";
  CREATE TYPE mood AS ENUM ('calm', 'it''s; fine');
  CREATE TYPE pair AS (a int, b text);
  CREATE DOMAIN price AS numeric(10, 2) CHECK (VALUE >= 0);
  CREATE TABLE kinds (
    id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, i2 int2, i8 int8, f4 float4, f8 float8,
    n numeric, m money, b bool, c char(3), by bytea, d date, t time, tz timetz, ts timestamp,
    tstz timestamptz, iv interval, u uuid, j json, jb jsonb, x xml, ip inet, mac macaddr,
    bits varbit, pt point, bx box, tsv tsvector, r int4range, mr datemultirange, a text[], e mood,
    p pair, pr price, twice int8 GENERATED ALWAYS AS (i2 * 2) STORED);
  INSERT INTO kinds VALUES (DEFAULT, -32768, 9223372036854775807, 'NaN', 1e-308,
    12345678901234567890.000000001, 12.34, true, 'a', '\x005c2e0aff', '0044-03-15 BC', '24:00',
    '01:02+03:30', 'infinity', '2024-02-29 12:00:00.000001+14', '-1 year 2 days -00:00:01',
    'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', E'{"a":\n 1, "a": "\\\\."}', '[1.10, null]',
    'text <b>and</b> more', '::1/64', '08:00:2b:01:02:03', '101', '(1,2)', '(1,1),(0,0)',
    'a:1 ''b c''', 'empty', '{[2020-01-01,)}', '[0:2]={"a,b",NULL,"\\"}', 'it''s; fine',
    (1, E'"\t'), 9.99), (DEFAULT, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL,
    NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL,
    NULL, NULL, NULL, NULL);
  CREATE TABLE "Odd; Schema"."from stdin" ("a ""b""" text);
  INSERT INTO "Odd; Schema"."from stdin" SELECT unnest(ARRAY['', '\.', E'\n\\.\n', '\N', NULL,
    'O''Brien; DROP TABLE kinds; --', '$$ /*', E'\r\n\t\x01', 'é日本🐘', E'\uFEFF', '\connect x',
    'COMMIT;', repeat('long ', 200000)]);
  CREATE TABLE nothing ();
  INSERT INTO nothing DEFAULT VALUES;
  CREATE TABLE empty (a int);
  CREATE TABLE events (id serial, kind int REFERENCES kinds, note text) PARTITION BY HASH (id);
  CREATE TABLE events_0 PARTITION OF events FOR VALUES WITH (MODULUS 2, REMAINDER 0);
  CREATE TABLE events_1 PARTITION OF events FOR VALUES WITH (MODULUS 2, REMAINDER 1);
  INSERT INTO events (kind, note) SELECT 1, md5(n::text) FROM generate_series(1, 20000) n;
  CREATE INDEX ON events (lower(note)) WHERE kind > 0;
  CREATE FUNCTION tricky() RETURNS trigger LANGUAGE plpgsql AS $body$
BEGIN /*
COPY kinds FROM stdin;
\.
SET client_encoding = 'LATIN1';
*/ RETURN NEW; END $body$;
  CREATE TRIGGER tricky BEFORE INSERT ON empty FOR EACH ROW EXECUTE FUNCTION tricky();
  CREATE FUNCTION atomic() RETURNS int BEGIN ATOMIC SELECT 1; SELECT 2; END;
  CREATE RULE told AS ON UPDATE TO empty DO ALSO (NOTIFY a; NOTIFY b);
  CREATE MATERIALIZED VIEW counted AS SELECT count(*) FROM events;
  ALTER TABLE empty ENABLE ROW LEVEL SECURITY;
  CREATE POLICY positive ON empty USING (a > 0);
  GRANT SELECT ON kinds TO PUBLIC;
  COMMENT ON TABLE kinds IS E'two\nlines; \\ ''quoted''';
  SELECT lo_from_bytea(7001, decode(repeat('00ff5c27', 30000), 'hex')), lo_create(7002);
  COMMENT ON LARGE OBJECT 7001 IS 'a picture';
)sql";

class RestoreCommandTest : public CommandTest {
 protected:
  std::string Dump(const std::string& name, Words options = {}) {
    options.insert(options.begin(), PostgresProgram("pg_dump"));
    options.push_back(cluster().Url({.database = name}));
    const Finished dumped = RunToEnd(options);
    EXPECT_EQ(dumped.exit_code, 0) << dumped.err;
    return dumped.out;
  }
  // Each dump has a key of its own in these lines.
  static std::string WithoutKeys(const std::string& dump) {
    std::string kept;
    for (const absl::string_view line : absl::StrSplit(dump, '\n')) {
      if (absl::StartsWith(line, "\\restrict ") || absl::StartsWith(line, "\\unrestrict "))
        continue;
      kept += std::string(line) + "\n";
    }
    return kept;
  }
  void StartEmpty() {
    Options();
    sql().Exec("DROP TABLE t");
  }
  std::int64_t Tables() {
    return sql().Number("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'");
  }
};

TEST_F(RestoreCommandTest, ARestoredDumpDumpsAgainIdentically) {
  const std::string original = AddDatabase();
  cluster().Connect(original).Exec(kAwkwardDatabase);
  const std::string dump = Dump(original);
  ASSERT_THAT(dump, AllOf(HasSubstr("FROM stdin;"), HasSubstr("lowrite")));
  StartEmpty();

  const Finished run = Pgkeel({"script", folder().Write("dump.sql", dump)});
  ASSERT_EQ(run.exit_code, 0) << run.err;
  EXPECT_TRUE(WithoutKeys(Dump(database())) == WithoutKeys(dump));
  EXPECT_EQ(sql().Number("SELECT * FROM counted"), 20000);

  // Once more over the first, from a pipe, and with SET and RESET SESSION AUTHORIZATION.
  const Finished again =
      Pgkeel({"script", "-"}, Dump(original, {"--clean", "--use-set-session-authorization"}));
  ASSERT_EQ(again.exit_code, 0) << again.err;
  EXPECT_TRUE(WithoutKeys(Dump(database())) == WithoutKeys(dump));
}

TEST_F(RestoreCommandTest, ADumpInAnotherEncodingIsConverted) {
  const std::string original = AddDatabase();
  Sql source = cluster().Connect(original);
  source.Exec("CREATE TABLE words (word text)");
  StartEmpty();
  // In SJIS the second byte of these two is a backslash.
  for (const auto& [encoding, word] :
       {std::pair("LATIN1", "café"), {"WIN1251", "привет"}, {"SJIS", "表ソ\\"}}) {
    source.Exec("DELETE FROM words");
    source.Exec("INSERT INTO words VALUES ($1)", {word});
    const Finished run =
        Pgkeel({"script", "-"}, Dump(original, {"--clean", "--if-exists", "-E", encoding}));
    EXPECT_EQ(run.exit_code, 0) << run;
    EXPECT_EQ(sql().Scalar("TABLE words"), word);
  }
}

TEST_F(RestoreCommandTest, AnEncodingThatIsNotKnownIsRefusedUntilItIsNamed) {
  const std::string rest = "';\nCREATE TABLE w (a text);\nCOPY w FROM stdin;\ncaf\xE9\n\\.\n";
  const std::string ascii = "SET client_encoding = 'SQL_ASCII" + rest;
  EXPECT_THAT(Pgkeel({"script", "-"}, ascii).err,
              AllOf(HasSubstr("line 4"), HasSubstr("--encoding")));
  EXPECT_THAT(Pgkeel({"script", "-"}, "SET client_encoding = 'MULE_INTERNAL" + rest).err,
              HasSubstr("pg_dump --encoding=UTF8"));
  EXPECT_EQ(Pgkeel({"script", "-", "--encoding", "LATIN1"}, ascii).exit_code, 0);
  EXPECT_EQ(sql().Scalar("TABLE w"), "café");
}

TEST_F(RestoreCommandTest, ADumpThatIsCutShortOrFailsLeavesNothing) {
  const std::string original = AddDatabase();
  cluster().Connect(original).Exec(
      "CREATE TABLE a AS SELECT 12345 AS n; ALTER TABLE a ADD PRIMARY KEY (n);"
      "SELECT lo_from_bytea(7001, 'x')");
  const std::string dump = Dump(original);
  StartEmpty();
  for (const char* cut : {"345", "ALTER TABLE ONLY", "COMMIT;"}) {
    const Finished run = Pgkeel({"script", "-"}, dump.substr(0, dump.find(cut)));
    EXPECT_EQ(run.exit_code, 2) << run;
    EXPECT_THAT(run.err, AllOf(HasSubstr("cut short"), HasSubstr("Nothing was run")));
  }
  const Finished late = Pgkeel({"script", "-"}, dump + "SELECT 1 / 0;");
  EXPECT_EQ(late.exit_code, 1);
  EXPECT_THAT(late.err, HasSubstr("rolled_back"));
  EXPECT_EQ(Tables(), 0);
  EXPECT_EQ(sql().Number("SELECT count(*) FROM pg_largeobject_metadata"), 0);
}

TEST_F(RestoreCommandTest, ADumpOfInsertsThatIsCutAtALineEndLeavesNothing) {
  const std::string original = AddDatabase();
  cluster().Connect(original).Exec("CREATE TABLE a AS SELECT generate_series(1, 100) n");
  const std::string dump = Dump(original, {"--inserts", "--clean", "--if-exists"});
  const std::string cut = dump.substr(0, dump.find("INSERT INTO public.a VALUES (41)"));
  StartEmpty();
  for (const std::string& file : {cut, "SET lock_timeout = 0;\n" + cut, dump + cut, cut + dump}) {
    EXPECT_THAT(Pgkeel({"script", "-"}, file).err, HasSubstr("cut short"));
  }
  EXPECT_THAT(Pgkeel({"script", "-", "--no-transaction"}, cut).err, HasSubstr("cut short"));
  EXPECT_EQ(Tables(), 0);
  EXPECT_EQ(Pgkeel({"script", "-"}, dump + dump).exit_code, 0);
  EXPECT_EQ(Pgkeel({"script", "-", "--no-transaction"}, dump).exit_code, 0);
  EXPECT_EQ(sql().Number("SELECT count(*) FROM a"), 100);
}

TEST_F(RestoreCommandTest, Utf8ThatDeclaresAnotherEncodingGetsAWarning) {
  const std::string script = "SET client_encoding = 'LATIN1';\nSELECT 'Zoë';\n";
  EXPECT_THAT(Pgkeel({"script", "-"}, script).err,
              AllOf(HasSubstr("looks like UTF-8"), HasSubstr("--encoding UTF8")));
  const Finished named = Pgkeel({"script", "-", "--encoding", "UTF8"}, script);
  EXPECT_THAT(named.out, HasSubstr("Zoë"));
  EXPECT_EQ(named.err, "Committed 2 statements.\n");
}

TEST_F(RestoreCommandTest, EveryWayToDeclareAnEncodingIsFollowedOrRefused) {
  const std::string select = "; SELECT 'Zo\xEB';\n";
  for (const std::string set : {"SET NAMES 'LATIN1'", "SET SESSION client_encoding TO latin1"}) {
    const std::string part = set + select;
    EXPECT_THAT(Pgkeel({"script", "-"}, part + part).out, HasSubstr("Zoë"));
    EXPECT_THAT(Pgkeel({"script", "-"}, "SELECT 1;\n" + set + "; SELECT 'Zoë'").err,
                HasSubstr("stdin:2: a file has one encoding"));
  }
}

TEST_F(RestoreCommandTest, ASessionPrintsAndFailsAsATransactionDoes) {
  const std::string body =
      "SET app.x = 1;\nDO $$ BEGIN RAISE NOTICE 'hi'; END $$;\nSELECT generate_series(1, 3) n;\n"
      "TABLE t;\nSELECT current_setting('transaction_isolation');\n";
  for (const char* format : {"table", "csv", "json"}) {
    const Words words = {"script",     "-", "--format",    format,
                         "--max-rows", "2", "--isolation", "serializable"};
    // The RESET that calls for a session is never reached.
    const Finished plain = Pgkeel(words, body + "SELECT oops;");
    const Finished session = Pgkeel(words, body + "SELECT oops;\nRESET app.x");
    EXPECT_EQ(session.exit_code, plain.exit_code);
    EXPECT_EQ(session.out, plain.out);
    EXPECT_EQ(session.err.substr(0, session.err.find("Took")),
              plain.err.substr(0, plain.err.find("Took")));
  }
}

TEST_F(RestoreCommandTest, ASessionKeepsTheScriptsOtherPromises) {
  const std::string load = "COPY t FROM stdin;\n1\n\\.\n";
  const Finished bad = Pgkeel({"script", "-"}, load + "COPY t FROM stdin;\n2\noops\n\\.\n");
  EXPECT_EQ(bad.exit_code, 1);
  EXPECT_THAT(bad.err, AllOf(HasSubstr("At stdin:4:"), HasSubstr("line 2, column id")));
  EXPECT_EQ(Pgkeel({"script", "-"}, "BEGIN;\n" + load + "ROLLBACK").out, "COPY 1\n");
  EXPECT_EQ(Pgkeel({"script", "-", "--read-only"}, load).exit_code, 1);
  std::string sleeps;
  for (int i = 0; i < 100; ++i) sleeps += "SELECT pg_sleep(0.1);";
  EXPECT_EQ(Pgkeel({"script", "-", "--timeout", "1"}, load + sleeps).exit_code, 4);

  Process stopped(Command({"script", "-"}), Options(load + "SELECT pg_sleep(600)"));
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));
  stopped.Signal(SIGTERM);
  EXPECT_EQ(stopped.Wait(), 128 + SIGTERM);
  EXPECT_THAT(stopped.Err(), HasSubstr("rolled_back"));
  EXPECT_EQ(Rows(), 0);
}

TEST_F(RestoreCommandTest, ALargeDumpFromAPipeTakesLittleMemory) {
  sql().Exec("CREATE UNLOGGED TABLE wide (a text)");
  const std::string producer = "echo 'COPY wide FROM stdin;'; yes " + std::string(9999, 'x') +
                               R"( | head -15000; echo '\.'; echo 'SELECT pg_sleep(600)')";
  ProcessOptions options = Options();
  options.environment.insert(
      {{"ASAN_OPTIONS", "quarantine_size_mb=1"}, {"TMPDIR", folder().path()}});
  const Process run(
      {"/bin/bash", "-c", R"(exec "$0" script - < <()" + producer + ")", CommandBinary()}, options);
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }, 5min)) << run.Err();
  EXPECT_EQ(run.Out(), "COPY 15000\n");
  EXPECT_LT(run.PeakResidentBytes(), std::size_t{128} << 20);
}

}  // namespace
}  // namespace pgkeel::test
