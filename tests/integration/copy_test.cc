// CopyIn and CopyOut.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <atomic>
#include <string>
#include <thread>

#include "absl/strings/str_cat.h"
#include "tests/support/copy_calls.h"
#include "tests/support/pool_watch.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

constexpr const char* kLoadT = "COPY t FROM STDIN";

class CopyTest : public ServerTest {
 protected:
  void SetUp() override { sql().Exec("CREATE TABLE t (n int, body text)"); }

  std::int64_t Loaded() { return sql().Number("SELECT count(*) FROM t"); }
};

TEST_F(CopyTest, EveryFormatPassesThroughUnchangedHoweverItIsCut) {
  sql().Exec(R"(CREATE TABLE source AS SELECT n, CASE n WHEN 2 THEN NULL WHEN 3 THEN ''
    ELSE E'ü;"\t\\.\r\n' || repeat('é', n * n) END AS body FROM generate_series(1, 30) n)");
  Start();
  for (const std::string format : {"(FORMAT text)", "(FORMAT csv, HEADER, DELIMITER ';')",
                                   "(FORMAT binary)", "(FORMAT csv, ENCODING 'LATIN1')"}) {
    SCOPED_TRACE(format);
    const CopyOutAnswer out = CopyOutCall(server(), "COPY source TO STDOUT " + format).Finish();
    ASSERT_THAT(out, Succeeds());
    EXPECT_EQ(out.last.rows_affected(), 30U);
    EXPECT_TRUE(out.last.info().has_execution_time());
    // PostgreSQL writes the same bytes to a file.
    const std::string file = sql().Scalar("SHOW data_directory") + "/" + database() + ".copy";
    sql().Exec(absl::StrCat("COPY source TO '", file, "' ", format));
    EXPECT_TRUE(out.data == ReadFile(file));

    CopyInCall load(server(), "COPY t FROM STDIN " + format);
    for (std::size_t at = 0, size = 0; at < out.data.size(); at += size++) {
      load.Send(out.data.substr(at, size));
    }
    const CopyInAnswer in = load.Commit();
    ASSERT_THAT(in, Succeeds());
    EXPECT_EQ(in.response.rows_affected(), 30U);
    EXPECT_TRUE(in.response.info().has_execution_time());
    EXPECT_EQ(sql().Number("SELECT count(*) FROM (TABLE t INTERSECT TABLE source) same"), 30);
    sql().Exec("DELETE FROM t");
  }
}

TEST_F(CopyTest, OneMessageMayBeAWholeLoadAndNothingIsALoadToo) {
  CopyInCall load(Start(), std::nullopt);
  v1::CopyInRequest all;
  all.set_sql("/* a */ copy t (n) from stdin;");
  all.set_data("1\n2");
  all.set_commit(true);
  load.Send(all);

  EXPECT_EQ(load.Finish().response.rows_affected(), 2U);
  EXPECT_THAT(CopyInCall(server(), kLoadT).Commit(), Succeeds());
  const CopyOutAnswer none = CopyOutCall(server(), "COPY (TABLE t LIMIT 0) TO STDOUT").Finish();
  EXPECT_THAT(none, Succeeds());
  EXPECT_TRUE(none.data.empty() && none.last.has_info());
  EXPECT_EQ(Loaded(), 2);
}

TEST_F(CopyTest, OnlyCommitKeepsTheRows) {
  Start(FixedPool(1));
  // The second has PostgreSQL's own mark for the end of the data.
  for (const char* data : {"1\tx\n", "1\tx\n\\.\n"}) {
    CopyInCall load(server(), kLoadT);
    load.Send(data);
    ASSERT_TRUE(Eventually([&] { return Running("COPY") == 1; }));
    EXPECT_THAT(load.Close(), FailsWith(v1::FAILURE_CODE_CANCELLED, kRolledBack));

    SessionCall session(server());
    session.Send(StatementStep(kLoadT));
    ASSERT_TRUE(session.AwaitCopyReady());
    session.SendCopyData(data);
    session.SendCancel();
    EXPECT_THAT(session.Await(), FailsWith(v1::FAILURE_CODE_CANCELLED, kRolledBack));
    session.Send(StatementStep(kLoadT));
    ASSERT_TRUE(session.AwaitCopyReady());
    session.SendCopyData(data);
    session.SendNoMore();
    EXPECT_THAT(session.Await(), FailsWith(v1::FAILURE_CODE_CANCELLED, kRolledBack));
  }
  EXPECT_EQ(Query(server(), "SELECT count(*) FROM t").Text(), "0");
}

