// Replay of plain inserts, which are sent without waiting for one another.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <optional>
#include <string>
#include <thread>
#include <vector>

#include "tests/faults/replay_fixture.h"
#include "tests/support/replicated_pair.h"
#include "tests/support/stream_options.h"

namespace pgkeel::test {
namespace {

class PlainReplayTest : public ReplayFixture {
 protected:
  bool BackendsWaitFor(const std::string& event) {
    return Eventually([&] {
      return sql().Number(
                 "SELECT count(*) FROM pg_stat_activity"
                 " WHERE wait_event = $1 AND datname = current_database()",
                 {event}) == 1;
    });
  }

  // One without rights, which pgkeel's login may take.
  std::string NewRole() {
    std::string role = cluster().CreateRole();
    sql().Exec("GRANT " + role + " TO " + ServerLogin().user);
    return role;
  }

  // Replay would get there all the same, but very slowly.
  void CountFailedChecksAsFaults() {
    proxy().Arm({.direction = Direction::kToClient,
                 .type = 'E',
                 .containing = "may have changed",
                 .fault = Fault::kCutBefore});
  }

  // Sends 40 writes, of which the 20th waits for Unpark().
  void ParkInAFlight() {
    sql().Exec("CREATE UNIQUE INDEX ON t (n) WHERE n = 20");
    holder_.emplace(cluster().Connect(database()));
    holder_->Exec("BEGIN; INSERT INTO t (position, n) VALUES (0, 20)");
    StartWithoutDatabase();
    BufferInserts(1, 40);
    proxy().Accept();
    ASSERT_TRUE(BackendsWaitFor("transactionid"));
  }
  void Unpark() { holder_->Exec("ROLLBACK"); }

  // Runs `change` between the 20th write and the 21st, both of which have been sent.
  void ChangeTheTableInAFlight(const std::string& change) {
    ASSERT_NO_FATAL_FAILURE(ParkInAFlight());
    Sql changer = cluster().Connect(database());
    const std::jthread changing([&] { changer.Exec(change); });
    EXPECT_TRUE(BackendsWaitFor("relation"));
    Unpark();
  }

