#include "tests/differential/direct.h"

#include <libpq-fe.h>

#include <array>
#include <memory>
#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "tests/differential/libpq_forms.h"
#include "tests/support/sql.h"

namespace pgkeel::test {
namespace {

struct DirectReply {
  bool failed() const {
    return PQresultStatus(result.get()) != PGRES_COMMAND_OK &&
           PQresultStatus(result.get()) != PGRES_TUPLES_OK;
  }

  std::shared_ptr<PGresult> result;
  Notices notices;
};

class FreshConnection {
 public:
  FreshConnection(const std::string& url, const Call& call) : sql_(url) {
    // Naming only a style of output leaves the order of day and month as it is.
    sql_.Exec(
        "SET TimeZone = 'UTC'; SET DateStyle = 'ISO'; SET IntervalStyle = 'postgres';"
        "SET extra_float_digits = 3; SET bytea_output = 'hex'");
    constexpr std::array kLevels = {"", "read committed", "repeatable read", "serializable"};
    CallSettings settings = call.settings;
    if (call.isolation != v1::ISOLATION_UNSPECIFIED) {
      settings["default_transaction_isolation"] = kLevels.at(call.isolation);
    }
    if (call.read_only) settings["default_transaction_read_only"] = "on";
    if (call.deferrable) settings["default_transaction_deferrable"] = "on";
    Apply(settings);
    CollectNotices(sql_, notices_);
  }
  FreshConnection(const FreshConnection&) = delete;
  FreshConnection& operator=(const FreshConnection&) = delete;

  void Apply(const CallSettings& settings) {
    for (const auto& [name, value] : settings) {
      sql_.Exec("SELECT pg_catalog.set_config($1, $2, false)", {name, value});
    }
  }

  DirectReply Send(const Step& step) {
    const BoundParams bound(step);
    DirectReply reply;
    reply.result.reset(PQexecParams(sql_.handle(), step.sql.c_str(), bound.count(), bound.types(),
                                    bound.values(), nullptr, nullptr, 0),
                       PQclear);
    reply.notices.Swap(&notices_);
    return reply;
  }

 private:
  Notices notices_;
  Sql sql_;
};

void Record(const DirectReply& reply, Catalogue& catalogue, Transcript& transcript) {
  PGresult* raw = reply.result.get();
  if (reply.failed()) {
    v1::Failure failure;
    *failure.mutable_postgres() = DiagnosticOf(raw);
    *failure.mutable_notices() = reply.notices;
    transcript.Add(failure);
    return;
  }
  v1::Result result = ResultOf(raw, catalogue);
  *result.mutable_notices() = reply.notices;
  transcript.Add(result);
}

// A batch that fails has no results, only its error and every notice before that. One that commits
// has the commit's notices with its last result.
void RunAtomically(FreshConnection& session, const Call& call, Catalogue& catalogue,
                   Transcript& transcript) {
  std::vector<Step> steps = call.steps;
  steps.push_back({"COMMIT"});
  std::vector<DirectReply> replies;
  Notices so_far;
  session.Send({"BEGIN"});
  for (const Step& step : steps) {
    DirectReply reply = session.Send(step);
    so_far.MergeFrom(reply.notices);
    if (reply.failed()) {
      reply.notices = so_far;
      Record(reply, catalogue, transcript);
      if (replies.size() < call.steps.size()) {
        transcript.AddLine(absl::StrCat("at statement ", replies.size()));
      }
      return;
    }
    replies.push_back(std::move(reply));
  }
  const Notices of_commit = replies.back().notices;
  replies.pop_back();
  replies.back().notices.MergeFrom(of_commit);
  for (const DirectReply& reply : replies) Record(reply, catalogue, transcript);
}

void RunStepByStep(FreshConnection& session, const Call& call, Catalogue& catalogue,
                   Transcript& transcript) {
  std::vector<DirectReply> replies;
  session.Send({"BEGIN"});
  for (const Step& step : call.steps) replies.push_back(session.Send(step));
  const DirectReply commit = session.Send({"COMMIT"});
  // Only now can the catalogue see the transaction's own types.
  for (const DirectReply& reply : replies) Record(reply, catalogue, transcript);
  if (commit.failed()) {
    Record(commit, catalogue, transcript);
    transcript.AddLine("ROLLBACK");
  } else {
    transcript.Add(commit.notices);
    transcript.AddLine(PQcmdStatus(commit.result.get()));
  }
}

}  // namespace

Transcript Direct::Run(const Call& call, Route route) {
  Transcript transcript;
  route = Model(route);
  if (route == Route::kQuery) {
    for (const Step& step : call.steps) {
      Record(FreshConnection(url_, call).Send(step), catalogue_, transcript);
    }
    return transcript;
  }
  FreshConnection session(url_, call);
  if (route == Route::kAtomicBatch) {
    RunAtomically(session, call, catalogue_, transcript);
  } else if (route == Route::kTransaction) {
    RunStepByStep(session, call, catalogue_, transcript);
  } else {
    for (const Step& step : call.steps) {
      Record(session.Send(step), catalogue_, transcript);
      session.Apply(call.settings);
    }
  }
  return transcript;
}

}  // namespace pgkeel::test
