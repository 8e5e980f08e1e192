// The fixture of the memory tests: a server, and a bystander that must not notice the flood.
#ifndef PGKEEL_TESTS_FAULTS_MEMORY_TEST_H_
#define PGKEEL_TESTS_FAULTS_MEMORY_TEST_H_

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <optional>
#include <string>
#include <vector>

#include "tests/support/flood.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {

class MemoryTest : public ServerTest {
 protected:
  void Begin(Variables settings = {}, const std::string& token = "",
             const std::string& authority = "") {
    if (!token.empty()) settings["PGKEEL_TOKENS_FILE"] = folder_.Write("tokens", "shop:" + token);
    settings.insert({"PGKEEL_HEALTH_LISTEN", "127.0.0.1:0"});
    bystander_.emplace(Start(settings), token, authority);
  }

  void TearDown() override { bystander_.reset(); }

  void ExpectUnharmed(std::size_t peak_mib) {
    EXPECT_THAT(bystander_.value().Stop(), testing::IsEmpty());
    EXPECT_LT(server().process().PeakResidentBytes(), peak_mib * kMiB + kMemorySlack);
    EXPECT_TRUE(Eventually([&] { return Reserved() < kMiB; }, 5s)) << Reserved();
  }

  double Reserved() { return server().Metric("pgkeel_memory_reserved_bytes").value_or(-1); }
  double Refusals() { return server().Metric("pgkeel_memory_refusals_total").value_or(0); }
  std::string ProbeAddress() { return server().Events("listening")[0].fields["health_address"]; }

  std::vector<Ending> Send(const grpc::ByteBuffer& message, const FloodOptions& options = {}) {
    return Flood(server().address(), message, options).Await();
  }

  TempDir folder_;
  std::optional<Bystander> bystander_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_FAULTS_MEMORY_TEST_H_
