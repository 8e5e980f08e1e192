// All that an entry of libpq's service file says holds, as it does for psql.
#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <libpq-fe.h>

#include <string>

#include "absl/strings/str_cat.h"
#include "tests/support/server_test.h"
#include "tests/support/temp_dir.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class ServiceFileTest : public ServerTest {
 protected:
  // Of two lines for one keyword, libpq takes the first.
  Variables Shop(const std::string& lines, Variables more = {}) {
    const std::string text = absl::StrCat("[other]\noptions=-c search_path=other\n[shop]\n", lines,
                                          "\nhost=127.0.0.1\nport=", cluster().port(),
                                          "\nuser=postgres\ndbname=", database(), "\n");
    more.insert({{"DATABASE_URL", "service=shop"}, {"PGSERVICEFILE", folder_.Write("conf", text)}});
    return more;
  }

  std::string Show(const std::string& name) { return Query(server(), "SHOW " + name).Text(); }

  TempDir folder_;
};

TEST_F(ServiceFileTest, ItsOptionsHoldAndOutrankTheVariables) {
  const std::string entry = "options=-c search_path=shop\nfallback_application_name=till";
  for (const Variables& more :
       std::vector<Variables>{{},
                              {{"PGOPTIONS", "-c search_path=variable"}},
                              {{"PGSERVICE", "other"}},
                              {{"PGSERVICE", "shop"}, {"DATABASE_URL", "postgresql://"}},
                              {{"DATABASE_URL", "postgresql://?service=shop"}}}) {
    Start(Shop(entry, more));
    EXPECT_EQ(Show("search_path"), "shop") << testing::PrintToString(more);
    EXPECT_EQ(Show("application_name"), "till");
    EXPECT_EQ(Show("extra_float_digits"), "3");
  }
  Start(Shop(entry, {{"DATABASE_URL", "service=shop options='-c search_path=url'"}}));
  EXPECT_EQ(Show("search_path"), "url");
}

TEST_F(ServiceFileTest, AnOptionThatGivesWayIsReported) {
  Start(Shop("options=--statement-timeout=5 -c app.timezone=x"));

  ASSERT_TRUE(server().WaitForLog("connection_option_overridden"));
  EXPECT_EQ(server().Events("connection_option_overridden").size(), 1U);
  EXPECT_THAT(server().Log(), HasSubstr("options set statement_timeout"));
}

TEST_F(ServiceFileTest, OfItsHostsTheWritableOneIsPreferredUnlessItSaysOtherwise) {
  UseOwnCluster();
  database();  // before the standby copies the cluster
  const auto standby = cluster().StartStandby();
  const std::string hosts =
      absl::StrCat("host=127.0.0.1,127.0.0.1\nport=", standby->port(), ",", cluster().port());

  Start(Shop(hosts));
  EXPECT_EQ(Show("in_hot_standby"), "off");

  const std::string url = absl::StrCat(
      "service=shop host=127.0.0.1,127.0.0.1 port=", cluster().port(), ",", standby->port());
  Start(Shop("target_session_attrs=standby", {{"DATABASE_URL", url}}));
  EXPECT_EQ(Show("in_hot_standby"), "on");
}

TEST_F(ServiceFileTest, ItsConnectTimeoutHoldsUnlessPgkeelsIsSet) {
  const ReservedPort port;
  const Descriptor silent = ListenOn(port.number());
  const std::string entry = absl::StrCat("connect_timeout=1\nport=", port.number());
  const auto waited = [&](Variables more) {
    more["PGKEEL_REQUIRE_DATABASE_AT_START"] = "false";
    Start(Shop(entry, more), {.until = Until::kListening});
    std::string error;
    EXPECT_TRUE(Eventually([&] { return !(error = server().Health().last_error()).empty(); }));
    return error;
  };

  // An attempt is given a quarter more than the limit. Before version 17, libpq waits at least 2 s.
  EXPECT_THAT(waited({}), HasSubstr(PQlibVersion() < 170000 ? "1.25s" : "timeout expired"));
  EXPECT_THAT(waited({{"PGKEEL_CONNECT_TIMEOUT", "200ms"}}), HasSubstr("250ms"));
}

}  // namespace
}  // namespace pgkeel::test