  std::optional<Sql> holder_;
};

TEST_F(PlainReplayTest, TheyShareRoundTripsButNoTransaction) {
  sql().Exec(R"(
    CREATE TYPE mood AS ENUM ('calm');
    CREATE TABLE parents (id int PRIMARY KEY);
    INSERT INTO parents VALUES (1);
    CREATE TABLE "Events" (id int GENERATED ALWAYS AS IDENTITY, at timestamptz UNIQUE DEFAULT now(),
      token uuid DEFAULT gen_random_uuid(), mood mood DEFAULT 'calm', body jsonb,
      parent int DEFAULT 1 REFERENCES parents, label text DEFAULT current_setting('application_name'));
    CREATE INDEX ON "Events" (lower(body ->> 'a')))");
  const std::string role = NewRole();
  sql().Exec(R"(GRANT INSERT ON t, "Events" TO )" + role);
  sql().Exec("GRANT USAGE ON t_position_seq TO " + role);
  StartWithoutDatabase({{"PGKEEL_TOKENS_FILE", folder_.Write("tokens", "ann:token-of-ann\n")}});
  const auto send = [&](int n) {
    v1::BatchRequest request = BatchOf(
        {Statement(R"(INSERT INTO public."Events" (body, at) VALUES ($1::jsonb, DEFAULT))",
                   {Text("{}")}),
         // A new text makes pgkeel ask for the parameter's type, inside the transaction.
         Statement("INSERT INTO t (n) VALUES ($1), (-" + std::to_string(n / 50) + ")", {Int(n)})});
    *request.mutable_write() = Bufferable(std::to_string(n), "").write();
    (*request.mutable_options()->mutable_settings())["role"] = role;
    grpc::ClientContext context;
    StreamOptions{.token = "token-of-ann"}.Apply(server(), context);
    v1::BatchResponse response;
    server().database().Batch(&context, request, &response);
    return response.info().write_state();
  };
  for (int n = 1; n <= 200; ++n) ASSERT_EQ(send(n), v1::WRITE_STATE_BUFFERED);
  const int before = proxy().Counters().round_trips;

  proxy().Accept();
  ASSERT_TRUE(Eventually([&] { return Transactions() == 200; }));

  EXPECT_LT(proxy().Counters().round_trips - before, 150);
  EXPECT_EQ(sql().Scalar("SELECT string_agg(n::text, ',' ORDER BY position) FROM t WHERE n > 0"),
            Numbers(200));
  EXPECT_THAT(sql().Rows(R"(SELECT label, count(DISTINCT at) FROM "Events" GROUP BY 1)"),
              testing::ElementsAre(testing::ElementsAre(testing::EndsWith("/ann"), "200")));
}

// Every call of speak() shows in the response that the ledger keeps.
constexpr const char* kFreshSchema = R"(
  SET client_min_messages = warning;
  DROP SCHEMA IF EXISTS s CASCADE;
  CREATE SCHEMA s;
  SET search_path = s;
  CREATE FUNCTION speak(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
    AS $$BEGIN RAISE NOTICE 'spoke'; RETURN $1; END$$;
  CREATE FUNCTION loud(int) RETURNS int LANGUAGE plpgsql AS $$BEGIN RETURN s.speak($1); END$$;
  CREATE FUNCTION skip_odd() RETURNS trigger LANGUAGE plpgsql
    AS $$BEGIN RETURN CASE WHEN NEW.n % 2 = 0 THEN NEW END; END$$;
  CREATE DOMAIN spoken AS int CHECK (speak(VALUE) > 0);
  CREATE TABLE plain (n int, other text);)";

struct TableCase {
  const char* name;
  const char* setup;
  const char* insert = "INSERT INTO s.x (n) VALUES ($1)";
  const char* search_path = "s";
  bool as_stranger = false;  // whom row security binds
  bool names_domain = false;
  std::size_t label_bytes = 1;
};

const std::vector<TableCase> kTableCases = {
    {"plain", "CREATE TABLE x (id serial, n int CHECK (n <> 7))"},
    {"rows", "CREATE TABLE x (n int)", "INSERT INTO x VALUES ($1), ($1), (DEFAULT);"},
    {"cached_identity", "CREATE TABLE x (id int GENERATED ALWAYS AS IDENTITY (CACHE 5), n int)"},
    {"cached_sequence",
     "CREATE SEQUENCE q CACHE 5; CREATE TABLE x (n int, id int DEFAULT nextval('q'::text))",
     "INSERT INTO x VALUES ($1), ($1)"},
    {"missing", ""},
    {"conflict", "CREATE TABLE x (n int, one int UNIQUE DEFAULT 1)",
     "INSERT INTO x VALUES ($1) ON CONFLICT DO NOTHING"},
    {"default", "CREATE TABLE x (n int, m int DEFAULT loud(1))"},
    {"check", "CREATE TABLE x (n int CHECK (speak(n) > 0))"},
    {"generated", "CREATE TABLE x (n int, m int GENERATED ALWAYS AS (speak(n)) STORED)"},
    {"index", "CREATE TABLE x (n int); CREATE INDEX ON x (speak(n))"},
    {"partial", "CREATE TABLE x (n int); CREATE INDEX ON x (n) WHERE speak(n) > 0"},
    {"domain", "CREATE TABLE x (n spoken)"},
    {"operator",
     "CREATE OPERATOR ## (FUNCTION = speak, RIGHTARG = int); CREATE TABLE x (n int CHECK (## n > "
     "0))"},
    {"trigger",
     "CREATE TABLE x (n int); CREATE TRIGGER t BEFORE INSERT ON x FOR EACH ROW"
     " EXECUTE FUNCTION skip_odd()"},
    {"rule", "CREATE TABLE x (n int); CREATE RULE r AS ON INSERT TO x DO INSTEAD NOTHING"},
    {.name = "policy",
     .setup = "CREATE TABLE x (n int); ALTER TABLE x ENABLE ROW LEVEL SECURITY;"
              "CREATE POLICY p ON x WITH CHECK (speak(n) > 0); GRANT ALL ON x TO PUBLIC;"
              "GRANT USAGE ON SCHEMA s TO PUBLIC",
     .as_stranger = true},
    {"view", "CREATE VIEW x AS SELECT * FROM plain; ALTER TABLE plain ADD CHECK (speak(n) > 0)"},
    {"partitioned",
     "CREATE TABLE x (n int) PARTITION BY RANGE (n); CREATE TABLE y PARTITION OF x DEFAULT;"
     "CREATE TRIGGER t BEFORE INSERT ON y FOR EACH ROW EXECUTE FUNCTION skip_odd()"},
    {"partition",
     "CREATE TABLE y (n int) PARTITION BY RANGE (speak(n));"
     "CREATE TABLE x PARTITION OF y FOR VALUES FROM (0) TO (100)"},
    {"cast",
     "CREATE TYPE mood AS ENUM ('calm'); CREATE FUNCTION mood_of(int) RETURNS mood LANGUAGE sql"
     " AS $$SELECT 'calm'::s.mood WHERE s.loud($1) > 0$$; CREATE TABLE x (n mood);"
     "CREATE CAST (int AS mood) WITH FUNCTION mood_of AS ASSIGNMENT",
     "INSERT INTO x VALUES ($1::int)"},
    {"leak",
     "CREATE TABLE x (n int, m text DEFAULT"
     " set_config('app.m', concat(current_setting('app.m', true), '+'), false))"},
    {"search",
     "CREATE TABLE x (n int, m tsvector GENERATED ALWAYS AS"
     " (to_tsvector('simple', repeat('a', 3000 + n))) STORED)"},
    {"tsquery", "CREATE TABLE x (n int, m tsquery)", "INSERT INTO x VALUES ($1, $2)"},
    {"aclitem", "CREATE TABLE x (n int, m aclitem)", "INSERT INTO x VALUES ($1, '=r')"},
    {"coercion", "CREATE TABLE x (n int, m text CHECK (m::tsquery IS NOT NULL))",
     "INSERT INTO x VALUES ($1, $2)"},
    {"own_cast",
     "CREATE FUNCTION day(int) RETURNS date LANGUAGE sql AS $$SELECT date '2000-01-01' + "
     "s.loud($1)$$;"
     "CREATE CAST (int AS date) WITH FUNCTION day; CREATE TABLE x (n bigint, m timestamp)",
     "INSERT INTO x VALUES ($1, 5::date)"},
    {.name = "cut_setting", .setup = "CREATE TABLE x (n int)", .label_bytes = 70},
    {"type", "CREATE TABLE x (n int); CREATE DOMAIN uuid AS spoken",
     "INSERT INTO x VALUES ($1::uuid)", "s, pg_catalog"},
    {"namesake",
     "CREATE TABLE x (n int, m date); CREATE FUNCTION now() RETURNS int LANGUAGE sql"
     " AS 'SELECT s.loud(1)'",
     "INSERT INTO x VALUES ($1, now())"},
    {.name = "parameter", .setup = "CREATE TABLE x (n int)", .names_domain = true},
};

class PlainReplayTableTest : public PlainReplayTest, public testing::WithParamInterface<TableCase> {
 protected:
  static constexpr int kWrites = 20;

