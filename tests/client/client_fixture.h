// Runs the client library against the real server and PostgreSQL.
#ifndef PGKEEL_TESTS_CLIENT_CLIENT_FIXTURE_H_
#define PGKEEL_TESTS_CLIENT_CLIENT_FIXTURE_H_

#include <gtest/gtest.h>

#include <csignal>
#include <cstdint>
#include <string>

#include "pgkeel/client.h"
#include "tests/support/loopback.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {

template <typename T>
testing::AssertionResult Succeeded(const Expected<T>& expected) {
  if (expected.ok()) return testing::AssertionSuccess();
  return testing::AssertionFailure() << Describe(expected.failure());
}

// "timeout rolled_back", or "ok".
template <typename T>
std::string Fate(const Expected<T>& expected) {
  if (expected.ok()) return "ok";
  return Name(expected.failure().code()) + " " + Name(expected.failure().outcome());
}

class ClientTest : public ServerTest {
 protected:
  ClientTest() { sql().Exec("CREATE TABLE t (id int PRIMARY KEY, n int NOT NULL DEFAULT 0)"); }

  Client Connect() { return Client({.address = Start().address()}); }
  std::int64_t Rows() { return sql().Number("SELECT count(*) FROM t"); }
  bool PoolIsIdle() {
    return Eventually([&] { return server().Stats().pool().active_connections() == 0; });
  }
};

// For tests that end the server, and start another at the same address.
class RestartTest : public ClientTest {
 protected:
  std::string Address() const { return "127.0.0.1:" + std::to_string(port_.number()); }
  void StartAtAddress(Variables settings = {}) {
    settings["PGKEEL_LISTEN"] = Address();
    Start(settings);
  }
  Client ConnectAtAddress(const Variables& settings = {}) {
    StartAtAddress(settings);
    return Client({.address = Address()});
  }
  void EndServer(int signal) {
    server().Signal(signal);
    EXPECT_EQ(server().Wait(), signal == SIGTERM ? 0 : 128 + signal);
  }

 private:
  ReservedPort port_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_CLIENT_CLIENT_FIXTURE_H_
