#include "pgkeel/row_stream.h"

#include <utility>

#include "client/library/call.h"
#include "client/library/row_unpacker.h"

namespace pgkeel::inline client_library {

RowStream::RowStream(std::unique_ptr<Call> call, ProgressCallback on_progress)
    : call_(std::move(call)),
      on_progress_(std::move(on_progress)),
      unpacker_(std::make_unique<RowUnpacker>()) {}

RowStream::RowStream(RowStream&& other) noexcept = default;
RowStream& RowStream::operator=(RowStream&& other) noexcept = default;
RowStream::~RowStream() = default;

const v1::Row* RowStream::Next() {
  while (next_row_ >= message_.chunk().rows_size()) {
    if (const v1::Row* row = unpacker_->Next()) return row;
    if (!Fetch()) return nullptr;
  }
  return &message_.chunk().rows(next_row_++);
}

Expected<v1::QueryResponse> RowStream::Finish() {
  while (Fetch()) {
  }
  if (!summary_.has_info()) return call_->FinishEarly();
  if (const Expected<void> status = call_->Finish(); !status.ok()) return status.failure();
  return summary_;
}

void RowStream::Cancel() {
  if (!unpacker_->Finish()) call_->RejectMessage();
  message_.Clear();
  // After the last message only the status is left, and it is worth having.
  if (!summary_.has_info()) call_->Cancel();
}

bool RowStream::Fetch() {
  if (!unpacker_->Finish()) call_->RejectMessage();
  next_row_ = 0;
  while (call_->Read(message_)) {
    if (message_.has_progress() && on_progress_) {
      on_progress_(std::chrono::seconds(message_.progress().seconds()) +
                   std::chrono::nanoseconds(message_.progress().nanos()));
    }
    if (!message_.has_chunk() && !message_.has_info()) continue;
    v1::Result& chunk = *message_.mutable_chunk();
    unpacker_->Start(chunk);
    v1::Result& result = *summary_.mutable_result();
    if (columns_.empty()) {
      columns_.assign(chunk.columns().begin(), chunk.columns().end());
      *result.mutable_columns() = chunk.columns();
    }
    result.mutable_notices()->MergeFrom(chunk.notices());
    if (message_.has_info()) {
      result.set_command_tag(chunk.command_tag());
      result.set_rows_affected(chunk.rows_affected());
      result.set_truncated(chunk.truncated());
      *summary_.mutable_info() = message_.info();
    }
    return true;
  }
  message_.Clear();
  return false;
}

}  // namespace pgkeel::inline client_library
