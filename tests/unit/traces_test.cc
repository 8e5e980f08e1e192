#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include <string>
#include <vector>

#include "absl/strings/str_join.h"
#include "server/config/load.h"
#include "server/config/reload.h"
#include "server/sql/classify.h"
#include "server/sql/comments.h"
#include "server/telemetry/traces/trace.h"

namespace pgkeel {
namespace {

constexpr const char* kTraceparent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

TEST(TraceTest, OnlyAWellFormedTraceparentHasOne) {
  const std::string id = "0af7651916cd43dd8448eb211c80319c";
  const Trace trace = Trace::Parse(kTraceparent);
  EXPECT_EQ(trace.Id(), id);
  EXPECT_EQ(trace.parent, 0xb7ad6b7169203331U);
  EXPECT_TRUE(trace.sampled);
  EXPECT_FALSE(Trace::Parse("00-" + id + "-b7ad6b7169203331-02").sampled);
  EXPECT_EQ(Trace::Parse("01-" + id + "-b7ad6b7169203331-01-more").Id(), id);
  for (const std::string& header :
       {std::string(), id, "ff-" + id + "-b7ad6b7169203331-01", "00-" + id + "-0000000000000000-01",
        "00-" + std::string(32, '0') + "-b7ad6b7169203331-01",
        "00-\"" + id.substr(1) + "-b7ad6b7169203331-01"}) {
    EXPECT_EQ(Trace::Parse(header).Id(), "") << header;
  }
}

TEST(TraceTest, ACommentNamesItAtEitherEndOfAnyLengthOfSql) {
  const std::string comment = std::string("/*route='a',traceparent='") + kTraceparent + "'*/";
  for (const std::string& sql :
       {"SELECT 1 " + comment, "SELECT 1" + comment + ";\n", "SELECT 1; " + comment,
        comment + "SELECT 1 /* other */", "SELECT '" + std::string(100'000, 'x') + "'" + comment}) {
    EXPECT_TRUE(Trace::Parse(TraceparentIn(sql)).known()) << sql.substr(0, 200);
  }
  for (const std::string& sql : {"SELECT $$" + comment + "$$", std::string("*/"), std::string()})
    EXPECT_EQ(TraceparentIn(sql), "") << sql;
}

TEST(TraceTest, ASummaryHasTheFirstWordAndWhatItActsOn) {
  for (const auto& [sql, summary] : std::vector<std::pair<const char*, const char*>>{
           {"select extract(day from a) from Shop.orders o join b on true", "SELECT shop.orders"},
           {"SELECT a IS DISTINCT FROM b", "SELECT"},
           {"SELECT * FROM (SELECT 1) s", "SELECT"},
           {"SELECT 'it's from secret'", "SELECT"},
           {"INSERT INTO \"Orders\" VALUES (1)", "INSERT Orders"},
           {"UPDATE ONLY t SET a = 1", "UPDATE t"},
           {"DELETE FROM t", "DELETE t"},
           {"COPY (SELECT 1) TO STDOUT", "COPY"},
           {"SET ROLE secret", "SET"},
           {"'secret'", ""}}) {
    EXPECT_EQ(Classify(sql).shape->summary, summary) << sql;
  }
}

RC_GTEST_PROP(CommentsTest, ARememberedKindIsThatOfTheWholeText, ()) {
  const std::vector<std::string> pieces = {"/*",   "*/", "/* c */", "--",  "\n",     "'",
                                           "\"",   "$$", "$1",      "\\",  ";",      " ",
                                           "E'\\", "1",  "*",       "now", "COMMIT", " FROM t"};
  const auto some =
      rc::gen::resize(6, rc::gen::container<std::vector<std::string>>(rc::gen::elementOf(pieces)));
  Classifier classifier;
  for (int i = 0; i < 50; ++i) {
    const std::string sql = absl::StrJoin(*some, "") + "SELECT " + absl::StrJoin(*some, "") +
                            *rc::gen::element("", "/* a */", "/* it's */;");
    const Classification remembered = classifier.Classify(sql);
    const Classification plain = Classify(sql);
    RC_ASSERT(remembered.scope == plain.scope);
    RC_ASSERT(remembered.cacheable == plain.cacheable);
    RC_ASSERT(remembered.shape->fingerprint == plain.shape->fingerprint);
  }
}

TEST(CommentsTest, TextsThatDifferOnlyInThemShareOneEntry) {
  Classifier classifier;
  classifier.Classify("WITH a AS (SELECT 'x') TABLE a /* request 1 */");
  EXPECT_NE(classifier.Find("/* request 2 */ WITH a AS (SELECT 'x') TABLE a /* 3 */;"), nullptr);
}

LoadedConfig LoadTraced(Environment variables) {
  variables.insert({{"DATABASE_URL", "postgres://db/shop"},
                    {"OTEL_EXPORTER_OTLP_ENDPOINT", "http://collector:4318/base/"}});
  return LoadConfig({"--check-config"}, variables);
}

TEST(TraceVariablesTest, TheEndpointIsCompletedAsTheProtocolSays) {
  const auto url = [](Environment variables) {
    return LoadTraced(std::move(variables)).config.traces.url;
  };
  const std::string method = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";
  EXPECT_EQ(url({}), "http://collector:4318/base/v1/traces");
  EXPECT_EQ(url({{"OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "\"https://c/own\""}}), "https://c/own");
  Environment grpc = {{"OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"}};
  EXPECT_EQ(url(grpc), "http://collector:4318" + method);
  grpc.emplace("OTEL_EXPORTER_OTLP_ENDPOINT", "c:4317");
  EXPECT_EQ(url(grpc), "https://c:4317" + method);
  grpc.emplace("OTEL_EXPORTER_OTLP_INSECURE", "TRUE");
  EXPECT_EQ(url(grpc), "http://c:4317" + method);
}

TEST(TraceVariablesTest, ABadValueIsAWarningThatNamesIt) {
  for (const auto& [name, value, stays_on] :
       std::vector<std::tuple<const char*, const char*, bool>>{
           {"OTEL_EXPORTER_OTLP_ENDPOINT", "file:///etc/hosts", false},
           {"OTEL_EXPORTER_OTLP_PROTOCOL", "http/json", false},
           {"OTEL_EXPORTER_OTLP_HEADERS", "a=hush%0d%0ab: c", false},
           {"OTEL_TRACES_EXPORTER", "zipkin", false},
           {"OTEL_EXPORTER_OTLP_TIMEOUT", "10s", true},
           {"OTEL_TRACES_SAMPLER", "xray", true},
           {"OTEL_RESOURCE_ATTRIBUTES", "a=%ff", true},
           {"OTEL_BSP_MAX_QUEUE_SIZE", "0", true}}) {
    const LoadedConfig loaded = LoadTraced({{name, value}});
    EXPECT_THAT(loaded.problems, testing::IsEmpty());
    EXPECT_THAT(loaded.warnings, testing::ElementsAre(testing::StartsWith(name)));
    EXPECT_EQ(!loaded.config.traces.url.empty(), stays_on) << name;
  }
}

TEST(TraceVariablesTest, SecretsAreHiddenAndAChangeNeedsARestart) {
  LoadedConfig live = LoadTraced({{"OTEL_EXPORTER_OTLP_HEADERS", "key=hush%201"},
                                  {"OTEL_EXPORTER_JAEGER_PASSWORD", "hush"},
                                  {"OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "https://me:hush@c"}});
  EXPECT_THAT(live.config.traces.headers, testing::ElementsAre("key: hush 1"));
  EXPECT_THAT(*live.listing, testing::HasSubstr("http://collector:4318/base/"));
  EXPECT_THAT(*live.listing, testing::Not(testing::HasSubstr("hush")));
  EXPECT_THAT(
      ApplyReload(LoadTraced({{"OTEL_EXPORTER_OTLP_HEADERS", "key=hush%201"}}), live).need_restart,
      testing::ElementsAre("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"));
}

}  // namespace
}  // namespace pgkeel