  void CreateTheSchema() {
    sql().Exec(std::string(kFreshSchema) + GetParam().setup + "; RESET search_path");
  }

  v1::QueryRequest Write(const std::string& prefix, int n) {
    const TableCase& table = GetParam();
    v1::QueryRequest request = Bufferable(prefix + std::to_string(n), table.insert, {Int(n)});
    v1::Statement& statement = *request.mutable_statement();
    if (statement.sql().find("$2") != std::string::npos) *statement.add_params() = Text("");
    if (table.names_domain) {
      statement.add_param_types(
          static_cast<std::uint32_t>(sql().Number("SELECT 's.spoken'::regtype::oid")));
    }
    auto& settings = *request.mutable_options()->mutable_settings();
    settings["search_path"] = table.search_path;
    settings["application_name"] = std::string(table.label_bytes, 'a');
    if (table.as_stranger) settings["role"] = stranger_;
    return request;
  }

  std::vector<std::vector<std::string>> Effects(const std::string& prefix) {
    auto effects = sql().Rows(
        "SELECT substr(key, 5), response FROM pgkeel_ledger WHERE key LIKE $1 ORDER BY 1",
        {prefix + "%"});
    if (sql().Number("SELECT num_nulls(to_regclass('s.x'))") == 0)
      effects.push_back({sql().Scalar("SELECT array_agg(x::text ORDER BY x::text) FROM s.x")});
    return effects;
  }

