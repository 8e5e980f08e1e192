#include "client/command/run_listen.h"

#include <algorithm>
#include <chrono>
#include <string>

#include "absl/strings/ascii.h"
#include "client/command/format/report.h"
#include "client/command/format/result_writer.h"
#include "client/command/run_deadline.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

std::string JsonMember(const char* name, std::string_view text) {
  std::string member = std::string(",\"") + name + "\":";
  AppendJsonString(text, member);
  return member;
}

std::string CauseName(v1::Gap::Cause cause) {
  const std::string& name = v1::Gap::Cause_Name(cause);
  if (name.empty()) return "unspecified";  // from a newer service
  return absl::AsciiStrToLower(name.substr(name.find('_') + 1));
}

// As text, only a notification has a tab, so none can pose as a gap.
std::string EventLine(const v1::ListenResponse& event, Format format) {
  const v1::Notification& notification = event.notification();
  if (format != Format::kJson) {
    return event.has_gap() ? "(GAP: notifications may have been missed. " +
                                 Printable(event.gap().reason()) + ")\n"
                           : Printable(notification.channel()) + "\t" +
                                 Printable(notification.payload()) + "\n";
  }
  if (event.has_gap()) {
    return R"({"event":"gap")" + JsonMember("cause", CauseName(event.gap().cause())) +
           JsonMember("reason", event.gap().reason()) + "}\n";
  }
  return R"({"event":"notification")" + JsonMember("channel", notification.channel()) +
         JsonMember("payload", notification.payload()) + "}\n";
}

}  // namespace

ExitCode RunListen(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  constexpr std::chrono::nanoseconds kInterruptionCheck = std::chrono::seconds(1);
  const RunDeadline deadline(arguments.call);
  Expected<Subscription> subscription = client.Listen(arguments.channels, arguments.call);
  if (!subscription.ok()) return ReportFailure(subscription.failure(), err);
  err.Print("Listening on " + Counted(arguments.channels.size(), "channel") + ".\n");
  if (arguments.format == Format::kJson) out.Print("{\"event\":\"listening\"}\n");

  // A run that waits for nothing in particular ends well at Ctrl-C or the timeout.
  const bool open_ended = arguments.count == 0;
  bool told = false;
  for (std::uint64_t seen = 0; out.error() == 0 && (open_ended || seen < arguments.count);) {
    const auto left = deadline.Left();
    if (!left.ok()) {
      if (const auto& broken = subscription->interruption()) return ReportFailure(*broken, err);
      return open_ended ? ExitCode::kSuccess : ReportFailure(left.failure(), err);
    }
    const Expected<v1::ListenResponse> event =
        subscription->Next(std::min(left->value_or(kInterruptionCheck), kInterruptionCheck));
    if (!event.ok()) {
      if (open_ended && arguments.call.stop.stop_requested()) return ExitCode::kSuccess;
      return ReportFailure(event.failure(), err);
    }
    const std::optional<v1::Failure>& interruption = subscription->interruption();
    if (interruption.has_value() && !told) {
      err.Print("pgkeel: not listening, and trying again: " + Printable(interruption->message()) +
                "\n");
    }
    told = interruption.has_value();
    if (event->event_case() == v1::ListenResponse::EVENT_NOT_SET) continue;
    out.Print(EventLine(*event, arguments.format));
    ++seen;
  }
  return out.error() == 0 ? ExitCode::kSuccess
                          : ReportOutputError(out, v1::OUTCOME_UNSPECIFIED, err);
}

}  // namespace pgkeel::command
