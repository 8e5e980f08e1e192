#include "tests/differential/twin_session_test.h"

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "tests/support/pool_watch.h"

namespace pgkeel::test {
namespace {

// What the trigger of schema.sql raises at a commit.
constexpr const char* kRefusedAtCommit = "ZZ001";

v1::SessionRequest RequestOf(const SessionStep& step) {
  if (step.form == SessionStep::Form::kScript) return ScriptStep(step.Sql());
  v1::SessionRequest request;
  for (const Step& statement : step.statements) {
    *(step.form == SessionStep::Form::kStatement ? request.mutable_statement()
                                                 : request.mutable_statements()->add_statements()) =
        StatementOf(statement);
  }
  return request;
}

// With every notice at the end, since libpq may hand one over before an earlier statement's result.
Transcript TranscriptOf(const SessionStep& step, const StepAnswer& answer) {
  Transcript transcript;
  v1::Failure failure = WithEveryNotice(answer);
  const std::string sqlstate = failure.postgres().sqlstate();
  if (failure.postgres().schema().starts_with("pg_temp")) {
    failure.mutable_postgres()->set_schema("pg_temp");
  }
  for (v1::Diagnostic& notice : *failure.mutable_notices()) {
    if (notice.sqlstate() == "25P01" && step.statements.size() > 1) notice.clear_message();
  }
  if (sqlstate != kRefusedAtCommit) {
    for (v1::Result result : answer.results) {
      result.clear_notices();
      transcript.Add(result);
    }
    // PostgreSQL parses a whole script first, so its syntax error is of no one statement.
    if (!answer.ok() && step.statements.size() > 1 && sqlstate != "42601") {
      transcript.AddLine(absl::StrCat("at statement ", failure.statement_index()));
    }
  }
  if (answer.ok() || failure.code() == v1::FAILURE_CODE_CANCELLED) {
    transcript.Add(failure.notices());
    if (!answer.ok()) transcript.AddLine("cancelled");
  } else {
    transcript.Add(failure);
  }
  if (!answer.copied.empty()) transcript.AddLine("copied " + absl::CEscape(answer.copied));
  transcript.AddLine(answer.ended ? "ended" : v1::TransactionState_Name(answer.transaction));
  return transcript;
}

}  // namespace

TwinSessionTest::Pair::Pair(TwinSessionTest& test, const CallSettings& settings,
                            v1::Pinning pinning)
    : direct(test.twin_url_, settings), pgkeel(test.server(), PinningOption(pinning, settings)) {}

void TwinSessionTest::SetUp() {
  TwinTest::SetUp();
  Login login = ServerLogin();
  login.database = twin();
  twin_url_ = cluster().Url(login);
  catalogue_.emplace(twin_url_);
}

testing::AssertionResult TwinSessionTest::StepAgrees(Pair& pair, const SessionStep& step) {
  const bool sleeps = step.Sleeps() && pair.last.transaction != kFailedTransaction;
  pair.direct.Send(step);
  pair.pgkeel.Send(RequestOf(step));
  if (sleeps) {
    EXPECT_TRUE(ComeToWaitFor(twin_sql(), "PgSleep"));
    pair.direct.Cancel();
    EXPECT_TRUE(ComeToWaitFor(sql(), "PgSleep"));
    pair.pgkeel.SendCancel();
  }
  StepAnswer expected = pair.direct.Await(step, catalogue_.value());
  if (expected.failure.has_postgres()) errors_.insert(expected.failure.postgres().sqlstate());
  if (expected.failure.postgres().sqlstate() == "57014") {
    expected.failure.set_code(v1::FAILURE_CODE_CANCELLED);
  }
  pair.last = pair.pgkeel.Await(step.copy_data);
  if (expected.Text() == "ROLLBACK" && step.Sql().starts_with("COMMIT") &&
      pair.last.transaction == expected.transaction) {
    if (pair.last.failure.outcome() == kRolledBack) return testing::AssertionSuccess();
    return testing::AssertionFailure() << "  The commit rolled back, and pgkeel said " << pair.last;
  }
  return Agree(TranscriptOf(step, expected), TranscriptOf(step, pair.last));
}

}  // namespace pgkeel::test