  std::string stranger_;
};

TEST_P(PlainReplayTableTest, ItLeavesTheSameRowsAndAnswersAsTheSameWritesSentOneByOne) {
  if (GetParam().as_stranger) stranger_ = NewRole();
  CreateTheSchema();
  Start(Settings());
  Query(server(), Insert(1));  // makes the ledger
  std::size_t refused = 0;
  for (int n = 1; n <= kWrites; ++n) refused += Query(server(), Write("live", n)).ok() ? 0 : 1;
  const auto one_by_one = Effects("live");
  ASSERT_EQ(refused > 1, *GetParam().setup == '\0');
  CreateTheSchema();
  proxy().Refuse();
  Start(Settings(), {.until = Until::kListening});
  for (int n = 1; n <= kWrites; ++n) Buffer(Write("late", n));
  CountFailedChecksAsFaults();

  StoredOnceDrained();

  EXPECT_THAT(Effects("late"), testing::ContainerEq(one_by_one));
  EXPECT_EQ(DeadLetters().size(), refused);
  EXPECT_EQ(proxy().Counters().faults, 0);
}

INSTANTIATE_TEST_SUITE_P(Tables, PlainReplayTableTest, testing::ValuesIn(kTableCases),
                         [](const auto& table) { return table.param.name; });

TEST_F(PlainReplayTest, ATriggerThatComesDuringAFlightChangesTheAnswersFromThenOn) {
  ChangeTheTableInAFlight(R"(
    CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
    CREATE TRIGGER skip BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION skip())");

  EXPECT_EQ(StoredOnceDrained(), Numbers(20));

  EXPECT_THAT(DeadLetters(), testing::IsEmpty());
  for (int n = 1; n <= 40; ++n) {
    const Answer repeat = Query(server(), Insert(n));
    EXPECT_TRUE(repeat.response.info().duplicate());
    EXPECT_EQ(repeat.response.result().rows_affected(), n <= 20 ? 1U : 0U) << n;
  }
}

TEST_F(PlainReplayTest, AHarmlessChangeDuringAFlightCostsNoValueOfASequence) {
  ChangeTheTableInAFlight("ALTER TABLE t ADD extra int");

  ExpectEachAppliedOnce();
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t WHERE position = n"), 40);
}

TEST_F(PlainReplayTest, AWriteThatIsCancelledAsItWaitsForItsTableIsNotRunAgain) {
  sql().Exec("CREATE TABLE locked (n int)");
  holder_.emplace(cluster().Connect(database()));
  holder_->Exec("BEGIN; LOCK locked");
  StartWithoutDatabase();
  BufferInserts(1, 19);
  Buffer(Bufferable("key20", "INSERT INTO locked VALUES (20)"));
  BufferInserts(21, 40);
  proxy().Accept();
  ASSERT_TRUE(BackendsWaitFor("relation"));

  sql().Exec(
      "SELECT pg_cancel_backend(pid) FROM pg_stat_activity"
      " WHERE wait_event = 'relation' AND datname = current_database()");

  EXPECT_EQ(StoredOnceDrained(), Numbers(40, /*except=*/20));
  EXPECT_THAT(DeadLetters(), testing::ElementsAre("key20 57014"));
}

TEST_F(PlainReplayTest, EachHasItsLimitsAndItsIsolationAndTheyReachNobodyElse) {
  const std::string limits =
      "concat_ws(' ', current_setting('statement_timeout') <> '0', "
      "current_setting('tcp_user_timeout') <> '0', current_setting('transaction_isolation'))";
  sql().Exec("ALTER TABLE t ADD seen text DEFAULT " + limits);
  StartWithoutDatabase({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}});
  for (int n = 1; n <= 40; ++n) {
    v1::QueryRequest request = Insert(n);
    if (n % 2 == 0) request.mutable_options()->set_isolation(v1::ISOLATION_SERIALIZABLE);
    Buffer(request);
  }

