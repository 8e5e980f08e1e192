// Tokens, TLS and client certificates in the library and the command, against the real server.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <utility>
#include <vector>

#include "pgkeel/client.h"
#include "tests/support/certificates.h"
#include "tests/support/paths.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::HasSubstr;
using testing::Not;

constexpr const char* kAppToken = "app-0123456789abcdef0123456789abcdef";
constexpr const char* kAdminToken = "ops-fedcba9876543210fedcba9876543210";
constexpr const char* kWrongToken = "bad-00112233445566778899aabbccddeeff";

class CredentialsTest : public ServerTest {
 protected:
  Variables Tokens() const {
    return {{"PGKEEL_TOKENS_FILE", Write("tokens", std::string("app:") + kAppToken +
                                                       "\nops:" + kAdminToken + ":admin\n")}};
  }

  Variables Tls(Variables others = {}) const {
    const Identity identity = authority_.Issue("server");
    others.insert({{"PGKEEL_TLS_CERT_FILE", Write("server.crt", identity.certificate)},
                   {"PGKEEL_TLS_KEY_FILE", Write("server.key", identity.key)}});
    return others;
  }

  Variables MutualTls(Variables others = {}) const {
    others.insert({{"PGKEEL_TLS_CLIENT_CA_FILE", ca_file_}, {"PGKEEL_ADMIN_CERTIFICATES", "ops"}});
    return Tls(std::move(others));
  }

  TlsOptions As(const Identity& identity, const std::string& file = "client") const {
    return {.ca_file = ca_file_,
            .cert_file = Write(file + ".crt", identity.certificate),
            .key_file = Write(file + ".key", identity.key)};
  }

  // The failure of one query, or "ok".
  std::string Try(ClientOptions options) {
    options.address = server().address();
    options.retry.enabled = false;
    const auto response = Client(options).Query(pgkeel::Sql("SELECT 1"));
    if (response.ok()) return "ok";
    EXPECT_EQ(response.failure().outcome(), v1::OUTCOME_NOT_EXECUTED);
    return Describe(response.failure());
  }

  Finished Pgkeel(std::vector<std::string> words, Variables environment = {}) {
    words.insert(words.begin(), CommandBinary());
    environment.insert({"PGKEEL_ADDRESS", server().address()});
    return RunToEnd(words, {.environment = std::move(environment)});
  }

  std::string Write(const std::string& name, const std::string& bytes) const {
    return folder_.Write(name, bytes);
  }
  const Authority& authority() const { return authority_; }
  const std::string& ca_file() const { return ca_file_; }

 private:
  TempDir folder_;
  Authority authority_;
  std::string ca_file_ = Write("ca.crt", authority_.certificate());
};

TEST_F(CredentialsTest, ATokenAdmitsItsCallerAndNoFailureQuotesOne) {
  Start(Tokens());
  EXPECT_EQ(Try({.token = kAppToken}), "ok");
  EXPECT_EQ(Try({.token_file = Write("token", std::string("\xef\xbb\xbf") + kAppToken + "\r\n")}),
            "ok");
  const std::string wrong = kWrongToken;
  for (const ClientOptions& options :
       std::vector<ClientOptions>{{},
                                  {.token = wrong},
                                  {.token = wrong + "\n" + wrong},
                                  {.token_file = wrong},
                                  {.token_file = Write("empty", "\n")},
                                  {.token = wrong, .token_file = Write("token", kAppToken)}}) {
    EXPECT_THAT(Try(options), AllOf(HasSubstr("[unauthenticated]"), Not(HasSubstr(wrong))));
  }
}

TEST_F(CredentialsTest, ARotatedTokenFileTakesEffectAndABrokenOneDoesNot) {
  const Client client(
      {.address = Start(Tokens()).address(), .token_file = Write("token", kAppToken)});
  EXPECT_EQ(client.ResetPool().failure().code(), v1::FAILURE_CODE_PERMISSION_DENIED);
  Write("token", kAdminToken);
  EXPECT_TRUE(Eventually([&] { return client.ResetPool().ok(); }));
  Write("token", "");
  EXPECT_FALSE(Eventually([&] { return !client.Health().ok(); }, 1500ms));
}

