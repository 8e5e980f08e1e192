// The same seeded messages get the same answers through the port as on a direct connection.
#include <array>
#include <deque>
#include <sstream>
#include <string>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/match.h"
#include "absl/strings/str_join.h"
#include "tests/port/message_dealer.h"
#include "tests/port/port_test.h"
#include "tests/support/knobs.h"

namespace pgkeel::test {
namespace {

// Their answers mark the end of a round, and they change nothing.
constexpr int kMarks = 8;

std::string Marks() {
  std::string marks;
  for (int i = 0; i < kMarks; ++i) marks += pq::Close('P', "mark");
  return marks;
}

// What a direct connection answers to the round, which has been sent with its marks. Nothing, if
// PostgreSQL ends the session, as it does over a SAVEPOINT in some odd places, or meets a fault of
// its own, as 18 does after a Query in a flight.
std::vector<WireMessage> ReadRound(WireClient& direct, const Round& round) {
  std::vector<WireMessage> messages;
  int closed = 0;
  while (true) {
    const char type = messages.emplace_back(direct.Next()).type;
    if (type == 0 || type == '?') return {};
    if (type == 'E' && messages.back().Field('C') == "XX000") return {};
    // The order of reported parameters means nothing, and from version 16 on they have none.
    for (auto at = messages.end() - 1;
         at > messages.begin() && type == 'S' && at[-1].type == 'S' &&
         absl::AsciiStrToLower(at->body) < absl::AsciiStrToLower(at[-1].body);
         --at) {
      std::swap(*at, at[-1]);
    }
    if (!round.synced && (type == 'E' || (type == '3' && ++closed == round.closes + kMarks))) break;
    if (round.synced && type == 'Z' && closed >= kMarks) break;
    if (round.synced) closed = type == '3' ? closed + 1 : 0;
  }
  return messages;
}

// Without the places in PostgreSQL's source of two errors.
WireMessage Comparable(WireMessage message) {
  if (message.type != 'E') return message;
  if (message.Field('C') == "25P02" || message.Field('R') == "RevalidateCachedQuery")
    message.body = message.Field('S') + message.Field('C') + message.Field('M');
  return message;
}

// It leaves the unnamed statement as it is.
std::string Ask(WireClient& client, const std::string& sql) {
  return client
      .Exchange(pq::Parse("ask", sql) + pq::Bind("ask", "ask") + pq::Execute("ask") +
                pq::Close('S', "ask") + pq::Sync())
      .Text();
}

class PortMessagesTest : public PortModesTest {
 protected:
  // Takes the connection that was used last, and leaves on it statements of the same names.
  static void Intrude(WireClient& neighbour, int turn) {
    std::string messages = pq::Extended("BEGIN");
    for (const std::string name : {"s0", "s1", "s2", "s3"}) {
      if (turn % 3 == 0) messages += pq::Close('S', name) + pq::Parse(name, "SELECT 'intruder'");
    }
    if (turn % 7 == 0) messages += pq::Extended("SET app.x = 'intruder'");
    if (turn % 7 == 1) messages += pq::Extended("RESET app.x");
    ASSERT_THAT(neighbour.Exchange(messages + pq::Sync()), Succeeds());
  }

  void Compare(int seed, const std::string& twin, int& moves) {
    // Without the two limits, the port's defaults would show.
    StartupParameters startup = {{"options", "-c statement_timeout=5min --work-mem=5MB"},
                                 {"idle_in_transaction_session_timeout", "5min"},
                                 {"TimeZone", "Europe/Berlin"},
                                 {"application_name", "twin"}};
    WireClient through = Connect(startup);
    std::array neighbours = {Connect(startup), Connect(startup)};
    startup["database"] = twin;
    WireClient direct(cluster().port(), Parameters(startup));
    ASSERT_EQ(through.reported(), direct.reported());
    MessageDealer dealer(seed);
    std::deque<std::string> story;
    bool skipping = false;
    std::string backend;
    for (int turn = 0; turn < 400; ++turn) {
      Intrude(neighbours.at(turn % 2), turn / 2);
      ASSERT_THAT(neighbours.at(1 - turn % 2).Run("COMMIT"), Succeeds());
      const Round round = dealer.Deal(skipping);
      const std::string bytes =
          round.bytes + (round.synced ? pq::Sync() + Marks() + pq::Sync() : Marks() + pq::Flush());
      story.push_back(
          absl::CEscape(absl::StrReplaceAll(round.bytes, {{std::string(1, '\0'), ""}})));
      if (story.size() > 40) story.pop_front();
      direct.Send(bytes);
      through.Send(bytes);
      const std::vector<WireMessage> expected = ReadRound(direct, round);
      if (expected.empty()) return;
      skipping = expected.back().type == 'E';
      std::ostringstream so_far;
      for (const WireMessage& message : expected) {
        const WireMessage got = through.Next();
        so_far << "\n  " << got;
        ASSERT_TRUE(Comparable(got) == Comparable(message))
            << "PGKEEL_TEST_SEED=" << seed << ", round " << turn << "\nexpected: " << message
            << "\nafter:\n"
            << absl::StrJoin(story, "\n") << "\ngot:" << so_far.str();
      }
      if (turn % 2 > 0 || expected.back() != WireMessage{'Z', "I"}) continue;
      ASSERT_EQ(Ask(through, kDealersSettings), Ask(direct, kDealersSettings))
          << "PGKEEL_TEST_SEED=" << seed << ", round " << turn << "\nafter:\n"
          << absl::StrJoin(story, "\n") << "\ngot:";
      const std::string now = Ask(through, "SELECT pg_backend_pid()");
      moves += std::exchange(backend, now) != now && turn > 0 ? 1 : 0;
    }
  }
};

TEST_P(PortMessagesTest, RandomSequencesGetADirectConnectionsAnswers) {
  // As copies of one database, the two give their tables the same OIDs.
  const std::string original = AddDatabase();
  cluster().Connect(original).Exec(kDealersSchema);
  const std::string twin = AddDatabase();
  int moves = 0;
  const int seeds = Knob("PGKEEL_TEST_SEEDS", 3);
  for (int seed = FirstSeed(); seed < FirstSeed() + seeds; ++seed) {
    for (const std::string& name : {database(), twin}) {
      Sql admin = cluster().Connect();
      admin.Exec("DROP DATABASE " + name + " WITH (FORCE)");
      admin.Exec("CREATE DATABASE " + name + " TEMPLATE " + original);
    }
    StartInMode({{"POOL_MAX_SIZE", "4"}});
    Compare(seed, twin, moves);
  }
  EXPECT_TRUE(GetParam() != "when_needed" || moves > 10 * seeds) << "it moved only " << moves;
}

INSTANTIATE_TEST_SUITE_P(EachMode, PortMessagesTest,
                         testing::Values("when_needed", "sticky", "always"), NameOfMode);

}  // namespace
}  // namespace pgkeel::test
