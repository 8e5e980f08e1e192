// The fixture of tests of the PostgreSQL port.
#ifndef PGKEEL_TESTS_PORT_PORT_TEST_H_
#define PGKEEL_TESTS_PORT_PORT_TEST_H_

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <map>
#include <string>

#include "absl/strings/str_cat.h"
#include "tests/support/callers_test.h"
#include "tests/support/pool_watch.h"
#include "tests/support/wire_client.h"

namespace pgkeel::test {

namespace pq = wire_message;

using StartupParameters = std::map<std::string, std::string>;

// A WireAnswer with an error of pgkeel's own, which has this SQLSTATE and starts its message so.
MATCHER_P2(IsOwnError, sqlstate, code_and_outcome, "") {
  return arg.sqlstate == sqlstate &&
         arg.error.starts_with("pgkeel [" + std::string(code_and_outcome) + "]");
}

class PortTest : public CallersTest {
 protected:
  // With no credentials. `terms` are every client's, as in a callers file.
  void StartPort(Variables settings = {}, const std::string& terms = "") {
    settings.emplace("PGKEEL_POSTGRES_LISTEN", "127.0.0.1:0");
    if (!terms.empty())
      settings.emplace("PGKEEL_CALLERS_FILE", WriteCallers("default: {" + terms + "}"));
    Start(settings);
  }

  int port() { return server().postgres_port(); }
  StartupParameters Parameters(StartupParameters more = {}) {
    more.insert({{"user", ServerLogin().user}, {"database", database()}});
    return more;
  }
  WireClient Connect(const StartupParameters& more = {}) { return {port(), Parameters(more)}; }
  std::string PortUrl(const std::string& user = "anyone", const std::string& password = "") {
    return cluster().Url({user, password, database(), port()});
  }
  double Pinned() {
    return server().Metric(R"(pgkeel_postgres_clients{state="pinned"})").value_or(-1);
  }
};

// Its parameter is the clients' pinning.
class PortModesTest : public PortTest, public testing::WithParamInterface<std::string> {
 protected:
  void StartInMode(const Variables& settings = {}) {
    StartPort(settings, "pinning: " + GetParam());
  }
  static bool pools() { return GetParam() != "always"; }
};

inline std::string NameOfMode(const testing::TestParamInfo<std::string>& mode) {
  return mode.param;
}

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_PORT_PORT_TEST_H_
