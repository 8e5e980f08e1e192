// When a session asks, and what it makes of the answer.
#include "server/session/session_state.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <set>
#include <string>
#include <vector>

#include "server/sql/classify.h"
#include "server/sql/setting_names.h"

namespace pgkeel {
namespace {

using Question = SessionState::Question;
using testing::ElementsAre;
using testing::IsEmpty;
using testing::Pair;

Suspicion::Of Judged(const std::string& sql) {
  InnocentFunctions functions;
  functions.Set("count\nset_config\nquery_to_xml\nlower", "+steady\n-moody\n-lower");
  return functions.Judge(Classify(sql).suspicion);
}

void RunIn(SessionState& state, const std::string& sql, bool succeeded = true) {
  const Classification kind = Classify(sql);
  state.NoteSent(Judged(sql), kind.suspicion, kind.session);
  state.NoteResult(kind.session, kind.effects.outlives_reset, succeeded);
}

TEST(SuspicionTest, OnlyWhatIsPlainlyInnocentIs) {
  for (const char* sql :
       {"SELECT count(*), steady(1) FROM t", "INSERT INTO t (a) VALUES (1)", "BEGIN", "FETCH c",
        "WITH w AS (INSERT INTO t VALUES (1)) SELECT 1", "SET LOCAL a = 1", "SAVEPOINT s",
        "SELECT set_config('a.b', '1', true)", "DECLARE c CURSOR FOR SELECT 1", "EXPLAIN TABLE t",
        "SELECT * FROM (VALUES (1)) v (n)", "COPY t (a) FROM STDIN"})
    EXPECT_EQ(Judged(sql), Suspicion::Of::kNothing) << sql;
  std::string numbers;
  for (int i = 0; i < 20'000; ++i) numbers += "1,";
  for (const std::string& sql : std::vector<std::string>{
           "SELECT moody()", "SELECT unheard_of()", "SELECT lower('a')", "DO ''", "CALL steady()",
           "SELECT DISTINCT ON (a) moody()", "SELECT query_to_xml('', true, true, '')", "EXECUTE p",
           "SELECT set_config('a.b', '1', false)", "SELECT 1 INTO t", "CREATE TABLE t ()",
           "WITH w AS (SELECT 1) SELECT * INTO t FROM w", "UPDATE pg_settings SET setting = 1",
           "DECLARE c CURSOR WITH HOLD FOR SELECT 1", "SET SESSION AUTHORIZATION a",
           "EXPLAIN ANALYZE CREATE TEMP TABLE t AS SELECT 1", "SELECT " + numbers + "1"})
    EXPECT_EQ(Judged(sql), Suspicion::Of::kAnything) << sql.substr(0, 80);
}

TEST(SuspicionTest, AChangeOfSchemaPutsAddedFunctionsInDoubt) {
  InnocentFunctions functions;
  functions.Set("count", "+steady");

  functions.DoubtAdded();

  EXPECT_EQ(functions.Judge(Classify("SELECT steady()").suspicion), Suspicion::Of::kAnything);
  EXPECT_EQ(functions.Judge(Classify("SELECT count(*)").suspicion), Suspicion::Of::kNothing);
}

TEST(SettingNamesTest, AreFoundInStringsAndAfterSet) {
  std::set<std::string> names;
  for (const char* text :
       {"SELECT set_config('App.One', t.x, false), 1.5, 'a b.c'", "app.two", "f($$app.three$$)",
        R"(DO 'BEGIN SET SESSION "app"."four" = 1; PERFORM g(''app.five''); END')"})
    FindCustomSettingNames(text, 100, names);

  EXPECT_THAT(names, ElementsAre("app.five", "app.four", "app.one", "app.three", "app.two"));
}

TEST(SessionStateRulesTest, ASetAsksOnlyForItsNameUnlessItMayHaveBeenUndone) {
  SessionState state(Pinning::kWhenNeeded);
  RunIn(state, "SELECT 1");
  RunIn(state, "CLOSE c");
  EXPECT_EQ(state.question(), Question::kNone);

  RunIn(state, "SET App.X = 1");
  RunIn(state, "SET TIME ZONE 'UTC'");
  EXPECT_EQ(state.question(), Question::kNamed);
  EXPECT_THAT(state.named(), ElementsAre("app.x", "timezone"));

  RunIn(state, "ROLLBACK");
  EXPECT_EQ(state.question(), Question::kFull);
}

TEST(SessionStateRulesTest, AnOpenOrFailedQuestionPins) {
  SessionState state(Pinning::kWhenNeeded);
  RunIn(state, "DO ''", /*succeeded=*/false);
  EXPECT_TRUE(state.pinned());

  state.QuestionFailed();
  EXPECT_TRUE(state.pinned());

  state.Learn({});
  EXPECT_FALSE(state.pinned());
}

TEST(SessionStateRulesTest, SettingsThatAreFoundPinOrAreCarried) {
  for (const Pinning pinning : {Pinning::kSticky, Pinning::kWhenNeeded}) {
    SessionState state(pinning, {{"work_mem", "8192"}});
    state.Applied({{"work_mem", "8MB"}});
    RunIn(state, "DO ''");

    state.Learn({.settings = {{"role", "clerk"}, {"work_mem", "8MB"}, {"timezone", "UTC"}}});

    EXPECT_EQ(state.pinned(), pinning == Pinning::kSticky);
    EXPECT_EQ(state.carries(), pinning == Pinning::kWhenNeeded);
    EXPECT_THAT(state.Unapplied(), IsEmpty());
    state.LeaveConnection();
    if (pinning == Pinning::kSticky) continue;
    EXPECT_THAT(state.Unapplied(), ElementsAre(Pair("timezone", "UTC"), Pair("work_mem", "8192"),
                                               Pair("role", "clerk")));
  }
}

TEST(SessionStateRulesTest, AStickyPinLastsUntilDiscardAllAndNeedsNoQuestion) {
  SessionState state;
  RunIn(state, "SET a = 1");
  RunIn(state, "RESET a");
  EXPECT_TRUE(state.pinned());
  EXPECT_EQ(state.question(), Question::kNone);

  RunIn(state, "DISCARD ALL");

  EXPECT_FALSE(state.pinned());
}

TEST(SessionStateRulesTest, TooManyNamesToFollowPin) {
  SessionState state(Pinning::kWhenNeeded);
  for (std::size_t i = 0; i <= SessionState::kMaxCustomNames; ++i)
    state.custom_names().insert("app.n" + std::to_string(i));

  RunIn(state, "DO ''");

  EXPECT_TRUE(state.pinned());
  EXPECT_EQ(state.question(), Question::kNone);
}

}  // namespace
}  // namespace pgkeel