TEST_F(CopyTest, AStepInPlaceOfTheDataFailsTheLoadAtOnce) {
  SessionCall session(Start());
  session.Send(StatementStep(kLoadT));
  ASSERT_TRUE(session.AwaitCopyReady());
  session.SendCopyData("1\tx\n");
  session.Send(StatementStep("SELECT count(*) FROM t"));

  const Stopwatch watch;
  EXPECT_EQ(session.Await().failure.outcome(), kRolledBack);
  EXPECT_LT(watch.Elapsed(), kPatience);
  EXPECT_EQ(session.Await().Text(), "0");
}

TEST_F(CopyTest, ASessionMaySendItsDataAhead) {
  SessionCall session(Start());
  for (const char* table : {"nowhere", "t"}) {
    session.Send(StatementStep(absl::StrCat("COPY ", table, " FROM STDIN")));
    session.SendCopyData(absl::StrCat("1\t", table, "\n"));
    session.SendCopyDone();
  }

  EXPECT_EQ(session.Await().failure.postgres().sqlstate(), "42P01");
  EXPECT_EQ(session.Await().Text(), "COPY 1");
  EXPECT_EQ(session.Run("COPY t TO STDOUT").copied, "1\tt\n");
}

TEST_F(CopyTest, OptionsHoldThroughTheCommitAndNoticesComeBack) {
  sql().Exec(R"(
    CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
      RAISE NOTICE '% for %', TG_NAME, current_setting('app.tenant'); RETURN NEW; END$$;
    CREATE TRIGGER early BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION tell();
    CREATE CONSTRAINT TRIGGER late AFTER INSERT ON t INITIALLY DEFERRED
      FOR EACH ROW EXECUTE FUNCTION tell())");
  Start(FixedPool(1));
  StreamOptions how = SettingsOption({{"app.tenant", "a"}, {"TimeZone", "Asia/Tokyo"}});
  const std::string noon = "timestamptz '2025-01-01 12:00+00'";

  const CopyInAnswer in = CopyInCall(server(), kLoadT, how).Commit("1\tx\n");
  const CopyOutAnswer out =
      CopyOutCall(server(), "COPY (INSERT INTO t VALUES (2) RETURNING " + noon + ") TO STDOUT", how)
          .Finish();

  for (const auto& notices : {in.response.notices(), out.last.notices()}) {
    ASSERT_EQ(notices.size(), 2);
    EXPECT_EQ(notices[0].message(), "early for a");
    EXPECT_EQ(notices[1].message(), "late for a");
  }
  EXPECT_EQ(out.data, "2025-01-01 21:00:00+09\n");
  EXPECT_EQ(CopyOutCall(server(), "COPY (SELECT " + noon + ") TO STDOUT").Finish().data,
            "2025-01-01 12:00:00+00\n");
  how.options.value().set_read_only(true);
  EXPECT_EQ(CopyInCall(server(), kLoadT, how).Commit("3\tx\n").failure.postgres().sqlstate(),
            "25006");
  EXPECT_EQ(Loaded(), 2);
  EXPECT_EQ(server().Metric(R"(pgkeel_calls_total{rpc="CopyIn",code="ok"})"), 1);
  EXPECT_EQ(server().Metric(R"(pgkeel_calls_total{rpc="CopyIn",code="query_error"})"), 1);
  EXPECT_EQ(server().Metric(R"(pgkeel_calls_total{rpc="CopyOut",code="ok"})"), 2);
}