TEST_F(CredentialsTest, TlsChecksTheServicesAuthorityAndName) {
  Start(Tls());
  EXPECT_EQ(Try({.tls = TlsOptions{.ca_file = ca_file()}}), "ok");
  EXPECT_EQ(Try({.tls = TlsOptions{.ca_file = ca_file(), .server_name = "localhost"}}), "ok");
  EXPECT_THAT(Try({.tls = TlsOptions{.ca_file = ca_file(), .server_name = "other.invalid"}}),
              HasSubstr("another name"));
  EXPECT_THAT(Try({.tls = TlsOptions{.ca_file = Write("other.crt", Authority().certificate())}}),
              HasSubstr("authority that signed it"));
  EXPECT_THAT(Try({}), HasSubstr("TLS"));
  Start();
  EXPECT_THAT(Try({.tls = TlsOptions{.ca_file = ca_file()}}), HasSubstr("TLS"));
}

TEST_F(CredentialsTest, EachFaultOfAClientCertificateIsNamed) {
  Start(MutualTls());
  const Identity good = authority().Issue("app");
  EXPECT_EQ(Try({.tls = As(good)}), "ok");
  EXPECT_THAT(Try({.tls = TlsOptions{.ca_file = ca_file()}}), HasSubstr("client certificate"));
  EXPECT_THAT(Try({.tls = As(Authority().Issue("app"))}), HasSubstr("client certificate"));
  EXPECT_THAT(Try({.tls = As(authority().Issue("app", -1))}), HasSubstr("expired at"));
  EXPECT_THAT(Try({.tls = As({good.certificate, authority().Issue("app").key})}),
              HasSubstr("does not match"));
  EXPECT_THAT(Try({.tls = As({good.key, good.key})}),
              AllOf(HasSubstr("no certificate"), Not(HasSubstr("PRIVATE"))));
  EXPECT_THAT(Try({.tls = As({good.certificate, ""})}), HasSubstr("no private key"));
  EXPECT_THAT(Try({.tls = TlsOptions{.ca_file = ca_file() + ".gone"}}), HasSubstr("ca.crt.gone"));
}

TEST_F(CredentialsTest, ARenewedClientCertificateTakesEffect) {
  const Client client(
      {.address = Start(MutualTls()).address(), .tls = As(authority().Issue("app"))});
  EXPECT_EQ(client.ResetPool().failure().code(), v1::FAILURE_CODE_PERMISSION_DENIED);
  As(authority().Issue("ops"));
  EXPECT_TRUE(Eventually([&] { return client.ResetPool().ok(); }));
}

TEST_F(CredentialsTest, TheCommandTakesCredentialsFromFlagsBeforeVariables) {
  Start(Tls(Tokens()));
  const Variables app = {{"PGKEEL_CLIENT_CA_FILE", ca_file()}, {"PGKEEL_TOKEN", kAppToken}};
  EXPECT_EQ(Pgkeel({"query", "SELECT 1"}, app).exit_code, 0);
  EXPECT_THAT(Pgkeel({"reset-pool"}, app).err, HasSubstr("[permission_denied]"));
  const std::string admin = Write("token", kAdminToken);
  EXPECT_EQ(Pgkeel({"reset-pool", "--token-file", admin}, app).exit_code, 0);
  EXPECT_EQ(
      Pgkeel({"--ca-file", ca_file(), "reset-pool"}, {{"PGKEEL_TOKEN_FILE", admin}}).exit_code, 0);

  Start(MutualTls());
  const TlsOptions ops = As(authority().Issue("ops"));
  EXPECT_EQ(Pgkeel({"reset-pool", "--cert-file", ops.cert_file},
                   {{"PGKEEL_CLIENT_CA_FILE", ca_file()}, {"PGKEEL_CLIENT_KEY_FILE", ops.key_file}})
                .exit_code,
            0);
}

