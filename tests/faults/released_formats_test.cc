// Today's server on the spool and the ledger that each released one wrote.
#include <gmock/gmock.h>
#include <google/protobuf/text_format.h>
#include <gtest/gtest.h>

#include <filesystem>
#include <string>
#include <vector>

#include "absl/strings/match.h"
#include "absl/strings/str_split.h"
#include "tests/faults/spool_test.h"
#include "tests/support/paths.h"

namespace pgkeel::test {
namespace {

using testing::ElementsAre;

constexpr const char* kReplayedEvents =
    "first=42 tenant=b zone=2025-01-31 09:00:00+09 level=serializable last=UTC";

std::string ReleasedFile(const std::string& name) {
  return SourceFile("tests/fixtures/released/" + name);
}

// A paragraph of writes.txt.
struct ReleasedWrite {
  std::string caller;
  std::string key;
  bool is_batch = false;
  std::string text;

  template <typename Request>
  Request ToRequest(bool bufferable) const {
    Request request;
    EXPECT_TRUE(google::protobuf::TextFormat::ParseFromString(text, &request)) << key;
    request.mutable_write()->set_idempotency_key(key);
    request.mutable_write()->set_buffer_if_unavailable(bufferable);
    return request;
  }
};

std::vector<ReleasedWrite> ReleasedWrites(const std::string& stage) {
  const std::vector<std::string> parts =
      absl::StrSplit(ReadFile(ReleasedFile("writes.txt")), "\n== ");
  std::vector<ReleasedWrite> writes;
  for (std::size_t i = 1; i < parts.size(); ++i) {
    const std::size_t end = parts[i].find('\n');
    const std::vector<std::string> heading = absl::StrSplit(parts[i].substr(0, end), ' ');
    if (!absl::StrContains(heading.at(0), stage)) continue;
    writes.push_back({.caller = heading.at(1),
                      .key = heading.at(2),
                      .is_batch = heading.at(3) == "Batch",
                      .text = parts[i].substr(end)});
  }
  return writes;
}

class ReleasedFormatsTest : public SpoolTest, public testing::WithParamInterface<std::string> {
 protected:
  using Database = v1::DatabaseService::Stub;
  using Administration = v1::AdminService::Stub;

  void SetUp() override {
    sql().Exec(ReadFile(ReleasedFile("schema.sql")));
    sql().Exec(ReadFile(ReleasedFile(GetParam() + "/ledger.sql")));
    sql().Exec("UPDATE pgkeel_ledger SET created_at = now()");  // or they would be pruned
    std::filesystem::copy(ReleasedFile(GetParam() + "/spool"), folder_.Path("spool"));
    folder_.Write("tokens", "shop:" + Token("shop") + ":admin\nbilling:" + Token("billing") + "\n");
    StartOnTheSpool();
  }

  void StartOnTheSpool(Variables more = {}) {
    more.emplace("PGKEEL_TOKENS_FILE", folder_.Path("tokens"));
    Start(Settings(more));
  }
  // The setting that gives both callers a login.
  Variables WithLogins() {
    const std::string role = cluster().CreateRole();
    sql().Exec("GRANT ALL ON events, kinds, events_position_seq TO " + role);
    return {{"PGKEEL_CALLERS_FILE",
             folder_.Write("callers", "default: {login: {user: " + role + "}}")}};
  }
  static std::string Token(const std::string& caller) { return caller + std::string(32, '0'); }

  template <typename Stub, typename Request, typename Response>
  Response CallAs(const std::string& caller,
                  grpc::Status (Stub::*method)(grpc::ClientContext*, const Request&, Response*),
                  const Request& request = {}) {
    grpc::ClientContext context;
    SetDeadline(context, kPatience);
    context.AddMetadata("authorization", "Bearer " + Token(caller));
    Stub stub(server().channel());
    Response response;
    const grpc::Status status = (stub.*method)(&context, request, &response);
    EXPECT_TRUE(status.ok()) << status.error_message() << "\n" << request.ShortDebugString();
    return response;
  }

  // Sends the write again, as its caller. A Query's answer comes in the shape of a Batch's.
  v1::BatchResponse Repeat(const ReleasedWrite& write, bool bufferable = false) {
    if (write.is_batch) {
      return CallAs(write.caller, &Database::Batch, write.ToRequest<v1::BatchRequest>(bufferable));
    }
    const v1::QueryResponse answer =
        CallAs(write.caller, &Database::Query, write.ToRequest<v1::QueryRequest>(bufferable));
    v1::BatchResponse response;
    *response.add_entries()->mutable_result() = answer.result();
    *response.mutable_info() = answer.info();
    return response;
  }