TEST_F(CopyTest, ACommitThatPostgresRefusesIsAFailure) {
  sql().Exec("ALTER TABLE t ADD UNIQUE (n) INITIALLY DEFERRED");
  Start();

  const CopyInAnswer in = CopyInCall(server(), kLoadT).Commit("1\tx\n1\ty\n");
  const CopyOutAnswer out =
      CopyOutCall(server(), "COPY (INSERT INTO t VALUES (1), (1) RETURNING n) TO STDOUT").Finish();

  EXPECT_THAT(in, FailsWith(kQueryError, kRolledBack));
  EXPECT_THAT(out, FailsWith(kQueryError, kRolledBack));
  EXPECT_EQ(Loaded(), 0);
}

TEST_F(CopyTest, AnythingButOneCopyInItsOwnDirectionIsRefusedUnrun) {
  Start();
  const auto refused = FailsWith(kInvalidRequest, kNotExecuted);
  for (const char* text : {"", "INSERT INTO t VALUES (1)", "COPY t FROM 'stdin'",
                           "COPY t TO 'stdout'", "INSERT INTO t VALUES (1); COPY t FROM STDIN"}) {
    EXPECT_THAT(CopyInCall(server(), text).Commit("1\tx\n"), refused) << text;
    EXPECT_THAT(CopyOutCall(server(), text).Finish(), refused) << text;
  }
  const std::string more = "; INSERT INTO t VALUES (1)";
  EXPECT_EQ(CopyInCall(server(), kLoadT + more).Commit("1\tx\n").failure.outcome(), kNotExecuted);
  EXPECT_EQ(CopyOutCall(server(), "COPY t TO STDOUT" + more).Finish().failure.outcome(),
            kNotExecuted);
  const CopyInAnswer backwards = CopyInCall(server(), "COPY t TO STDOUT").Commit();
  EXPECT_THAT(backwards, refused);
  EXPECT_THAT(backwards.failure.ShortDebugString(), HasSubstr("FROM STDIN"));
  EXPECT_THAT(CopyOutCall(server(), kLoadT).Finish(), refused);
  EXPECT_THAT(Query(server(), kLoadT).failure.ShortDebugString(), HasSubstr("CopyIn"));
  EXPECT_EQ(CopyInCall(server(), std::nullopt).Close().failure.outcome(), kNotExecuted);

  v1::CopyInRequest again;
  again.set_sql(kLoadT);
  v1::CopyInRequest late_options;
  late_options.mutable_options()->set_read_only(true);
  for (const v1::CopyInRequest& second : {again, late_options}) {
    CopyInCall load(server(), kLoadT);
    load.Send("1\tx\n");
    load.Send(second);
    EXPECT_THAT(load.Commit(), FailsWith(kInvalidRequest, kRolledBack));
  }
  EXPECT_EQ(Loaded(), 0);
}

TEST_F(CopyTest, MemoryStaysFlatWhicheverSideIsSlow) {
  constexpr int kRows = 200;
  const std::size_t before = Start().process().PeakResidentBytes();
  // Holds the first row up until the lock is free, and stores none.
  sql().Exec("SELECT pg_advisory_lock(1)");
  CopyInCall load(server(), "COPY t FROM STDIN WHERE pg_advisory_xact_lock_shared(1) IS NULL");
  std::atomic<int> sent = 0;
  std::jthread sender([&] {
    const std::string row = "1\t" + std::string(kMiB, 'x') + "\n";
    while (sent < kRows && load.Send(row)) ++sent;
  });
  EXPECT_FALSE(Eventually([&] { return sent == kRows; }, 700ms));
  sql().Exec("SELECT pg_advisory_unlock(1)");
  sender.join();
  EXPECT_THAT(load.Commit(), Succeeds());

  // Each row is larger than a message may be.
  CopyOutCall dump(server(),
                   "COPY (SELECT repeat('x', 4999999), generate_series(10, 49)) TO STDOUT",
                   {.channel = NarrowChannel(server())});
  ASSERT_TRUE(ComeToWaitFor(sql(), "ClientWrite"));
  std::size_t bytes = 0;
  while (const auto message = dump.Next()) bytes += message->data().size();
  EXPECT_THAT(dump.Finish(), Succeeds());
  EXPECT_EQ(bytes, 40U * 5'000'003);

  EXPECT_LT(server().process().PeakResidentBytes() - before, 80 * kMiB + kMemorySlack);
}

}  // namespace
}  // namespace pgkeel::test
