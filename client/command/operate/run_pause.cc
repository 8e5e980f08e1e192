#include "client/command/operate/run_pause.h"

#include <fmt/core.h>

#include <algorithm>
#include <concepts>
#include <functional>
#include <optional>
#include <set>
#include <stop_token>
#include <thread>
#include <vector>

#include "client/command/format/listing.h"
#include "client/command/format/report.h"
#include "client/command/operate/answer_lines.h"
#include "client/command/operate/call_view.h"
#include "client/command/operate/replica_set.h"
#include "client/command/operate/run_status.h"
#include "client/command/run_deadline.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

// Callers are held back for all of this wait. Their usual budget is 10 s, which a pause that fails
// must leave them some of.
constexpr std::chrono::seconds kPauseTimeout(5);

// A resume is answered once the pool has tried to connect.
constexpr std::chrono::seconds kResumeTimeout(30);

// For each of the two requests that follow a failed pause.
constexpr std::chrono::seconds kUndoTimeout(5);
static_assert(2 * kUndoTimeout < kPauseGrace);

// The default time for a replica to drain, and as long again for its address to leave its name.
constexpr std::chrono::seconds kAbsenceTimeout(60);
constexpr std::chrono::milliseconds kAbsenceInterval(250);

using PauseAnswers = std::vector<ReplicaAnswer<v1::PauseResponse>>;

std::string DescribePause(const v1::PauseResponse& pause) {
  return "paused, for at most " + ShownDuration(pause.ends_in());
}

std::string DescribeResume(const v1::ResumeResponse& resume) {
  std::string ended = resume.was_paused() ? fmt::format("resumed after {} with {} waiting",
                                                        ShownDuration(resume.paused_for()),
                                                        Counted(resume.waiting(), "call"))
                                          : "was not paused, or its pause had reached the limit";
  if (!resume.problem().empty()) return ended + "; not connected: " + resume.problem();
  if (resume.server().empty()) return ended;
  return ended + "; connected to " + resume.server() +
         (resume.writable() ? ", which takes writes" : ", which is READ-ONLY");
}

// The first failure stops the other requests, so that callers are not held back in vain.
PauseAnswers PauseAll(const ReplicaSet& replicas, const Arguments& arguments) {
  std::stop_source give_up;
  const std::stop_callback on_signal(arguments.call.stop, [&] { give_up.request_stop(); });
  CallOptions options = PromptOptions(arguments, kPauseTimeout);
  options.stop = give_up.get_token();
  return replicas.Ask<v1::PauseResponse>([&](const Client& one, std::size_t) {
    Expected<v1::PauseResponse> paused = one.Pause(arguments.pause_limit, options);
    if (!paused.ok()) give_up.request_stop();
    return paused;
  });
}

// How a replica stands after a pause was given up.
struct UndonePause {
  bool certain = true;  // that it is as it was before
  std::string remark;
  std::vector<v1::CallReport> holders;
};

// The calls that have a connection and were there before `asked`. Later ones have been held back
// until now, and were not in the way.
std::vector<v1::CallReport> HoldersSince(const Client& replica,
                                         std::chrono::steady_clock::time_point asked,
                                         const CallOptions& options) {
  const std::chrono::duration<double> waited = std::chrono::steady_clock::now() - asked;
  const Expected<v1::ListCallsResponse> listed = replica.ListCalls(options);
  std::vector<v1::CallReport> holders;
  if (!listed.ok()) return holders;
  for (const v1::CallReport& call : listed->calls()) {
    if (call.state() != v1::CALL_STATE_WAITING && Seconds(call.age()) >= waited.count())
      holders.push_back(call);
  }
  return holders;
}

bool FailedUncancelled(const Expected<v1::PauseResponse>& paused) {
  return !paused.ok() && paused.failure().code() != v1::FAILURE_CODE_CANCELLED;
}

UndonePause UndoPause(const Client& replica, const Expected<v1::PauseResponse>& paused,
                      bool was_paused, std::chrono::steady_clock::time_point asked) {
  // Somebody may be in the middle of a switchover.
  if (was_paused) return {.remark = "was paused before this command, and is not resumed"};
  // The service's own account says that it is running, and who was in the way.
  if (FailedUncancelled(paused) && paused.failure().outcome() != v1::OUTCOME_UNKNOWN) return {};
  const CallOptions options{.timeout = kUndoTimeout};
  const Expected<v1::ResumeResponse> resumed = replica.Resume(options);
  UndonePause undone{.certain = resumed.ok(), .remark = "resumed"};
  if (!resumed.ok()) {
    undone.remark =
        "may stay paused until its limit, so run 'pgkeel resume': " + resumed.failure().message();
  }
  if (!paused.ok()) undone.holders = HoldersSince(replica, asked, options);
  return undone;
}

