// Large, malformed and slow input on the PostgreSQL port.
#include <deque>
#include <random>
#include <string>

#include "tests/port/port_test.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class PortLimitsTest : public PortTest {
 protected:
  void ExpectPeakUnder(std::size_t mebibytes) {
    EXPECT_LT(server().process().PeakResidentBytes(), mebibytes * kMiB + kMemorySlack);
  }
};

TEST_F(PortLimitsTest, RowsParametersErrorsAndCopiesOfAnySizePassInFlatMemory) {
  sql().Exec("CREATE UNLOGGED TABLE t (body text)");
  StartPort();
  WireClient client = Connect();
  const std::string large(60 * kMiB, 'x');

  EXPECT_TRUE(client.Exchange(pq::Extended("SELECT $1::text", {large}) + pq::Sync()).Text() ==
              large);
  const WireAnswer noticed =
      client.Run("DO $$BEGIN RAISE NOTICE '%', repeat('x', 60 << 20); END$$");
  EXPECT_TRUE(noticed.messages.at(0).Field('M') == large);
  EXPECT_THAT(client.Run("SELECT repeat('x', 200000)::int").error,
              HasSubstr(large.substr(0, 200'000)));
  client.Send(pq::Simple("COPY t FROM STDIN") + pq::Typed('d', large + "\n"));
  for (int i = 0; i < 500; ++i) client.Send(pq::Typed('d', large.substr(0, 50'000) + "\n"));
  EXPECT_EQ(client.Exchange(pq::Typed('c', "")).Text(), "COPY 501");
  ExpectPeakUnder(70);
}

TEST_F(PortLimitsTest, AClientThatStopsReadingHoldsUpOnlyItself) {
  StartPort();
  WireClient slow = Connect();
  slow.Send(pq::Simple("SELECT repeat('x', 100000) FROM generate_series(1, 1000)"));
  ASSERT_TRUE(ComeToWaitFor(sql(), "ClientWrite"));
  WireClient pinger = Connect();
  std::string pings;
  for (int i = 0; i < 100'000; ++i) pings += pq::Sync();
  int sent = 0;
  while (sent < 400 && pinger.Send(pings, 500ms)) ++sent;

  EXPECT_LT(sent, 400);
  EXPECT_EQ(Connect().Text("SELECT 1"), "1");
  AwaitCall(server(), "repeat", v1::CALL_STATE_WAITING_FOR_CALLER);
  int rows = 0;
  for (char type = 'D'; type != 'C' && type != 0 && type != '?'; rows += type == 'D' ? 1 : 0)
    type = slow.Next().type;
  EXPECT_EQ(rows, 1000);
  ExpectPeakUnder(70);
}

TEST_F(PortLimitsTest, AClientThatNeverReadsIsGivenUpAtItsLimit) {
  StartPort();
  WireClient slow = Connect({{"statement_timeout", "2s"}});
  slow.Send(pq::Simple("SELECT repeat('x', 100000) FROM generate_series(1, 2000)"));
  ASSERT_TRUE(ComeToWaitFor(sql(), "ClientWrite"));

  EXPECT_TRUE(ComesToLend(server(), 0));
  EXPECT_EQ(server().Health().state(), v1::LIFECYCLE_STATE_HEALTHY);
}

TEST_F(PortLimitsTest, SqlPastTheLimitIsRefusedAsAnErrorOfItsTransaction) {
  StartPort({{"PGKEEL_MAX_REQUEST_BYTES", "1MiB"}});
  WireClient client = Connect();
  const std::string huge = "SELECT '" + std::string(2 * kMiB, 'x') + "'";
  ASSERT_THAT(client.Exchange(pq::Parse("", "SELECT 'earlier'") + pq::Sync()), Succeeds());

  EXPECT_THAT(client.Exchange(pq::Extended(huge) + pq::Sync()),
              IsOwnError("54000", "invalid_request, not_executed"));
  EXPECT_EQ(client.Exchange(pq::Bind("", "") + pq::Sync()).sqlstate, "26000");
  ASSERT_EQ(client.Run("BEGIN").status, 'T');
  const WireAnswer refused = client.Run(huge);
  EXPECT_THAT(refused.error, HasSubstr("PGKEEL_MAX_REQUEST_BYTES"));
  EXPECT_EQ(refused.status, 'E');
  EXPECT_EQ(client.Text("COMMIT"), "ROLLBACK");
  EXPECT_EQ(client.Text("SELECT length('" + std::string(900'000, 'x') + "')"), "900000");
}

TEST_F(PortLimitsTest, ALongScriptAndManyStatementsHaveRoomUpToTheirLimits) {
  StartPort();
  WireClient client = Connect();
  std::string script;
  for (int i = 0; i < 5000; ++i) script += "SELECT " + std::to_string(i) + ";\n";
  EXPECT_EQ(client.Text(script + "SET app.last = 'seen'"), "4999");
  EXPECT_EQ(client.Text("SHOW app.last"), "seen");

  for (int hundred = 0; hundred <= 100; ++hundred) {
    std::string parses;
    for (int i = 0; i < 100; ++i) parses += pq::Parse(absl::StrCat("s", hundred, "_", i), "");
    ASSERT_EQ(client.Exchange(parses + pq::Sync()).sqlstate, hundred < 100 ? "" : "54000");
  }
}

TEST_F(PortLimitsTest, MalformedInputIsRefusedAtOnceAndDisturbsNobody) {
  StartPort();
  WireClient bystander = Connect();
  ASSERT_EQ(bystander.Run("BEGIN").status, 'T');

  for (const std::string& opening :
       {std::string("GET / HTTP/1.1\r\n\r\n"), pq::Int32(4), pq::Int32(1 << 30),
        pq::Opening(pq::Int32(3 << 16) + "user")}) {
    EXPECT_EQ(WireClient(port()).Exchange(opening).sqlstate, "08P01");
  }
  for (const std::string& fatal : {pq::Typed('z', ""), "Q" + pq::Int32(3),
                                   "Q" + pq::Int32(UINT32_MAX), "S" + pq::Int32(1 << 20)}) {
    const WireAnswer answer = Connect().Exchange(fatal);
    EXPECT_EQ(answer.sqlstate, "08P01");
    EXPECT_EQ(answer.status, 0);
  }
  WireClient client = Connect();
  for (const char type : {'P', 'B', 'D', 'E', 'C'})
    EXPECT_EQ(client.Exchange(pq::Typed(type, "S") + pq::Sync()).sqlstate, "08P01") << type;
  EXPECT_EQ(client.Run("SELECT '\xff\xfe', \"\xc3").sqlstate, "22021");

  std::mt19937 random(1);
  const std::string good = pq::Extended("SELECT $1::int", {"1"}) + pq::Describe('S', "") +
                           pq::Sync() + pq::Simple("SELECT 1; SET app.x = 1") + pq::Typed('c', "");
  for (int i = 0; i < 200; ++i) {
    std::string bytes = good;
    for (int flips = 0; flips < 3; ++flips)
      bytes[random() % bytes.size()] = static_cast<char>(random());
    Connect().Send(bytes);
  }

  EXPECT_EQ(bystander.Text("COMMIT"), "COMMIT");
  EXPECT_TRUE(ComesToLend(server(), 0));
  EXPECT_TRUE(
      Eventually([&] { return server().Metric(R"(pgkeel_postgres_clients{state="open"})") == 2; }));
  EXPECT_EQ(server().Health().state(), v1::LIFECYCLE_STATE_HEALTHY);
}

TEST_F(PortLimitsTest, SilentStrangersMakeWayAndClientsPastTheLimitAreToldSo) {
  Start({{"PGKEEL_POSTGRES_LISTEN", "127.0.0.1:0"}}, {.launcher = {"prlimit", "--nofile=280:280"}});
  const int most = static_cast<int>(server().Metric("pgkeel_postgres_max_clients").value_or(0));
  ASSERT_EQ(most, 30);
  std::deque<WireClient> others;
  for (int i = 0; i < 200; ++i) others.emplace_back(port()).Send(std::string(1, '\0'));
  for (int i = 0; i < most; ++i) others.push_back(Connect());

  EXPECT_EQ(WireClient(port()).Exchange(pq::Startup(Parameters())).sqlstate, "53300");
  EXPECT_EQ(others.back().Text("SELECT 1"), "1");
  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
  EXPECT_THAT(others[199].Await().error, HasSubstr("login was not complete"));
}

TEST_F(PortLimitsTest, AnIdleClientTakesAFewKibibytes) {
  StartPort();
  std::deque<WireClient> clients;
  ASSERT_THAT(Connect().Run("SELECT 1"), Succeeds());
  const std::size_t before = server().process().ResidentBytes();
  for (int i = 0; i < 500; ++i)
    ASSERT_THAT(clients.emplace_back(Connect()).Run("SELECT 1"), Succeeds());

  EXPECT_LT(server().process().ResidentBytes(), before + 12 * kMiB + kMemorySlack);
}

}  // namespace
}  // namespace pgkeel::test
