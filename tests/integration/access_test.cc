// Tokens, TLS, admins and caps.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <grpcpp/grpcpp.h>
#include <sys/stat.h>
#include <unistd.h>

#include <ctime>
#include <future>
#include <list>
#include <string>

#include "tests/support/certificates.h"
#include "tests/support/keyed_calls.h"
#include "tests/support/postgres_programs.h"
#include "tests/support/server_test.h"
#include "tests/support/standard_services.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::HasSubstr;
using testing::Not;

constexpr auto kUnauthenticated = v1::FAILURE_CODE_UNAUTHENTICATED;

class AccessTest : public ServerTest {
 protected:
  Variables WithTokens(Variables more = {}) {
    more.insert({{"PGKEEL_TOKENS_FILE",
                  folder_.Write("tokens", "\uFEFF# who\r\nshop:s3cret\r\nops : r00t : admin\r\n")},
                 {"PGKEEL_RELOAD_INTERVAL", "100ms"}});
    return more;
  }

  Variables WithTls(Variables more = {}) {
    const Identity identity = authority_.Issue("server");
    more.insert({{"PGKEEL_TLS_CERT_FILE", folder_.Write("cert", identity.certificate)},
                 {"PGKEEL_TLS_KEY_FILE", folder_.Write("key", identity.key)},
                 {"PGKEEL_RELOAD_INTERVAL", "100ms"}});
    return more;
  }

  Answer As(const std::string& token, const v1::QueryRequest& request = Request("SELECT 1"),
            std::chrono::nanoseconds deadline = kPatience) {
    grpc::ClientContext context;
    SetDeadline(context, deadline);
    context.AddMetadata("authorization", "Bearer " + token);
    return Query(server(), request, context);
  }

  std::shared_ptr<grpc::Channel> Tls(const Authority& trusted, const Identity& own = {}) {
    grpc::ChannelArguments arguments;
    arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
    return grpc::CreateCustomChannel(
        server().address(), grpc::SslCredentials({trusted.certificate(), own.key, own.certificate}),
        arguments);
  }

  static Ending Select(const std::shared_ptr<grpc::Channel>& channel) {
    grpc::ClientContext context;
    SetDeadline(context, kPatience);
    v1::QueryResponse response;
    return Ending(
        v1::DatabaseService::NewStub(channel)->Query(&context, Request("SELECT 1"), &response));
  }

  static grpc::StatusCode Reset(const std::shared_ptr<grpc::Channel>& channel,
                                const std::string& token = "") {
    grpc::ClientContext context;
    SetDeadline(context, kPatience);
    if (!token.empty()) context.AddMetadata("authorization", "bearer " + token);
    v1::ResetPoolResponse response;
    return v1::AdminService::NewStub(channel)->ResetPool(&context, {}, &response).error_code();
  }

  TempDir folder_;
  Authority authority_;
};

TEST_F(AccessTest, OnlyGrpcHealthAndMetricsAreOpen) {
  Start(WithTokens());

  EXPECT_THAT(As("s3cret"), Succeeds());
  EXPECT_THAT(Query(server(), "SELECT 1"), FailsWith(kUnauthenticated, kNotExecuted));
  for (const char* wrong : {"s3cre", "s3cret2", "shop", "shop:s3cret"}) {
    EXPECT_EQ(As(wrong).status.error_code(), grpc::UNAUTHENTICATED) << wrong;
  }
  EXPECT_THAT(Batch(server(), BatchOfSql({"SELECT 1"})), FailsWith(kUnauthenticated, kNotExecuted));
  EXPECT_THAT(Stream(server(), "SELECT 1").Finish(), FailsWith(kUnauthenticated, kNotExecuted));
  EXPECT_THAT(Txn(server()).Commit(), FailsWith(kUnauthenticated, kNotExecuted));
  EXPECT_ANY_THROW(server().Health());
  EXPECT_ANY_THROW(server().Stats());
  EXPECT_THAT([&] { ListServices(server()); },
              testing::ThrowsMessage<std::runtime_error>(HasSubstr("[unauthenticated]")));
  EXPECT_TRUE(IsServing(server(), ""));
  EXPECT_THAT(server().Log() + server().Metrics(),
              AllOf(HasSubstr("access_denied"), Not(HasSubstr("s3cre"))));

  EXPECT_EQ(Reset(server().channel(), "s3cret"), grpc::PERMISSION_DENIED);
  EXPECT_EQ(Reset(server().channel(), "r00t"), grpc::OK);
}