ExitCode ReportFailedPause(const PauseAnswers& pauses,
                           const std::vector<ReplicaAnswer<UndonePause>>& undone, bool signalled,
                           Output& err) {
  // Requests that this command cancelled would only bury the cause.
  const bool cause_is_known =
      signalled ||
      std::ranges::any_of(pauses, FailedUncancelled, &ReplicaAnswer<v1::PauseResponse>::response);
  ExitCode code = ExitCode::kOtherFailure;  // for a signal, which leaves no failure to report
  bool certain = true;
  std::vector<ReplicaCall> holders;
  std::string remarks;
  for (std::size_t i = 0; i < pauses.size(); ++i) {
    const auto& [replica, paused] = pauses[i];
    const UndonePause& after = *undone[i].response;
    certain = certain && after.certain;
    for (const v1::CallReport& call : after.holders) holders.push_back({replica, call});
    if (!after.remark.empty())
      remarks += "pgkeel: " + Printable(replica + ": " + after.remark) + "\n";
    if (paused.ok() || (cause_is_known && !FailedUncancelled(paused))) continue;
    v1::Failure failure = paused.failure();
    if (after.certain) failure.set_outcome(v1::OUTCOME_NOT_EXECUTED);
    code = std::min(code, ReportReplicaFailure(replica, failure, err));
  }
  if (!holders.empty()) {
    SortCalls(holders);
    err.Print("pgkeel: these held a connection; 'pgkeel cancel ID' stops one\n" +
              ListingTable(CallTable(holders, CallDetail::kFull)));
  }
  err.Print(remarks + "pgkeel: the pause FAILED\n");
  return certain ? code : ExitCode::kOutcomeUnknown;
}

// The replicas that failed, if each may only be stopping or starting and another is there.
template <typename T>
std::vector<std::string> Absentees(const std::vector<ReplicaAnswer<T>>& answers) {
  std::vector<std::string> absent;
  for (const auto& [replica, response] : answers) {
    if (response.ok() || response.failure().code() == v1::FAILURE_CODE_CANCELLED) continue;
    const v1::FailureCode code = response.failure().code();
    // A Pause also times out when calls are in its way.
    const bool silent = code == v1::FAILURE_CODE_TIMEOUT && std::same_as<T, v1::HealthResponse>;
    if (!silent && code != v1::FAILURE_CODE_CONNECTION_FAILED &&
        code != v1::FAILURE_CODE_SHUTTING_DOWN) {
      return {};
    }
    absent.push_back(replica);
  }
  if (absent.size() == answers.size()) absent.clear();
  return absent;
}

// Whether to leave the replicas as they are, and try again later, because these are absent.
using Patience = std::function<bool(const std::vector<std::string>& absent)>;

// No exit code if `waits_for` chose to wait.
std::optional<ExitCode> TryToPause(const Client& client, const Arguments& arguments,
                                   const Patience& waits_for, Output& out, Output& err) {
  const CallOptions prompt = PromptOptions(arguments);
  const ReplicaSet replicas(client, prompt);
  // A pause that cannot succeed is not begun, since it would close the other replicas' pools.
  const auto before = replicas.Ask<v1::HealthResponse>(
      [&](const Client& one, std::size_t) { return one.Health(prompt); });
  if (waits_for(Absentees(before))) return std::nullopt;
  if (const ExitCode code = ReportFailures(before, err); code != ExitCode::kSuccess) {
    err.Print("pgkeel: the pause FAILED, since not every replica answered; nothing was changed\n");
    return code;
  }

  const auto asked = std::chrono::steady_clock::now();
  const PauseAnswers pauses = PauseAll(replicas, arguments);
  if (!arguments.call.stop.stop_requested() &&
      std::ranges::all_of(pauses, [](const auto& answer) { return answer.response.ok(); })) {
    if (out.Print(AnswerLines(pauses, arguments.format, DescribePause))) return ExitCode::kSuccess;
    return ReportOutputError(out, v1::OUTCOME_COMMITTED, err);
  }
  const auto undone = replicas.Ask<UndonePause>([&](const Client& one, std::size_t i) {
    return UndoPause(one, pauses[i].response, before[i].response->paused(), asked);
  });
  if (std::ranges::all_of(undone, [](const auto& answer) { return answer.response->certain; }) &&
      waits_for(Absentees(pauses))) {
    return std::nullopt;
  }
  return ReportFailedPause(pauses, undone, arguments.call.stop.stop_requested(), err);
}

}  // namespace

// A replica that drains has closed its port, but its calls still use the database. So it can be
// neither paused nor passed over: the pause waits until it has left its name, or answers again.
ExitCode RunPause(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const RunDeadline deadline(PromptOptions(arguments, kAbsenceTimeout));
  std::set<std::string> named;
  const Patience waits_for = [&](const std::vector<std::string>& absent) {
    if (absent.empty() || !deadline.Left().ok() || arguments.call.stop.stop_requested())
      return false;
    for (const std::string& replica : absent) {
      if (named.insert(replica).second)
        err.Print("pgkeel: waiting for " + Printable(replica) +
                  ", which may be stopping or starting\n");
    }
    return true;
  };
  while (true) {
    if (const std::optional<ExitCode> code = TryToPause(client, arguments, waits_for, out, err))
      return *code;
    std::this_thread::sleep_for(kAbsenceInterval);
  }
}

ExitCode RunResume(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const CallOptions options = PromptOptions(arguments, kResumeTimeout);
  const auto answers =
      ReplicaSet(client, options).Ask<v1::ResumeResponse>([&](const Client& one, std::size_t) {
        return one.Resume(options);
      });
  const bool printed = out.Print(AnswerLines(answers, arguments.format, DescribeResume));
  if (const ExitCode failed = ReportFailures(answers, err); failed != ExitCode::kSuccess)
    return failed;
  if (!printed) return ReportOutputError(out, v1::OUTCOME_COMMITTED, err);
  if (std::ranges::all_of(answers,
                          [](const auto& answer) { return answer.response->problem().empty(); })) {
    return ExitCode::kSuccess;
  }
  err.Print("pgkeel: the pause is over, but not every replica has reached the database\n");
  return ExitCode::kUnavailable;
}

}  // namespace pgkeel::command
