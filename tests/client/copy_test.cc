// The library's CopyIn and CopyOut against the real server and PostgreSQL.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <future>
#include <stop_token>
#include <string>

#include "tests/client/client_fixture.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class CopyTest : public RestartTest {
 protected:
  static constexpr const char* kLoad = "COPY t (id) FROM STDIN";
  static constexpr const char* kExportForEver =
      "COPY (SELECT generate_series(1, 10000000000)) TO STDOUT";
};

TEST_F(CopyTest, BytesCutAnywhereGoInAndComeBack) {
  const Client client = Connect();
  std::string data;
  for (int i = 0; i < 100000; ++i) data += std::to_string(i) + "\n";
  CopyWriter writer = *client.CopyIn(kLoad);
  for (std::size_t at = 0, size = 0; at < data.size(); at += size) {
    size = size * 3 + 1;
    ASSERT_TRUE(Succeeded(writer.Write(std::string_view(data).substr(at, size))));
  }
  const auto loaded = writer.Commit();
  ASSERT_TRUE(Succeeded(loaded));
  EXPECT_EQ(loaded->rows_affected(), 100000);
  EXPECT_EQ(Rows(), 100000);
  EXPECT_EQ(Fate(writer.Write("1\n")), "invalid_request not_executed");

  CopyReader reader = *client.CopyOut("COPY (SELECT id FROM t ORDER BY 1) TO STDOUT");
  std::string exported;
  for (auto bytes = reader.Next(); !bytes.empty(); bytes = reader.Next()) exported += bytes;
  EXPECT_TRUE(exported == data);
  EXPECT_EQ(reader.Finish()->rows_affected(), 100000);
}

TEST_F(CopyTest, NoDataIsNoRows) {
  const Client client = Connect();
  EXPECT_EQ(client.CopyIn(kLoad)->Commit()->rows_affected(), 0);
  CopyReader reader = *client.CopyOut("COPY t TO STDOUT");
  EXPECT_EQ(reader.Next(), "");
  EXPECT_EQ(Fate(reader.Finish()), "ok");
}

TEST_F(CopyTest, ABadRowFailsAWriteWithItsLine) {
  CopyWriter writer = *Connect().CopyIn(kLoad);
  Expected<void> written = writer.Write("1\noops\n");
  ASSERT_TRUE(Eventually([&] { return !(written = writer.Write("2\n")).ok(); }));
  EXPECT_EQ(Fate(written), "query_error rolled_back");
  EXPECT_THAT(written.failure().postgres().context(), HasSubstr("line 2, column id"));
  EXPECT_EQ(Fate(writer.Commit()), "query_error rolled_back");
  EXPECT_EQ(Rows(), 0);
}

TEST_F(CopyTest, ALoadThatIsDroppedOrStoppedLoadsNothing) {
  const Client client = Connect();
  {
    CopyWriter dropped = *client.CopyIn(kLoad);
    ASSERT_TRUE(Succeeded(dropped.Write("1\n")));
    ASSERT_TRUE(Eventually([&] { return Running("FROM STDIN") == 1; }));
  }
  std::stop_source stop;
  CopyWriter stopped = *client.CopyIn(kLoad, {.stop = stop.get_token()});
  ASSERT_TRUE(Succeeded(stopped.Write("2\n")));
  stop.request_stop();
  EXPECT_EQ(Fate(stopped.Commit()), "cancelled rolled_back");
  EXPECT_TRUE(PoolIsIdle());
  EXPECT_EQ(Rows(), 0);
}

TEST_F(CopyTest, ALoadWhoseServiceDiesIsInDoubtOnlyAfterItsCommitWasSent) {
  sql().Exec(
      "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS"
      " $$ BEGIN PERFORM pg_sleep(600); RETURN NULL; END $$;"
      "CREATE TRIGGER slow AFTER INSERT ON t EXECUTE FUNCTION slow()");
  const Client client = ConnectAtAddress();
  CopyWriter early = *client.CopyIn(kLoad);
  CopyWriter late = *client.CopyIn(kLoad);
  auto committing = std::async(std::launch::async, [&] { return Fate(late.Commit()); });
  ASSERT_TRUE(Eventually([&] {
    return sql().Number(
               "SELECT count(*) FROM pg_stat_activity"
               " WHERE datname = current_database() AND wait_event = 'PgSleep'") == 1;
  }));
  EndServer(SIGKILL);
  EXPECT_EQ(committing.get(), "connection_failed unknown");
  EXPECT_EQ(Fate(early.Commit()), "connection_failed rolled_back");
  TerminateBackends();
}

TEST_F(CopyTest, AnExportThatEndsEarlySaysWhy) {
  const Client client = ConnectAtAddress();
  EXPECT_THAT(Fate(client.CopyOut("COPY missing TO STDOUT")), testing::StartsWith("query_error"));
  EXPECT_EQ(Fate(client.CopyOut("COPY t TO STDOUT", {.idempotency_key = "k"})),
            "invalid_request not_executed");
  CopyReader failing = *client.CopyOut(
      "COPY (SELECT n, 1 / (100000 - n) FROM generate_series(1, 100000) n) TO STDOUT");
  EXPECT_NE(failing.Next(), "");
  EXPECT_EQ(Fate(failing.Finish()), "query_error rolled_back");

  CopyReader cancelled = *client.CopyOut(kExportForEver);
  cancelled.Cancel();
  EXPECT_EQ(Fate(cancelled.Finish()), "cancelled unknown");
  EXPECT_TRUE(Eventually([&] { return Running("generate_series") == 0; }));

  CopyReader orphaned = *client.CopyOut(kExportForEver);
  EndServer(SIGKILL);
  EXPECT_EQ(Fate(orphaned.Finish()), "connection_failed unknown");
}

}  // namespace
}  // namespace pgkeel::test