TEST_F(AccessTest, TokensReloadAndABadFileKeepsTheOldOnes) {
  Start(WithTokens());
  folder_.Write("tokens", "shop:n3w\n");
  ASSERT_TRUE(server().WaitForLog("reloaded"));
  EXPECT_THAT(As("s3cret"), FailsWith(kUnauthenticated, kNotExecuted));

  folder_.Write("tokens", "shop:n3wer\nl34ked\n");

  ASSERT_TRUE(server().WaitForLog("reload_failed"));
  EXPECT_THAT(As("n3w"), Succeeds());
  EXPECT_THAT(server().Log(), AllOf(HasSubstr("line 2"), Not(HasSubstr("l34ked"))));
}

TEST_F(AccessTest, KeysAndBufferedWritesBelongToTheirCaller) {
  sql().Exec("CREATE TABLE t (n int)");
  StartThroughProxy(WithTokens({{"PGKEEL_SPOOL_DIR", folder_.Path("spool")}}));
  const v1::QueryRequest request = Bufferable("k", "INSERT INTO t VALUES (1)");
  ASSERT_THAT(As("s3cret", request), Succeeds());
  proxy().Refuse();
  proxy().ResetAll();
  ASSERT_EQ(As("r00t", request).response.info().write_state(), v1::WRITE_STATE_BUFFERED);
  proxy().Accept();

  EXPECT_TRUE(Eventually([&] { return sql().Number("SELECT count(*) FROM t") == 2; }));

  EXPECT_EQ(sql().Scalar("SELECT string_agg(caller, ',' ORDER BY caller) FROM pgkeel_ledger"),
            "ops,shop");
}

TEST_F(AccessTest, ACapKeepsOneCallerFromTakingThePoolOrTheQueue) {
  Start(WithTokens({{"POOL_MAX_SIZE", "3"},
                    {"POOL_MAX_WAITERS", "4"},
                    {"PGKEEL_MAX_CONNECTIONS_PER_CALLER", "2"}}));
  sql().Exec("SELECT pg_advisory_lock(1)");
  std::list<std::future<Answer>> greedy;
  const auto add = [&] {
    greedy.push_back(std::async(std::launch::async, [&] {
      return As("s3cret", Request("SELECT pg_advisory_xact_lock_shared(1)"));
    }));
  };
  for (int i = 0; i < 2; ++i) add();
  ASSERT_TRUE(Eventually([&] { return Running("advisory") == 2; }));
  for (int i = 0; i < 2; ++i) add();
  ASSERT_TRUE(Eventually([&] { return server().Metric("pgkeel_pool_waiters") == 2; }));

  EXPECT_THAT(As("s3cret").failure.message(), HasSubstr("PGKEEL_MAX_CONNECTIONS_PER_CALLER"));
  EXPECT_THAT(As("r00t"), Succeeds());

  EXPECT_EQ(Running("advisory"), 2);
  sql().Exec("SELECT pg_advisory_unlock(1)");
  for (auto& call : greedy) EXPECT_THAT(call.get(), Succeeds());
}

TEST_F(AccessTest, ClientCertificatesNameTheCaller) {
  Start(WithTls({{"PGKEEL_TLS_CLIENT_CA_FILE", folder_.Write("ca", authority_.certificate())},
                 {"PGKEEL_ADMIN_CERTIFICATES", "root, ops"}}));

  EXPECT_THAT(Select(Tls(authority_, authority_.Issue("shop"))), Succeeds());
  EXPECT_THAT(Select(Tls(authority_)), FailsWith(kUnauthenticated, kNotExecuted));
  EXPECT_FALSE(Select(Tls(authority_, authority_.Issue("shop", -1))).ok());
  EXPECT_FALSE(Select(Tls(authority_, Authority().Issue("ops"))).ok());
  EXPECT_FALSE(Query(server(), "SELECT 1").ok());
  EXPECT_EQ(Reset(Tls(authority_, authority_.Issue("shop"))), grpc::PERMISSION_DENIED);
  EXPECT_EQ(Reset(Tls(authority_, authority_.Issue("ops"))), grpc::OK);
}

TEST_F(AccessTest, AReadOnlyCertificateCannotWriteAndIsNoAdmin) {
  Start(WithTls({{"PGKEEL_TLS_CLIENT_CA_FILE", folder_.Write("ca", authority_.certificate())},
                 {"PGKEEL_ADMIN_CERTIFICATES", "report"},
                 {"PGKEEL_READ_ONLY_CERTIFICATES", "audit, report"}}));
  const auto write = [&](const std::string& name) {
    grpc::ClientContext context;
    SetDeadline(context, kPatience);
    v1::QueryResponse response;
    return v1::DatabaseService::NewStub(Tls(authority_, authority_.Issue(name)))
        ->Query(&context, Request("CREATE TABLE t ()"), &response)
        .error_code();
  };

  EXPECT_THAT(Select(Tls(authority_, authority_.Issue("report"))), Succeeds());
  EXPECT_EQ(write("report"), grpc::PERMISSION_DENIED);
  EXPECT_EQ(Reset(Tls(authority_, authority_.Issue("report"))), grpc::PERMISSION_DENIED);
  EXPECT_EQ(write("shop"), grpc::OK);
}

