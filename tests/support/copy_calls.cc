#include "tests/support/copy_calls.h"

#include <utility>

namespace pgkeel::test {

CopyInCall::CopyInCall(const Server& server, const std::optional<std::string>& sql,
                       const StreamOptions& how)
    : stub_(how.Apply(server, context_)), writer_(stub_->CopyIn(&context_, &response_)) {
  if (!sql) return;
  v1::CopyInRequest first;
  first.set_sql(*sql);
  if (how.options) *first.mutable_options() = *how.options;
  Send(first);
}

CopyInCall::~CopyInCall() { Cancel(); }

bool CopyInCall::Send(const std::string& data) {
  v1::CopyInRequest part;
  part.set_data(data);
  return Send(part);
}

bool CopyInCall::SendCommit() {
  v1::CopyInRequest part;
  part.set_commit(true);
  return Send(part);
}

CopyInAnswer CopyInCall::Commit(const std::string& last_data) {
  if (last_data.empty() || Send(last_data)) SendCommit();
  return Close();
}

CopyInAnswer CopyInCall::Close() {
  writer_->WritesDone();
  return Finish();
}

CopyInAnswer CopyInCall::Finish() {
  Ending ending(writer_->Finish());
  return {std::move(ending), response_};
}

CopyOutCall::CopyOutCall(const Server& server, const std::string& sql, const StreamOptions& how)
    : stub_(how.Apply(server, context_)) {
  v1::CopyOutRequest request;
  request.set_sql(sql);
  if (how.options) *request.mutable_options() = *how.options;
  reader_ = stub_->CopyOut(&context_, request);
}

CopyOutCall::~CopyOutCall() { Cancel(); }

std::optional<v1::CopyOutResponse> CopyOutCall::Next() {
  v1::CopyOutResponse message;
  if (!reader_->Read(&message)) return std::nullopt;
  return message;
}

CopyOutAnswer CopyOutCall::Finish() {
  std::string data;
  v1::CopyOutResponse last;
  while (std::optional<v1::CopyOutResponse> message = Next()) {
    data += message->data();
    last = *std::move(message);
  }
  return {Ending(reader_->Finish()), std::move(data), std::move(last)};
}

}  // namespace pgkeel::test