  ExpectEachAppliedOnce();

  EXPECT_EQ(sql().Scalar("SELECT string_agg(seen, ',' ORDER BY n) FROM t WHERE n IN (2, 39)"),
            "t t serializable,t t read committed");
  EXPECT_EQ(Query(server(), "SELECT " + limits).Text(), "t f read committed");
}

TEST_F(PlainReplayTest, RejectionsInARowDoNotSendTheRestAgainAndAgain) {
  StartWithoutDatabase({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}});
  Buffer(Insert(0));  // runs begin after a write that succeeds
  for (int n = 1; n <= 200; ++n) Buffer(Insert(n, "bad"));

  StoredOnceDrained();

  EXPECT_EQ(Spool().dead_letters(), 200U);
  const v1::StatsResponse sent = server().Stats();
  EXPECT_LT(sent.statement_cache_hits() + sent.statement_cache_misses(), 2000U);
}

TEST_F(PlainReplayTest, AKeyThatIsTakenAlreadyIsPassedOver) {
  Start(Settings());
  ASSERT_TRUE(Query(server(), Insert(20)).ok());
  StartWithoutDatabase();
  BufferInserts(1, 40);

  EXPECT_EQ(StoredOnceDrained(), "20," + Numbers(40, /*except=*/20));
  EXPECT_THAT(DeadLetters(), testing::IsEmpty());
}

TEST_F(PlainReplayTest, WithoutPreparedStatementsTheyAreStillReplayedInRuns) {
  StartWithoutDatabase({{"PGKEEL_STATEMENT_CACHE_SIZE", "0"}});
  BufferInserts(1, 40);
  CountFailedChecksAsFaults();

  ExpectEachAppliedOnce();
  EXPECT_EQ(proxy().Counters().faults, 0);
}

TEST_F(PlainReplayTest, ACutInsideAFlightLosesAndRepeatsNothing) {
  ParkInAFlight();
  proxy().ResetAll();
  Unpark();

  ExpectEachAppliedOnce();
}

TEST_F(PlainReplayTest, AKillInsideAFlightLosesAndRepeatsNothing) {
  ParkInAFlight();
  Kill();
  Unpark();
  Start(Settings());

  ExpectEachAppliedOnce();
}

class PlainReplayStandbyTest : public PlainReplayTest {
 protected:
  void SetUp() override {
    UseOwnCluster();
    CreateTheTable();
  }
};

TEST_F(PlainReplayStandbyTest, AFlightStaysInTheSpoolUntilTheStandbyHasIt) {
  ReplicatedPair pair(cluster());
  ParkInAFlight();
  pair.FreezeLink();
  Unpark();

  ASSERT_TRUE(Eventually([&] { return pair.CommitsWaiting() == 1; }));
  EXPECT_EQ(Stored(), Numbers(40));
  EXPECT_LT(Spool().total_replayed(), 20U);

  pair.ThawLink();
  ExpectEachAppliedOnce();
}

TEST_F(PlainReplayStandbyTest, ThoseThatAskForTheStandbyWaitForItWhereCommitsAreLocalByDefault) {
  sql().Exec("ALTER ROLE " + ServerLogin().user + " SET synchronous_commit = local");
  ReplicatedPair pair(cluster());
  StartWithoutDatabase();
  Buffer(Insert(1));
  for (int n = 2; n <= 40; ++n) {
    v1::QueryRequest request = Insert(n);
    (*request.mutable_options()->mutable_settings())["Synchronous_Commit"] = "on";
    Buffer(request);
  }
  pair.FreezeLink();
  proxy().Accept();

  ASSERT_TRUE(Eventually([&] { return pair.CommitsWaiting() == 1; }));
  EXPECT_EQ(Stored(), "1");

  pair.ThawLink();
  ExpectEachAppliedOnce();
}

}  // namespace
}  // namespace pgkeel::test
