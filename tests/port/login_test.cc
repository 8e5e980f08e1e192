// Logging in to the PostgreSQL port.
#include <sys/stat.h>

#include <string>

#include "absl/strings/escaping.h"
#include "tests/port/port_test.h"
#include "tests/support/certificates.h"
#include "tests/support/flood.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class PortLoginTest : public PortTest {
 protected:
  void StartWithTokens(const std::string& tokens, Variables settings = {}) {
    settings.emplace("PGKEEL_RELOAD_INTERVAL", "100ms");
    if (!tokens.empty()) settings["PGKEEL_TOKENS_FILE"] = folder_.Write("tokens", tokens);
    StartPort(settings);
  }

  Variables Tls(bool mutual) {
    const Identity identity = authority_.Issue("server");
    Variables settings = {{"PGKEEL_TLS_CERT_FILE", folder_.Write("cert", identity.certificate)},
                          {"PGKEEL_TLS_KEY_FILE", folder_.Write("key", identity.key)}};
    const std::string authority = folder_.Write("ca", authority_.certificate());
    if (mutual) settings["PGKEEL_TLS_CLIENT_CA_FILE"] = authority;
    return settings;
  }
  std::string Verified() { return "&sslmode=verify-full&sslrootcert=" + folder_.Path("ca"); }
  std::string Showing(const Identity& identity) {
    chmod(folder_.Write("client.key", identity.key).c_str(), 0600);
    return Verified() + "&sslkey=" + folder_.Path("client.key") +
           "&sslcert=" + folder_.Write("client.crt", identity.certificate);
  }

  // "ok", or libpq's message.
  static std::string Try(const std::string& url) {
    try {
      return Sql(url).Scalar("SELECT 'ok'");
    } catch (const std::runtime_error& error) {
      return error.what();
    }
  }
  WireAnswer Open(const std::string& bytes) { return WireClient(port()).Exchange(bytes); }

  Authority authority_;
};

TEST_F(PortLoginTest, AClientStartsWithTheDatabasesOwnDefaults) {
  sql().Exec("ALTER DATABASE " + database() + " SET timezone = 'Asia/Tokyo'; ALTER DATABASE " +
             database() + " SET bytea_output = escape");
  StartPort();
  WireClient through = Connect();
  WireClient direct(cluster().port(), Parameters());

  EXPECT_EQ(through.reported(), direct.reported());
  const std::string differing =
      "SELECT string_agg(name || '=' || setting, ',' ORDER BY name) FROM pg_settings WHERE name "
      "NOT "
      "IN ('statement_timeout', 'idle_in_transaction_session_timeout', "
      "'client_connection_check_interval')";
  EXPECT_EQ(through.Text(differing), direct.Text(differing));
  EXPECT_EQ(through.Text("SHOW statement_timeout"), "10min");
  EXPECT_EQ(
      sql().Number("SELECT count(*) FROM pg_stat_activity WHERE pid = ('x' || $1)::bit(32)::int",
                   {absl::BytesToHexString(through.key().substr(0, 4))}),
      0);
}

TEST_F(PortLoginTest, ABadStartIsRefusedAsOnADirectConnection) {
  StartPort();
  for (const StartupParameters& bad :
       std::vector<StartupParameters>{{{"work_mem", "lots"}},
                                      {{"no_such_setting", "1"}},
                                      {{"options", "-c timezone=Nowhere"}},
                                      {{"options", "-c work_mem"}},
                                      {{"client_encoding", "KLINGON"}},
                                      {{"database", "elsewhere"}},
                                      {{"user", ""}}}) {
    const WireAnswer direct = WireClient(cluster().port()).Exchange(pq::Startup(Parameters(bad)));
    const WireAnswer through = Open(pq::Startup(Parameters(bad)));
    EXPECT_EQ(through.sqlstate, direct.sqlstate) << through;
    EXPECT_EQ(through.status, 0) << through;
    EXPECT_EQ(through.messages.at(through.messages.size() - 2).Field('V'), "FATAL");
  }
  EXPECT_THAT(Open(pq::Startup(Parameters({{"replication", "database"}}))).error,
              HasSubstr("Replication"));
  EXPECT_EQ(Open(pq::Startup(Parameters(), 2 << 16)).sqlstate, "0A000");
  EXPECT_EQ(Connect({{"options", R"(-capp.x=a\ b\\c)"}}).Text("SHOW app.x"), R"(a b\c)");
  EXPECT_EQ(server().Health().state(), v1::LIFECYCLE_STATE_HEALTHY);
}

