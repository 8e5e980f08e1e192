#include "tests/support/session_call.h"

#include <sstream>
#include <utility>

#include "tests/support/expectations.h"
#include "tests/support/values.h"

namespace pgkeel::test {

std::string StepAnswer::Text() const {
  if (!ok() || results.empty()) return (std::ostringstream() << *this).str();
  const v1::Result& last = results.back();
  return last.rows().empty() ? last.command_tag() : ToText(last.rows(0).values().at(0));
}

std::ostream& operator<<(std::ostream& stream, const StepAnswer& answer) {
  constexpr std::size_t kShownBytes = 500;
  for (const v1::Result& result : answer.results) {
    stream << "{" << result.ShortDebugString().substr(0, kShownBytes) << "} ";
  }
  return stream << (answer.ended ? "ended" : v1::TransactionState_Name(answer.transaction))
                << (answer.carried ? " carried" : "") << (answer.pinned ? " pinned " : " ")
                << answer.failure.ShortDebugString();
}

v1::SessionRequest StatementStep(const std::string& sql, const std::vector<v1::Value>& params) {
  v1::SessionRequest step;
  *step.mutable_statement() = Statement(sql, params);
  return step;
}

v1::SessionRequest StatementsStep(const std::vector<std::string>& sql) {
  v1::SessionRequest step;
  v1::SessionRequest::Statements& list = *step.mutable_statements();
  for (const std::string& text : sql) list.add_statements()->set_sql(text);
  return step;
}

v1::SessionRequest ScriptStep(const std::string& script) {
  v1::SessionRequest step;
  step.set_script(script);
  return step;
}

v1::SessionRequest PinStep() {
  v1::SessionRequest step;
  step.set_pin(true);
  return step;
}

v1::SessionRequest Within(std::chrono::milliseconds timeout, v1::SessionRequest step) {
  Set(step.mutable_timeout(), timeout);
  return step;
}

SessionCall::SessionCall(const Server& server, const StreamOptions& how)
    : options_(how.options),
      stub_(how.Apply(server, context_)),
      stream_(stub_->Session(&context_)) {}

SessionCall::~SessionCall() { Cancel(); }

bool SessionCall::Send(v1::SessionRequest request) {
  if (auto options = std::exchange(options_, std::nullopt)) *request.mutable_options() = *options;
  return stream_->Write(request);
}

bool SessionCall::SendCopyData(const std::string& data) {
  v1::SessionRequest part;
  part.set_copy_data(data);
  return Send(std::move(part));
}

bool SessionCall::SendCopyDone() {
  v1::SessionRequest part;
  part.mutable_copy_done();
  return Send(std::move(part));
}

bool SessionCall::SendCancel() {
  v1::SessionRequest part;
  part.mutable_cancel();
  return Send(std::move(part));
}

std::optional<v1::SessionResponse> SessionCall::Next() {
  v1::SessionResponse message;
  if (ending_ || !stream_->Read(&message)) return std::nullopt;
  return message;
}

StepAnswer SessionCall::Await(const std::optional<std::string>& copy_data) {
  StepAnswer answer;
  while (const std::optional<v1::SessionResponse> message = Next()) {
    answer.unfinished.MergeFrom(message->chunk());
    if (!message->chunk().command_tag().empty()) {
      answer.results.push_back(std::exchange(answer.unfinished, {}));
    }
    if (message->copy_ready() && copy_data && SendCopyData(*copy_data)) SendCopyDone();
    answer.copied += message->copy_data();
    if (!message->has_ready()) continue;
    answer.failure = message->ready().failure();
    answer.transaction = message->ready().transaction();
    answer.pinned = message->ready().pinned();
    answer.carried = message->ready().carried();
    return answer;
  }
  answer.ended = true;
  answer.failure = Finish().failure;
  return answer;
}

bool SessionCall::AwaitCopyReady() {
  while (const std::optional<v1::SessionResponse> message = Next()) {
    if (message->has_ready()) return false;
    if (message->copy_ready()) return true;
  }
  return false;
}

StepAnswer SessionCall::Run(const v1::SessionRequest& step,
                            const std::optional<std::string>& copy_data) {
  Send(step);
  return Await(copy_data);
}

StepAnswer SessionCall::Run(const std::string& sql, const std::vector<v1::Value>& params) {
  return Run(StatementStep(sql, params));
}

std::string SessionCall::Text(const std::string& sql, const std::vector<v1::Value>& params) {
  return Run(sql, params).Text();
}

Ending SessionCall::Close() {
  if (!ending_) SendNoMore();
  return Finish();
}

Ending SessionCall::Finish() {
  if (ending_) return *ending_;
  while (Next()) {
  }
  return ending_.emplace(stream_->Finish());
}

}  // namespace pgkeel::test
