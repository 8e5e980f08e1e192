// The fixture of tests with a spool.
#ifndef PGKEEL_TESTS_FAULTS_SPOOL_TEST_H_
#define PGKEEL_TESTS_FAULTS_SPOOL_TEST_H_

#include <gtest/gtest.h>

#include <csignal>
#include <string>

#include "tests/support/keyed_calls.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {

inline constexpr auto kSpoolUnavailable = v1::FAILURE_CODE_SPOOL_UNAVAILABLE;

class SpoolTest : public ServerTest {
 protected:
  void SetUp() override { sql().Exec("CREATE TABLE t (position serial, n int UNIQUE, body text)"); }

  Variables Settings(Variables more = {}) {
    more.insert({{"DATABASE_URL", ProxyUrl()},
                 {"PGKEEL_SPOOL_DIR", Path("")},
                 {"PGKEEL_REQUIRE_DATABASE_AT_START", "false"},
                 {"PGKEEL_RECONNECT_MAX_DELAY", "200ms"},
                 {"PGKEEL_RECONNECT_MIN_DELAY", "100ms"}});
    return more;
  }
  std::string Path(const std::string& name) const { return folder_.Path("spool/" + name); }

  void StartInOutage(const Variables& more = {}) {
    Start(Settings(more));
    proxy().Refuse();
    proxy().ResetAll();
    ASSERT_TRUE(server().WaitForState(v1::LIFECYCLE_STATE_UNHEALTHY));
  }

  static v1::QueryRequest Insert(int n, const std::string& body = "") {
    return Bufferable("key" + std::to_string(n), "INSERT INTO t (n, body) VALUES ($1, $2)",
                      {Int(n), Text(body)});
  }

  void Buffer(const v1::QueryRequest& request) {
    const Answer answer = Query(server(), request);
    ASSERT_EQ(answer.response.info().write_state(), v1::WRITE_STATE_BUFFERED) << answer;
  }

  void Kill() {
    server().Signal(SIGKILL);
    ASSERT_TRUE(server().Wait());
  }

  v1::SpoolStats Spool() { return server().Stats().spool(); }
  std::string Stored() {
    return sql().Scalar("SELECT string_agg(n::text, ',' ORDER BY position) FROM t");
  }
  std::string StoredOnceDrained() {
    proxy().Accept();
    EXPECT_TRUE(Eventually([&] { return Spool().backlog() == 0; })) << Spool().DebugString();
    return Stored();
  }

  template <typename Request, typename Response>
  Response Admin(grpc::Status (v1::AdminService::Stub::*method)(grpc::ClientContext*,
                                                                const Request&, Response*),
                 const Request& request, grpc::StatusCode expected = grpc::OK) {
    grpc::ClientContext context;
    SetDeadline(context, kPatience);
    Response response;
    const grpc::Status status = (server().admin().*method)(&context, request, &response);
    EXPECT_EQ(status.error_code(), expected) << status.error_message();
    return response;
  }

  TempDir folder_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_FAULTS_SPOOL_TEST_H_
