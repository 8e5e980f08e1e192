// Too many connections, too few descriptors, and callers that speak HTTP/2 in unusual ways.
#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <sys/resource.h>
#include <sys/socket.h>

#include <csignal>
#include <stdexcept>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "tests/support/certificates.h"
#include "tests/support/flood.h"
#include "tests/support/knobs.h"
#include "tests/support/server_test.h"
#include "tests/support/standard_services.h"
#include "tests/support/tcp_balancer.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;

int PortIn(const std::string& address) { return std::stoi(address.substr(address.rfind(':') + 1)); }

std::string Frame(char type, char flags, char stream, const std::string& payload) {
  return std::string{0, 0, static_cast<char>(payload.size()), type, flags, 0, 0, 0, stream} +
         payload;
}

std::string Field(const std::string& name, const std::string& value) {
  return std::string{0, static_cast<char>(name.size())} + name + static_cast<char>(value.size()) +
         value;
}

// The start of a connection, and a Query's headers, split over two frames.
std::string OpenQuery(const std::string& more_fields = "") {
  return "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + Frame(4, 0, 0, "") +
         Frame(1, 0, 1,
               Field(":method", "POST") + Field(":scheme", "http") + Field(":path", kQueryPath) +
                   Field(":authority", "localhost")) +
         Frame(9, 4, 1,
               Field("content-type", "application/grpc") + Field("te", "trailers") + more_fields);
}

class ConnectionsTest : public ServerTest {
 protected:
  void SetUp() override {
    rlimit own{};
    ASSERT_EQ(getrlimit(RLIMIT_NOFILE, &own), 0);
    own.rlim_cur = own.rlim_max;
    ASSERT_EQ(setrlimit(RLIMIT_NOFILE, &own), 0);
  }

  // `limits` is the soft limit on descriptors, a colon, and the hard one.
  void StartUnder(const std::string& limits, Variables settings = {}) {
    settings.insert({"PGKEEL_HEALTH_LISTEN", "127.0.0.1:0"});
    Start(settings, {.launcher = {"prlimit", "--nofile=" + limits}});
  }

  std::string Address(const char* field) { return server().Events("listening")[0].fields[field]; }

  std::vector<Descriptor> Open(const char* field, int count) {
    std::vector<Descriptor> sockets(count);
    const int port = PortIn(Address(field));
    for (Descriptor& socket : sockets) socket = ConnectTo(port);
    return sockets;
  }

  bool AcceptsCalls() {
    grpc::ClientContext context;
    SetDeadline(context, 2s);
    v1::QueryResponse response;
    return v1::DatabaseService::NewStub(server().NewChannel())
        ->Query(&context, Request("SELECT 1"), &response)
        .ok();
  }

  bool AnswersProbes() {
    try {
      return IsServing(Dial(Address("health_address")), "liveness");
    } catch (const std::runtime_error&) {
      return false;
    }
  }

  void SetSoftLimit(rlim_t soft) {
    const rlimit limit{.rlim_cur = soft, .rlim_max = 1024};
    ASSERT_EQ(prlimit(server().process().pid(), RLIMIT_NOFILE, &limit, nullptr), 0);
  }

  Descriptor SendRaw(const std::string& bytes) {
    Descriptor socket = ConnectAndWait(PortIn(server().address()));
    EXPECT_EQ(send(socket.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL), std::ssize(bytes));
    return socket;
  }

  TempDir folder_;
};

TEST_F(ConnectionsTest, TheSoftLimitIsRaised) {
  StartUnder("1024:2048");
  Bystander bystander(server());
  {
    const std::vector<Descriptor> crowd = Open("address", 1050);
    EXPECT_TRUE(Eventually([&] { return server().process().OpenDescriptors() > 1050; }));
    EXPECT_TRUE(AcceptsCalls());
  }
  EXPECT_TRUE(AcceptsCalls());
  EXPECT_THAT(bystander.Stop(), IsEmpty());
}