TEST_F(CredentialsTest, TheCommandNeverPrintsAToken) {
  Start(Tokens());
  const std::string wrong = kWrongToken;
  for (const std::vector<std::string>& words :
       std::vector<std::vector<std::string>>{{"health", "--token", wrong},
                                             {"health", "--tokn", wrong},
                                             {"health", "--tokn=" + wrong},
                                             {"query", "SELECT 1", "--tokn=" + wrong},
                                             {"query", "SELECT 1", "--tokn", wrong},
                                             {"spool", "drop", "--tokn", wrong},
                                             {"health", "--token-file", wrong}}) {
    const Finished run = Pgkeel(words);
    EXPECT_NE(run.exit_code, 0);
    EXPECT_THAT(run.out + run.err, Not(HasSubstr(wrong)));
  }
}

TEST_F(CredentialsTest, OnlyAnAdminOperatesTheServiceOrAsksAboutAnothersKey) {
  Start(Tokens());
  const Variables app = {{"PGKEEL_TOKEN", kAppToken}};
  const Variables admin = {{"PGKEEL_TOKEN", kAdminToken}};
  ASSERT_EQ(Pgkeel({"query", "CREATE TABLE made ()", "--key", "k"}, app).exit_code, 0);
  EXPECT_EQ(Pgkeel({"get-write", "k"}, admin).out, "not_found\n");
  EXPECT_EQ(Pgkeel({"get-write", "k", "--caller", "app"}, admin).out, "committed\n");
  EXPECT_THAT(Pgkeel({"get-write", "k", "--caller", "ops"}, app).err,
              HasSubstr("permission_denied"));
  for (const char* subcommand : {"pause", "resume", "calls", "top"}) {
    const Finished run = Pgkeel({subcommand}, app);
    EXPECT_EQ(run.exit_code, 1) << run;
    EXPECT_THAT(run.err, HasSubstr("permission_denied"));
  }
}

TEST_F(CredentialsTest, TheProbeNeedsNoTokenAndPassesOnlyWhileServing) {
  StartThroughProxy(Tokens());
  const std::vector<std::string> database = {"probe", "--service", "pgkeel.v1.DatabaseService"};
  EXPECT_EQ(Pgkeel(database, {{"PGKEEL_TOKEN_FILE", "missing"}}).out, "SERVING\n");
  EXPECT_EQ(Pgkeel({"probe", "--service", "other"}).exit_code, 2);
  proxy().Refuse();
  proxy().ResetAll();
  EXPECT_TRUE(Eventually([&] { return Pgkeel(database).exit_code == 3; }));
  EXPECT_EQ(Pgkeel({"probe"}).exit_code, 0);
}

TEST_F(CredentialsTest, TheProbeFindsThePlainHealthListenerOfAServiceThatNeedsCertificates) {
  const ReservedPort unused;
  const std::string closed = "127.0.0.1:" + std::to_string(unused.number());
  const ReservedPort reserved;
  const std::string port = std::to_string(reserved.number());
  Start(MutualTls({{"PGKEEL_HEALTH_LISTEN", "127.0.0.1:" + port}}));
  for (const std::string host : {"127.0.0.1:", "0.0.0.0:", "[::]:"}) {
    const Variables variables = {{"PGKEEL_HEALTH_LISTEN", host + port},
                                 {"PGKEEL_CLIENT_CA_FILE", ca_file()}};
    EXPECT_EQ(Pgkeel({"probe"}, variables).exit_code, 0) << host;
    EXPECT_EQ(Pgkeel({"probe", "-a", closed}, variables).exit_code, 3) << host;
  }
}

}  // namespace
}  // namespace pgkeel::test