TEST_F(PortLoginTest, ANewerProtocolIsNegotiatedDown) {
  StartPort();
  const WireAnswer answer = Open(pq::Startup(Parameters({{"_pq_.new", "1"}}), 3 << 16 | 2));

  EXPECT_THAT(answer, Succeeds());
  EXPECT_EQ(answer.messages.at(0),
            (WireMessage{'v', pq::Int32(3 << 16) + pq::Int32(1) + std::string("_pq_.new\0", 9)}));
}

TEST_F(PortLoginTest, TheUserIsACallersNameAndThePasswordOneOfItsTokens) {
  StartWithTokens("shop:t0ken1\nshop:t0ken2\nbilling:t0ken3\n");

  EXPECT_EQ(Try(PortUrl("shop", "t0ken1")), "ok");
  EXPECT_EQ(Try(PortUrl("shop", "t0ken2")), "ok");
  EXPECT_THAT(Try(PortUrl("shop", "t0ken3")), HasSubstr("no token of that user"));
  EXPECT_THAT(Try(PortUrl("nobody", "t0ken1")), HasSubstr("no token of that user"));
  EXPECT_THAT(Try(PortUrl("shop")), HasSubstr("no password supplied"));
  EXPECT_EQ(server().Metric(R"(pgkeel_postgres_logins_total{result="failed"})"), 2);
  EXPECT_EQ(server().Metric(R"(pgkeel_caller_calls_total{caller="shop",result="ok"})"), 2);
  EXPECT_THAT(server().Log(), testing::Not(HasSubstr("t0ken")));

  const auto salt_of = [&](const std::string& user) {
    WireClient client(port());
    const std::string first = "n,,n=,r=abc";
    client.Send(
        pq::Startup({{"user", user}}) +
        pq::Typed('p', std::string("SCRAM-SHA-256\0", 14) + pq::Int32(first.size()) + first));
    client.Next();
    const std::string challenge = client.Next().body;
    return challenge.substr(challenge.find(",s="));
  };
  EXPECT_EQ(salt_of("nobody"), salt_of("nobody"));
  EXPECT_NE(salt_of("nobody"), salt_of("shop"));
  EXPECT_EQ(salt_of("nobody").size(), salt_of("shop").size());
}

TEST_F(PortLoginTest, AWithdrawnTokenClosesItsClientsAndNoOthers) {
  StartWithTokens("shop:first\nshop:second\n");
  Sql old(PortUrl("shop", "first"));
  Sql current(PortUrl("shop", "second"));

  folder_.Write("tokens", "shop:second\n");

  ASSERT_TRUE(
      Eventually([&] { return server().Metric(R"(pgkeel_postgres_clients{state="open"})") == 1; }));
  EXPECT_THAT([&] { old.Exec("SELECT 1"); },
              testing::ThrowsMessage<std::runtime_error>(HasSubstr("withdrawn")));
  EXPECT_EQ(current.Scalar("SELECT 1"), "1");
}

TEST_F(PortLoginTest, AReadOnlyCredentialNeedsALoginOfItsOwn) {
  StartWithTokens("a:t1:read-only\nb:t2:read-only\nb:t3\nc:t4:read-only\n",
                  {{"PGKEEL_CALLERS_FILE", WriteCallers("callers: {a: {$a}, b: {$b}}")}});

  EXPECT_EQ(Sql(PortUrl("a", "t1")).Scalar("SELECT session_user"), RoleOf("a"));
  EXPECT_THAT(Try(PortUrl("b", "t2")), HasSubstr("read-only"));
  EXPECT_EQ(Sql(PortUrl("b", "t3")).Scalar("SELECT session_user"), RoleOf("b"));
  EXPECT_THAT(Try(PortUrl("c", "t4")), HasSubstr("read-only"));
}