TEST_F(AccessTest, CertificatesReloadAndAHalfChangedPairKeepsTheOldOne) {
  Start(WithTls());
  const auto established = Tls(authority_);
  ASSERT_THAT(Select(established), Succeeds());
  const Authority next;
  const Identity renewed = next.Issue("server");

  folder_.Write("cert", renewed.certificate);
  ASSERT_TRUE(server().WaitForLog("reload_failed"));
  EXPECT_THAT(Select(Tls(authority_)), Succeeds());

  folder_.Write("key", renewed.key);
  ASSERT_TRUE(server().WaitForLog("reloaded"));
  EXPECT_THAT(Select(Tls(next)), Succeeds());
  EXPECT_FALSE(Select(Tls(authority_)).ok());
  EXPECT_THAT(Select(established), Succeeds());
}

constexpr const char* kExpiryMetric = "pgkeel_tls_certificate_expiry_timestamp_seconds";

TEST_F(AccessTest, TheExpiryMetricIsTheServedChainsEarliestAndFollowsAReload) {
  EXPECT_THAT(Start().Metrics(), Not(HasSubstr(kExpiryMetric)));
  Start(WithTls());
  const std::time_t soon = std::time(nullptr) + 3600;
  const std::time_t late = soon + std::time_t{400} * 365 * 24 * 3600;  // past a clock's nanoseconds
  const auto shows = [&](std::time_t expiry) {
    return Eventually(
        [&] { return server().Metric(kExpiryMetric) == static_cast<double>(expiry); });
  };
  const Identity renewed = authority_.IssueUntil("server", late);

  folder_.Write("key", renewed.key);
  folder_.Write("cert", renewed.certificate);
  EXPECT_TRUE(shows(late));
  folder_.Write("cert", renewed.certificate + authority_.IssueUntil("link", soon).certificate);
  ASSERT_TRUE(shows(soon));

  constexpr const char* kRefusals = R"(pgkeel_credential_reloads_total{result="failed"})";
  const std::optional<double> refusals = server().Metric(kRefusals);
  folder_.Write("cert", authority_.Issue("of another key").certificate);
  ASSERT_TRUE(Eventually([&] { return server().Metric(kRefusals) > refusals; }));
  EXPECT_TRUE(shows(soon));
  EXPECT_THAT(server().Events("certificate_expired"), testing::IsEmpty());
}

TEST_F(AccessTest, ACertificateThatExpiresInServiceIsLoggedAsThatAndCanBeRenewed) {
  const Variables settings = WithTls({{"DATABASE_URL", Url()}});
  const Identity brief = authority_.IssueUntil("server", std::time(nullptr) + 10);
  folder_.Write("key", brief.key);
  folder_.Write("cert", brief.certificate);
  Start(settings);

  ASSERT_TRUE(server().WaitForLog("certificate_expired", 1, 10s + kPatience));
  EXPECT_FALSE(Select(Tls(authority_)).ok());
  EXPECT_THAT(server().Events("reload_failed"), testing::IsEmpty());

  WithTls();
  ASSERT_TRUE(server().WaitForLog("reloaded"));
  EXPECT_THAT(Select(Tls(authority_)), Succeeds());
  EXPECT_EQ(server().Events("certificate_expired").size(), 1U);
}

// A ticket is good only for the keys of the load that issued it.
TEST_F(AccessTest, CertificatesAreLoadedOnceAndNotAtEachHandshake) {
  Start(WithTls());
  const std::string ticket = folder_.Write("ticket", "");
  const auto shake_hands = [&](const char* option) {
    return RunToEnd({"openssl", "s_client", "-connect", server().address(), "-tls1_2", "-alpn",
                     "h2", option, ticket})
        .out;
  };

  ASSERT_THAT(shake_hands("-sess_out"), HasSubstr("New, TLS"));
  EXPECT_THAT(shake_hands("-sess_in"), HasSubstr("Reused, TLS"));
}

