// Finding the replicas behind an address.
#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <sys/mman.h>

#include <stop_token>
#include <string>
#include <vector>

#include "client/command/operate/run_pause.h"
#include "tests/client/client_fixture.h"
#include "tests/client/fake_name.h"
#include "tests/support/certificates.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::ElementsAre;
using testing::HasSubstr;

// Each replica's address, or its failure.
std::vector<std::string> ReplicasAt(const std::string& address, const CallOptions& options = {}) {
  std::vector<std::string> found;
  for (const Client::Replica& replica :
       Client({.address = address, .connect_timeout = kPatience}).Replicas(options)) {
    found.push_back(replica.client.ok() ? replica.address : Describe(replica.client.failure()));
  }
  return found;
}

TEST(Replicas, EachAddressOfEachKindOfTargetIsFoundOnce) {
  const FakeName name("two.invalid", {{"127.0.0.3", "127.0.0.2", "127.0.0.3"}});
  for (const char* target : {"two.invalid:7", "dns:///two.invalid:7", "dns:two.invalid:7",
                             "ipv4:127.0.0.2:7,127.0.0.3:7", "127.0.0.2:7, two.invalid:7"}) {
    EXPECT_THAT(ReplicasAt(target), ElementsAre("127.0.0.2:7", "127.0.0.3:7")) << target;
  }
  EXPECT_THAT(ReplicasAt("ipv6:[::1]:7,[::1]:8"), ElementsAre("[::1]:7", "[::1]:8"));
  EXPECT_THAT(ReplicasAt("unix:/run/a,[::1]:7"), ElementsAre("unix:/run/a", "[::1]:7"));
}

TEST(Replicas, ANameThatCannotBeLookedUpSaysWhyAndHidesNoOther) {
  EXPECT_THAT(ReplicasAt("none.invalid:7,127.0.0.1:7,127.0.0.1:x,dns://127.0.0.1/a.invalid:7"),
              ElementsAre(AllOf(HasSubstr("[connection_failed]"), HasSubstr("'none.invalid'")),
                          "127.0.0.1:7", HasSubstr("port"), HasSubstr("name server")));
}

TEST(Replicas, ALookupThatHangsEndsAtTheTimeoutOrTheStop) {
  const FakeName name("hangs.invalid", std::nullopt);
  EXPECT_THAT(ReplicasAt("hangs.invalid:7,127.0.0.1:7", {.timeout = 50ms}),
              ElementsAre(HasSubstr("no answer in 50ms"), "127.0.0.1:7"));
  const auto bounded = Client({.address = "hangs.invalid:7", .connect_timeout = 50ms}).Replicas();
  EXPECT_EQ(Fate(bounded.at(0).client), "connection_failed not_executed");
  std::stop_source stop;
  stop.request_stop();
  EXPECT_THAT(ReplicasAt("hangs.invalid:7", {.stop = stop.get_token()}),
              ElementsAre(HasSubstr("[cancelled]")));
}

TEST_F(RestartTest, AReplicaWithAnAddressOfEachFamilyCountsOnce) {
  StartAtAddress();
  const FakeName name("both.invalid", {{"::1", "127.0.0.1"}});
  EXPECT_THAT(ReplicasAt("both.invalid" + Address().substr(Address().find(':'))),
              ElementsAre(Address()));
}

TEST_F(ClientTest, ANameReachesEachReplicaAndTlsChecksThatName) {
  const TempDir folder;
  const Authority authority;
  const Identity identity = authority.Issue("server");  // for localhost and 127.0.0.1 alone
  const ReservedPort reserved;
  const std::string port = ":" + std::to_string(reserved.number());
  const auto settings = [&](const std::string& host) {
    return Variables{{"DATABASE_URL", Url()},
                     {"PGKEEL_LISTEN", host + port},
                     {"PGKEEL_TLS_CERT_FILE", folder.Write(host + ".crt", identity.certificate)},
                     {"PGKEEL_TLS_KEY_FILE", folder.Write(host + ".key", identity.key)}};
  };
  const Server first(settings("127.0.0.1"), {.authority = authority.certificate()});
  const Server second(settings("127.0.0.2"), {.authority = authority.certificate()});
  const FakeName certified("localhost", {{"127.0.0.1", "127.0.0.2"}});
  const FakeName other("other.invalid", {{"127.0.0.1", "127.0.0.2"}});
  ClientOptions options{.address = "other.invalid" + port,
                        .connect_timeout = kPatience,
                        .tls = TlsOptions{.ca_file = folder.Write("ca", authority.certificate())}};
  const auto fates = [&] {
    std::vector<std::string> all;
    for (const auto& replica : Client(options).Replicas())
      all.push_back(Fate(replica.client->Health()));
    return all;
  };
  EXPECT_THAT(fates(), ElementsAre("unauthenticated not_executed", "unauthenticated not_executed"));
  options.tls->server_name = "localhost";
  EXPECT_THAT(fates(), ElementsAre("ok", "ok"));

  // The subcommand runs in this process, since only here does the name have two addresses.
  options.tls->server_name.clear();
  options.address = "localhost" + port;
  const Descriptor file(memfd_create("output", MFD_CLOEXEC));
  command::Output output(file.get());
  EXPECT_EQ(command::RunPause(Client(options), {.call = {.timeout = kPatience}}, output, output),
            command::ExitCode::kSuccess);
  EXPECT_THAT(ReadFile("/proc/self/fd/" + std::to_string(file.get())),
              AllOf(HasSubstr("127.0.0.1" + port + ": paused"),
                    HasSubstr("127.0.0.2" + port + ": paused")));
  for (const auto& replica : Client(options).Replicas()) {
    EXPECT_TRUE(replica.client->Health()->paused()) << replica.address;
  }
}

}  // namespace
}  // namespace pgkeel::test
