#include "pgkeel/copy.h"

#include <string>
#include <utility>

#include "client/library/call_options.h"
#include "client/library/channel.h"
#include "client/library/local_failure.h"
#include "client/library/retry.h"
#include "pgkeel/client.h"

namespace pgkeel::inline client_library {
namespace {

// A slow producer of small pieces must not look silent to the service.
constexpr std::chrono::milliseconds kLongestGathering(100);

}  // namespace

Expected<CopyWriter> Client::CopyIn(std::string sql, const CallOptions& options) const {
  if (auto failure = RefuseKey(options, "A COPY")) return *std::move(failure);
  if (auto failure = CheckEncoding("The SQL", sql)) return *std::move(failure);
  v1::CopyInRequest request;
  request.set_sql(std::move(sql));
  const auto open = [&](const CallOptions& attempt) -> Expected<CopyWriter> {
    auto call = OpenWithOptions(channel_, Method::kCopyIn, attempt, *request.mutable_options());
    if (!call.ok()) return call.failure();
    (*call)->Write(request, v1::OUTCOME_ROLLED_BACK);
    return CopyWriter(*std::move(call));
  };
  return WithRetries(channel_->options().retry, options, open);
}

CopyWriter::CopyWriter(std::unique_ptr<Call> call) : call_(std::move(call)) {}

CopyWriter::CopyWriter(CopyWriter&& other) noexcept = default;
CopyWriter& CopyWriter::operator=(CopyWriter&& other) noexcept = default;
CopyWriter::~CopyWriter() = default;

Expected<void> CopyWriter::Write(std::string_view bytes) {
  std::string& data = *gathered_.mutable_data();
  while (!end_.has_value()) {
    const std::string_view piece = bytes.substr(0, kCopyMessageBytes - data.size());
    data += piece;
    bytes.remove_prefix(piece.size());
    const bool overdue = std::chrono::steady_clock::now() - last_sent_ >= kLongestGathering;
    if ((data.size() == kCopyMessageBytes || overdue) && Send() && !bytes.empty()) continue;
    if (!end_.has_value()) return {};
  }
  if (!end_->ok()) return end_->failure();
  return MakeFailure(v1::FAILURE_CODE_INVALID_REQUEST, v1::OUTCOME_NOT_EXECUTED,
                     "The load has already been committed.", "Start another with CopyIn.");
}

Expected<v1::CopyInResponse> CopyWriter::Commit() {
  // The commit goes alone, so that the outcome is certain for as long as it can be.
  if (!end_.has_value() && Send()) {
    gathered_.set_commit(true);
    call_->WriteLast(gathered_, v1::OUTCOME_UNKNOWN);
  }
  if (!end_.has_value()) end_ = AwaitEnd();
  return *end_;
}

bool CopyWriter::Send() {
  // The service says nothing before the commit unless the load has failed.
  if (call_->Readable(std::chrono::nanoseconds::zero())) {
    end_ = AwaitEnd();
    return false;
  }
  if (!gathered_.data().empty()) call_->Write(gathered_, v1::OUTCOME_ROLLED_BACK);
  gathered_.mutable_data()->clear();
  last_sent_ = std::chrono::steady_clock::now();
  return true;
}

Expected<v1::CopyInResponse> CopyWriter::AwaitEnd() {
  v1::CopyInResponse response;
  if (!call_->Read(response)) return call_->FinishEarly();
  // Losing the status now changes nothing. Waiting for it keeps the call from being cancelled.
  static_cast<void>(call_->Finish());
  return response;
}

Expected<CopyReader> Client::CopyOut(std::string sql, const CallOptions& options) const {
  if (auto failure = RefuseKey(options, "A COPY")) return *std::move(failure);
  if (auto failure = CheckEncoding("The SQL", sql)) return *std::move(failure);
  v1::CopyOutRequest request;
  request.set_sql(std::move(sql));
  const auto open = [&](const CallOptions& attempt) -> Expected<CopyReader> {
    auto call = OpenWithOptions(channel_, Method::kCopyOut, attempt, *request.mutable_options());
    if (!call.ok()) return call.failure();
    (*call)->WriteLast(request, v1::OUTCOME_UNKNOWN);  // the query may write
    CopyReader reader(*std::move(call));
    if (!reader.Fetch()) return reader.call_->FinishEarly();
    return reader;
  };
  return WithRetries(channel_->options().retry, options, open);
}

CopyReader::CopyReader(std::unique_ptr<Call> call) : call_(std::move(call)) {}

CopyReader::CopyReader(CopyReader&& other) noexcept = default;
CopyReader& CopyReader::operator=(CopyReader&& other) noexcept = default;
CopyReader::~CopyReader() = default;

std::string_view CopyReader::Next() {
  while (taken_ || message_.data().empty()) {
    if (!Fetch()) return {};
  }
  taken_ = true;
  return message_.data();
}

Expected<v1::CopyOutResponse> CopyReader::Finish() {
  while (Fetch()) {
  }
  if (!summary_.has_info()) return call_->FinishEarly();
  if (const Expected<void> status = call_->Finish(); !status.ok()) return status.failure();
  return summary_;
}

void CopyReader::Cancel() {
  taken_ = true;
  // After the last message only the status is left, and it is worth having.
  if (!summary_.has_info()) call_->Cancel();
}

bool CopyReader::Fetch() {
  taken_ = !call_->Read(message_);
  if (!taken_ && message_.has_info()) {
    summary_ = message_;
    summary_.clear_data();
  }
  return !taken_;
}

}  // namespace pgkeel::inline client_library