TEST_F(AccessTest, BadCredentialFilesStopTheStartWithTheirCause) {
  const auto expect = [&](Variables settings, const std::string& cause) {
    settings.emplace("DATABASE_URL", Url());
    const Finished run = RunServerToEnd(settings);
    EXPECT_NE(run.exit_code, 0);
    EXPECT_THAT(run.err, AllOf(HasSubstr(cause), Not(HasSubstr("s3cret"))));
  };
  const Identity expired = authority_.Issue("server", -1);
  expect(WithTls({{"PGKEEL_TLS_CERT_FILE", folder_.Write("old", expired.certificate)},
                  {"PGKEEL_TLS_KEY_FILE", folder_.Write("old-key", expired.key)}}),
         "has expired");
  expect(WithTls({{"PGKEEL_TLS_CERT_FILE", folder_.Path("absent")}}), "PGKEEL_TLS_CERT_FILE");
  expect(WithTls({{"PGKEEL_TLS_KEY_FILE", folder_.Write("junk", "s3cret")}}),
         "not an unencrypted PEM");
  expect(WithTls({{"PGKEEL_TLS_CLIENT_CA_FILE", folder_.Path("junk")}}),
         "PGKEEL_TLS_CLIENT_CA_FILE is not");
  expect(WithTls({{"PGKEEL_TLS_KEY_FILE", ""}}), "needs PGKEEL_TLS_KEY_FILE");
  for (const char* line : {"s3cret", "a:s3cret:root", ":s3cret", "a:s3cret x", "a:", "b:same"}) {
    expect({{"PGKEEL_TOKENS_FILE", folder_.Write("bad", std::string("a:same\n") + line)}},
           "line 2");
  }
  expect({{"PGKEEL_TOKENS_FILE", folder_.Write("bad", "")}}, "no name:token");
  expect({{"PGKEEL_TOKENS_FILE", folder_.Path("misspelt")}}, "misspelt: No such file");
  expect({{"PGKEEL_TOKENS_FILE", "shop:s3cret"}}, "PGKEEL_TOKENS_FILE");
  expect({{"PGKEEL_TOKENS_FILE", "/s3cret"}}, "PGKEEL_TOKENS_FILE");
  expect(WithTls({{"PGKEEL_TLS_KEY_FILE", "-----BEGIN\ns3cret/s3cret\n"}}), "PGKEEL_TLS_KEY_FILE");
}

TEST_F(AccessTest, TheProbePortHasHealthAndNothingElse) {
  Start(WithTls({{"PGKEEL_HEALTH_LISTEN", "127.0.0.1:0"}}));
  const auto probes =
      grpc::CreateChannel(server().Events("listening").at(0).fields.at("health_address"),
                          grpc::InsecureChannelCredentials());

  EXPECT_TRUE(IsServing(probes, ""));
  EXPECT_TRUE(IsServing(probes, "liveness"));
  EXPECT_EQ(Select(probes).status.error_code(), grpc::UNIMPLEMENTED);
}

TEST_F(AccessTest, AnAgedConnectionIsReplacedWithoutCuttingItsTransaction) {
  Txn txn(Start({{"PGKEEL_MAX_CONNECTION_AGE", "300ms"}}));
  ASSERT_EQ(txn.Text("SELECT 1"), "1");

  ASSERT_TRUE(Eventually([&] { return server().channel()->GetState(false) == GRPC_CHANNEL_IDLE; }));

  EXPECT_EQ(txn.Text("SELECT 2 FROM pg_sleep(1.5)"), "2");
  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
  EXPECT_THAT(txn.Commit(), Succeeds());
}

TEST_F(AccessTest, ItReachesPostgresOverVerifiedTlsWithScram) {
  const Identity identity = authority_.Issue("database");
  const TempDir theirs;
  const std::string key = theirs.Write("key", identity.key);
  const std::string certificate = theirs.Write("cert", identity.certificate);
  ASSERT_EQ(chmod(key.c_str(), 0600), 0);
  if (const auto account = PostgresAccount()) {
    for (const std::string& path : {theirs.path(), key, certificate}) {
      ASSERT_EQ(chown(path.c_str(), account->user, account->group), 0);
    }
  }
  UseOwnCluster({{"ssl", "on"}, {"ssl_key_file", key}, {"ssl_cert_file", certificate}});
  const std::string url =
      cluster().Url({.user = cluster().CreateRole("hunter2"), .password = "hunter2"}) +
      "&sslmode=verify-full&channel_binding=require&sslrootcert=";
  Start({{"DATABASE_URL", url + folder_.Write("ca", authority_.certificate())}});

  EXPECT_EQ(Query(server(), "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()").Text(),
            "true");
  const v1::Value large = Bytes(std::string(3 << 20, 'x'));
  EXPECT_TRUE(Query(server(), "SELECT $1", {large}).Cell() == large);
  EXPECT_THAT(Batch(server(),
                    BatchOfSql({"SET LOCAL statement_timeout = 0", "SELECT pg_sleep(60)"}), 2500ms),
              FailsWith(kTimeout, kRolledBack));
  EXPECT_THAT(
      RunServerToEnd({{"DATABASE_URL", url + folder_.Write("other", Authority().certificate())},
                      {"PGKEEL_START_RETRIES", "0"}})
          .err,
      HasSubstr("SSL error"));
}

}  // namespace
}  // namespace pgkeel::test