  v1::SpoolStats Figures() { return CallAs("shop", &Database::Stats).spool(); }
  // The spool was made for another cluster.
  void Adopt() { CallAs("shop", &Administration::AdoptSpool); }
  std::string EventsOnceDrained() {
    EXPECT_TRUE(Eventually([&] { return Figures().backlog() == 0; })) << Figures().DebugString();
    return sql().Scalar(
        "SELECT string_agg(concat(name, '=', detail), ' ' ORDER BY position) FROM events");
  }
};

TEST_P(ReleasedFormatsTest, TheSpoolOpensWholeAndReplaysInOrderExactlyOnce) {
  EXPECT_TRUE(server().Events("spool_damaged").empty());
  EXPECT_TRUE(Figures().wrong_database());
  EXPECT_EQ(Figures().backlog(), 5U);
  EXPECT_EQ(Figures().dead_letters(), 1U);

  Adopt();
  EXPECT_EQ(EventsOnceDrained(), kReplayedEvents);  // without "both", which the ledger has
  EXPECT_EQ(Figures().dead_letters(), 1U);

  StartOnTheSpool();
  for (const ReleasedWrite& write : ReleasedWrites("backlog")) {
    EXPECT_TRUE(Repeat(write).info().duplicate()) << write.caller << " " << write.key;
  }
  EXPECT_EQ(EventsOnceDrained(), kReplayedEvents);
  EXPECT_THAT(sql().Rows("SELECT nothing, flag, whole, fraction, words, bytes, grid, fractions,"
                         " texts, blobs, flags, empty FROM kinds"),
              ElementsAre(ElementsAre("NULL", "t", "-9223372036854775808", "0.30000000000000004",
                                      "é日本 'quoted'", R"(\x00ff)", "[0:1][-1:0]={{1,NULL},{3,4}}",
                                      "{NaN,-Infinity,-0,1.7e+15}", R"({"a,b","NULL"})",
                                      R"({"\\x01"})", "{f}", "{}")));
}

TEST_P(ReleasedFormatsTest, ARepeatOfAWriteStillInTheSpoolIsKnownByItsHash) {
  sql().Exec("BEGIN; LOCK events");  // holds the replay at its first write
  Adopt();
  for (const ReleasedWrite& write : ReleasedWrites("backlog")) {
    EXPECT_EQ(Repeat(write, /*bufferable=*/true).info().write_state(), v1::WRITE_STATE_BUFFERED);
  }
  EXPECT_EQ(Figures().backlog(), 5U);
  sql().Exec("COMMIT");
  EXPECT_EQ(EventsOnceDrained(), kReplayedEvents);
}

TEST_P(ReleasedFormatsTest, TheDeadLetterIsListedAndCanBeRetried) {
  Adopt();
  ASSERT_EQ(EventsOnceDrained(), kReplayedEvents);
  const v1::ListDeadLettersResponse list = CallAs("shop", &Administration::ListDeadLetters);
  ASSERT_EQ(list.dead_letters_size(), 1);
  const v1::DeadLetter& letter = list.dead_letters(0);
  EXPECT_EQ(letter.caller(), "billing");
  EXPECT_EQ(letter.idempotency_key(), "rejected");
  EXPECT_NEAR(static_cast<double>(letter.buffered_at().seconds()), 4102531200, 86400)
      << "is not 2 January 2100";
  EXPECT_THAT(letter.failure(), IsFailure(kQueryError, kRolledBack));
  EXPECT_EQ(letter.failure().postgres().constraint(), "not_rejected");
  ASSERT_EQ(letter.request().statements_size(), 1);
  EXPECT_THAT(letter.request().statements(0).params(), ElementsAre(Int(7)));

  sql().Exec("ALTER TABLE events DROP CONSTRAINT not_rejected");
  v1::RetryDeadLettersRequest retry;
  retry.add_ids(letter.id());
  EXPECT_EQ(CallAs("shop", &Administration::RetryDeadLetters, retry).retried(), 1U);
  EXPECT_TRUE(Eventually([&] { return Figures().dead_letters() == 0; }));
  EXPECT_EQ(EventsOnceDrained(), std::string(kReplayedEvents) + " rejected=7");
  EXPECT_TRUE(Repeat(ReleasedWrites("dead").at(0)).info().duplicate());
}

TEST_P(ReleasedFormatsTest, TheLedgersKeysAreDuplicatesWithTheirStoredResponses) {
  std::vector<v1::BatchResponse> answers;
  for (const ReleasedWrite& write : ReleasedWrites("ledger")) {
    const v1::BatchResponse& answer = answers.emplace_back(Repeat(write));
    EXPECT_EQ(answer.info().write_state(), v1::WRITE_STATE_COMMITTED) << write.key;
    ASSERT_TRUE(answer.info().duplicate()) << write.key;
  }
  ASSERT_EQ(answers.size(), 3U);
  EXPECT_EQ(sql().Number("SELECT (SELECT count(*) FROM events) + count(*) FROM kinds"), 0);

  const v1::Result& kinds = answers[0].entries().at(0).result();
  const auto sent = ReleasedWrites("ledger")[0].ToRequest<v1::QueryRequest>(false);
  EXPECT_THAT(kinds.rows().at(0).values(), testing::ElementsAreArray(sent.statement().params()));
  EXPECT_EQ(kinds.columns().at(6).name(), "grid");
  EXPECT_EQ(kinds.columns().at(6).type_name(), "_int4");
  EXPECT_EQ(kinds.columns().at(6).type_oid(), 1007U);

  const v1::Result& cut = answers[1].entries().at(0).result();
  EXPECT_THAT(cut.rows().at(0).values(), ElementsAre(Text("old")));
  EXPECT_EQ(cut.command_tag(), "INSERT 0 2");
  EXPECT_EQ(cut.rows_affected(), 2U);
  EXPECT_TRUE(cut.truncated());
  EXPECT_EQ(answers[1].entries().at(1).result().notices().at(0).message(), "remembered");

  EXPECT_THAT(answers[2].entries().at(0).result().rows().at(0).values(), ElementsAre(Int(3)));
}

TEST_P(ReleasedFormatsTest, TheLedgersKeysStillCountOnceTheirCallersHaveLogins) {
  StartOnTheSpool(WithLogins());
  for (const ReleasedWrite& write : ReleasedWrites("ledger"))
    EXPECT_TRUE(Repeat(write).info().duplicate()) << write.key;
  EXPECT_EQ(sql().Number("SELECT (SELECT count(*) FROM events) + count(*) FROM kinds"), 0);
}

// The first write under a login changes the spool's format. The server is killed while that waits
// for the disk, and the log is then cut at several points, as a power failure could leave it.
TEST_P(ReleasedFormatsTest, TheSpoolOpensWholeAfterAKillDuringItsMigration) {
  const Variables logins = WithLogins();
  Variables stuck = {{"LD_PRELOAD", StuckCalls()},
                     {"PGKEEL_TEST_STUCK_DISK", folder_.Path("gate")}};
  stuck.insert(logins.begin(), logins.end());
  StartOnTheSpool(stuck);
  sql().Exec("BEGIN; LOCK events");  // holds the replay at its first write
  Adopt();
  const std::string log_before = ReadFile(Path("spool.db-wal"));
  folder_.Write("gate", "");
  server().UseToken(Token("shop"));
  const v1::QueryRequest write =
      Bufferable("new", "INSERT INTO events (name, detail) VALUES ('new', 'login')");
  ASSERT_THAT(Query(server(), write, 2s), FailsWith(kSpoolUnavailable, kUnknown));
  Kill();
  const std::string log = ReadFile(Path("spool.db-wal"));
  ASSERT_GT(log.size(), log_before.size());
  std::filesystem::copy(Path(""), folder_.Path("killed"));

  for (int quarters = 1; quarters <= 4; ++quarters) {
    if (quarters > 1) Kill();
    std::filesystem::remove_all(Path(""));
    std::filesystem::copy(folder_.Path("killed"), Path(""));
    std::filesystem::resize_file(
        Path("spool.db-wal"), log_before.size() + (log.size() - log_before.size()) * quarters / 4);
    StartOnTheSpool(logins);
    EXPECT_TRUE(server().Events("spool_damaged").empty());
    EXPECT_EQ(Figures().backlog(), quarters < 4 ? 5U : 6U);
    EXPECT_EQ(Figures().dead_letters(), 1U);
  }
  sql().Exec("COMMIT");
  EXPECT_EQ(EventsOnceDrained(), std::string(kReplayedEvents) + " new=login");
}

INSTANTIATE_TEST_SUITE_P(EachRelease, ReleasedFormatsTest, testing::Values("a6fc1d3", "b2053fa"),
                         [](const auto& release) { return release.param; });

}  // namespace
}  // namespace pgkeel::test