TEST_F(PortLoginTest, TlsIsRequiredOnceItIsOnAndTheChannelIsBound) {
  StartWithTokens("shop:first\n", Tls(/*mutual=*/false));
  const std::string url = PortUrl("shop", "first");

  EXPECT_EQ(Try(url + Verified() + "&channel_binding=require"), "ok");
  EXPECT_EQ(Try(url + Verified() + "&channel_binding=disable"), "ok");
  EXPECT_THAT(Try(url), HasSubstr("only TLS"));
  const std::string large(3'000'000, 'x');
  EXPECT_TRUE(Sql(url + Verified()).Scalar("SELECT $1", {large}) == large);

  EXPECT_EQ(Open(pq::Opening(pq::Int32(80877103)) + pq::Startup(Parameters())).sqlstate, "08P01");
  WireClient gss(port());
  gss.Send(pq::Opening(pq::Int32(80877104)));
  EXPECT_EQ(gss.Receive(1), "N");
}

TEST_F(PortLoginTest, ACertificateNamesItsCaller) {
  StartWithTokens("", Tls(/*mutual=*/true));

  EXPECT_EQ(Try(PortUrl("shop") + Showing(authority_.Issue("shop"))), "ok");
  EXPECT_THAT(Try(PortUrl("billing") + Showing(authority_.Issue("shop"))),
              HasSubstr("common name"));
  EXPECT_THAT(Try(PortUrl("shop") + Verified()), HasSubstr("no client certificate"));
  EXPECT_NE(Try(PortUrl("shop") + Showing(Authority().Issue("shop"))), "ok");
  EXPECT_NE(Try(PortUrl("shop") + Showing(authority_.Issue("shop", -1))), "ok");
}

TEST_F(PortLoginTest, TheDatabaseMayBeReachedOverTls) {
  const Identity identity = authority_.Issue("server");
  UseOwnCluster();
  const std::string data = sql().Scalar("SHOW data_directory");
  for (const auto& [name, pem] :
       {std::pair("/server.crt", identity.certificate), {"/server.key", identity.key}}) {
    const std::string object = sql().Scalar("SELECT lo_from_bytea(0, $1::text::bytea)", {pem});
    sql().Exec("SELECT lo_export($1, $2)", {object, data + name});
    chmod((data + name).c_str(), 0600);
  }
  cluster().Configure({{"ssl", "on"}});
  cluster().Restart();
  StartPort({{"DATABASE_URL", Url() + "&sslmode=require"}});
  WireClient client = Connect();

  EXPECT_EQ(client.Text("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"), "t");
  const std::string large(5'000'000, 'x');
  EXPECT_TRUE(client.Exchange(pq::Extended("SELECT $1", {large}) + pq::Sync()).Text() == large);
  client.Send(pq::Simple("SELECT pg_sleep(60)"));
  ASSERT_TRUE(ComeToWaitFor(sql(), "PgSleep"));
  client.Cancel();
  EXPECT_EQ(client.Await().sqlstate, "57014");
}

TEST_F(PortLoginTest, EachPortNamesTheOtherToAClientOfTheWrongProtocol) {
  StartPort();
  const std::string grpc_port = server().address().substr(server().address().rfind(':') + 1);

  WireClient stray(std::stoi(grpc_port));
  stray.Send(pq::Opening(pq::Int32(80877103)));
  ASSERT_TRUE(server().WaitForLog("wrong_port"));
  const auto stub = v1::DatabaseService::NewStub(Dial("127.0.0.1:" + std::to_string(port())));
  EXPECT_FALSE(Query(*stub, Request("SELECT 1")).ok());

  ASSERT_TRUE(server().WaitForLog("wrong_port", 2));
  EXPECT_THAT(server().Events("wrong_port")[0].message,
              HasSubstr("use port " + std::to_string(port())));
  EXPECT_THAT(server().Events("wrong_port")[1].message, HasSubstr("use port " + grpc_port));
}

TEST_F(PortLoginTest, ThePortKeepsToLoopbackAndToPostgresItself) {
  const auto check = [&](Variables settings) {
    settings["DATABASE_URL"] = Url();
    return RunServerToEnd(settings, {"--check-config"}).err;
  };
  EXPECT_THAT(check({{"PGKEEL_POSTGRES_LISTEN", "0.0.0.0:6432"}}), HasSubstr("would let anyone"));
  EXPECT_THAT(
      check({{"PGKEEL_POSTGRES_LISTEN", "127.0.0.1:6432"}, {"PGKEEL_BEHIND_POOLER", "true"}}),
      HasSubstr("cannot be combined"));
  EXPECT_EQ(Start().postgres_port(), 0);
}

}  // namespace
}  // namespace pgkeel::test