TEST_F(ConnectionsTest, ACrowdOnEveryPortLeavesDescriptorsForThePool) {
  StartUnder("1024:1024", {{"POOL_MAX_SIZE", "40"}, {"PGKEEL_SPOOL_DIR", folder_.Path("spool")}});
  Bystander bystander(server());
  {
    const auto main = Open("address", 1050);
    const auto probes = Open("health_address", 1050);
    const auto metrics = Open("metrics_address", 1050);
    ASSERT_TRUE(server().WaitForLog("connection_limit"));

    // Silent connections make way for a caller and a probe, and the pool can still grow.
    EXPECT_TRUE(Eventually([&] { return AcceptsCalls(); }));
    EXPECT_TRUE(Eventually([&] { return AnswersProbes(); }));
    sql().Exec("SELECT pg_advisory_lock(1)");
    Flood queries(server().address(), Encoded(Request("SELECT pg_advisory_xact_lock_shared(1)")),
                  {.calls = 39});
    EXPECT_TRUE(Eventually([&] { return Running("advisory") == 39; }));
    sql().Exec("SELECT pg_advisory_unlock(1)");
    EXPECT_THAT(queries.Await(), testing::Each(Succeeds()));
  }
  EXPECT_TRUE(Eventually([&] { return server().process().OpenDescriptors() < 150; }));
  EXPECT_TRUE(AcceptsCalls());
  EXPECT_THAT(bystander.Stop(), IsEmpty());
  EXPECT_THAT(server().Events("accept_failed"), IsEmpty());
  EXPECT_THAT(server().Events("connect_failed"), IsEmpty());
  EXPECT_GT(server().Metric("pgkeel_client_connections_dropped_total"), 1000);
}

TEST_F(ConnectionsTest, CallersAtWorkNeverMakeWayForNewOnes) {
  StartUnder("210:210");
  const int most = static_cast<int>(server().Metric("pgkeel_client_max_connections").value_or(0));
  ASSERT_EQ(most, 10);
  std::vector<std::unique_ptr<v1::DatabaseService::Stub>> callers(most);
  const auto served = [](v1::DatabaseService::Stub& caller) {
    grpc::ClientContext context;
    SetDeadline(context, kPatience);
    v1::HealthResponse health;
    return caller.Health(&context, {}, &health).ok();
  };
  for (auto& caller : callers) {
    caller = v1::DatabaseService::NewStub(server().NewChannel());
    ASSERT_TRUE(served(*caller));
  }

  EXPECT_FALSE(AcceptsCalls());

  for (const auto& caller : callers) EXPECT_TRUE(served(*caller));
  callers.pop_back();
  EXPECT_TRUE(Eventually([&] { return AcceptsCalls(); }));
}

TEST_F(ConnectionsTest, BeingUnableToAcceptIsLoggedAndFailsLivenessUntilItPasses) {
  StartUnder("1024:1024");
  Bystander bystander(server());
  ASSERT_TRUE(IsServing(server(), "liveness"));
  ASSERT_TRUE(Eventually([&] { return server().Stats().pool().idle_connections() == 2; }));

  SetSoftLimit(8);
  const std::vector<Descriptor> waiting = Open("address", 3);

  ASSERT_TRUE(server().WaitForLog("accept_failed"));
  EXPECT_TRUE(Eventually([&] { return !IsServing(server(), "liveness"); }));
  SetSoftLimit(1024);
  EXPECT_TRUE(Eventually([&] { return IsServing(server(), "liveness"); }));
  EXPECT_TRUE(AcceptsCalls());
  EXPECT_THAT(bystander.Stop(), IsEmpty());
}

TEST_F(ConnectionsTest, EveryStreamOnAFreshConnectionGetsItsRow) {
  Start();
  const int rounds = Knob("PGKEEL_TEST_CONNECTIONS", 300) / 4;
  std::vector<std::jthread> callers;
  for (int i = 0; i < 4; ++i) {
    callers.emplace_back([&] {
      for (int round = 0; round < rounds; ++round) {
        Stream stream(server(), "SELECT 1");
        ASSERT_THAT(stream.Finish(), Succeeds());
        ASSERT_EQ(stream.rows(), 1);
      }
    });
  }
}

TEST_F(ConnectionsTest, ConnectionsThatAreResetAtOnceKeepNoPlace) {
  Start();
  const auto open = [&] { return server().Metric("pgkeel_client_connections"); };
  ASSERT_THAT(Query(server(), "SELECT 1"), Succeeds());
  ASSERT_EQ(open(), 1);

  // They are accepted only after they have been reset.
  server().Signal(SIGSTOP);
  for (Descriptor& socket : Open("address", 50)) socket.Abort();
  server().Signal(SIGCONT);

  ASSERT_TRUE(AcceptsCalls());
  EXPECT_TRUE(Eventually([&] { return open() == 1; }));
}

TEST_F(ConnectionsTest, ACallMayArriveOneByteAtATime) {
  sql().Exec("CREATE TABLE t (n int)");
  Start();
  const std::string request = Request("INSERT INTO t VALUES (1)").SerializeAsString();
  const std::string message = std::string{0, 0, 0, 0, static_cast<char>(request.size())} + request;
  // The header that the server adds for itself cannot be forged, and does no harm.
  const std::string bytes = OpenQuery(Field("pgkeel-stream", std::string(40, '0'))) +
                            Frame(0, 0, 1, message.substr(0, 3)) +
                            Frame(0, 0, 1, message.substr(3)) + Frame(0, 1, 1, "");

  const Descriptor socket = SendRaw("");
  for (const char byte : bytes) {
    ASSERT_EQ(send(socket.get(), &byte, 1, MSG_NOSIGNAL), 1);
    std::this_thread::sleep_for(1ms);
  }

  EXPECT_TRUE(Eventually([&] { return sql().Number("SELECT count(*) FROM t") == 1; }));
}

TEST_F(ConnectionsTest, GrpcsErrorsAreLoggedSparinglyAndWithoutHeaderValues) {
  Start();
  std::vector<Descriptor> callers(50);
  for (std::size_t i = 0; i < callers.size(); ++i) {
    callers[i] = SendRaw(OpenQuery(Field("grpc-timeout", "s3cret" + std::to_string(i))));
  }

  ASSERT_TRUE(server().WaitForLog("grpc_error", 5));

  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
  EXPECT_THAT(server().Events("grpc_error")[0].fields["error"], HasSubstr("grpc-timeout"));
  EXPECT_LT(server().Events("grpc_error").size(), 20U);
  EXPECT_THAT(server().Log(), Not(HasSubstr("s3cret")));
}

TEST_F(ConnectionsTest, SighupIsLoggedAndHarmsNoCall) {
  Txn txn(Start());
  ASSERT_EQ(txn.Text("SELECT 1"), "1");

  server().Signal(SIGHUP);

  ASSERT_TRUE(server().WaitForLog("hangup"));
  EXPECT_THAT(txn.Commit(), Succeeds());
  EXPECT_TRUE(AcceptsCalls());
  EXPECT_TRUE(IsServing(server(), ""));
}

TEST_F(ConnectionsTest, TheListeningLineSaysWhatIsOn) {
  EXPECT_THAT(Start().Events("listening")[0].message,
              HasSubstr("tokens off, TLS off and the spool off"));

  const Identity identity = Authority().Issue("server");
  Start({{"PGKEEL_TOKENS_FILE", folder_.Write("tokens", "shop:s3cret")},
         {"PGKEEL_TLS_CERT_FILE", folder_.Write("cert", identity.certificate)},
         {"PGKEEL_TLS_KEY_FILE", folder_.Write("key", identity.key)},
         {"PGKEEL_SPOOL_DIR", folder_.Path("spool")}});
  for (const char* field : {"tokens", "tls", "spool"}) EXPECT_EQ(Address(field), "on") << field;
}

}  // namespace
}  // namespace pgkeel::test
