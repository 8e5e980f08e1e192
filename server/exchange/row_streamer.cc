#include "server/exchange/row_streamer.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "server/policy/proto_time.h"
#include "server/pool/call.h"
#include "text/duration.h"

namespace pgkeel {
namespace {

// Large enough to spread a message's cost over many rows, and small enough to stay in the cache.
constexpr std::size_t kChunkBytes = std::size_t{128} << 10;
// Rows that trickle in wait no longer than this for company.
constexpr Duration kChunkDelay = 10ms;
constexpr Duration kProgressInterval = 1s;
// Framing, the tag, the count and CallInfo.
constexpr std::size_t kMessageOverhead = 256;
// libpq's row, the encoder's, the open chunk and a full one. The buffers keep their largest size.
constexpr std::size_t kCopiesOfAChunk = 4;

}  // namespace

RowStreamer::RowStreamer(const Config& config, MessageWriter& writer, std::uint64_t max_rows,
                         TimePoint start, Reservation& memory)
    : config_(config),
      writer_(writer),
      memory_(memory),
      max_rows_(max_rows),
      start_(start),
      last_sent_(start) {}

void RowStreamer::Take(const Reply& reply, const TypeCatalog& types) {
  if (discarded_ || refusal_) return;
  if (!encoder_) {
    v1::Result columns;
    encoder_.emplace(RowDecoder(reply, types, columns));
    chunk_ = columns.SerializeAsString();
  }
  if (reply.kind() == Reply::Kind::kDone) {
    ending_.set_command_tag(std::string(reply.tag()));
    ending_.set_rows_affected(reply.rows_affected());
  } else if (max_rows_ != 0 && rows_ == max_rows_) {
    ending_.set_truncated(true);
  } else {
    TakeRow(reply, *encoder_);
  }
}

void RowStreamer::TakeRow(const Reply& reply, RowEncoder& encoder) {
  const std::size_t room = config_.limits.max_response_bytes - kMessageOverhead;
  const std::optional<std::string_view> row = encoder.Encode(reply, room);
  if (!row) {
    refusal_ = RowTooLarge(config_.limits.max_response_bytes);
    return;
  }
  if (chunk_.size() + row->size() > room) CloseChunk();
  if (const std::size_t need = (chunk_.size() + row->size()) * kCopiesOfAChunk;
      need > memory_.bytes()) {
    refusal_ = Reserve(memory_, need, v1::FAILURE_CODE_RESULT_TOO_LARGE);
    if (refusal_) return;
  }
  chunk_ += *row;
  chunk_has_rows_ = true;
  ++rows_;
  if (chunk_.size() >= kChunkBytes) CloseChunk();
  if (!full_chunks_.empty()) SendWhatFits(Clock::now());
}

void RowStreamer::TakeNotices(std::uint32_t /*statement*/, std::vector<v1::Diagnostic> notices) {
  const std::size_t used = ending_.ByteSizeLong() + kMessageOverhead;
  const std::size_t limit = config_.limits.max_response_bytes;
  AppendNotices(std::move(notices), limit - std::min(used, limit), *ending_.mutable_notices());
}

void RowStreamer::RestartAt(std::uint32_t /*statement*/) {
  // Only a statement that has sent no row is ever run again.
  encoder_.reset();
  chunk_.clear();
  chunk_has_rows_ = false;
  ending_.Clear();
}

TimePoint RowStreamer::Pause(TimePoint now) {
  if (discarded_) return kNever;
  if (drained() && !ended_) {
    if (chunk_has_rows_ && now >= last_sent_ + kChunkDelay) {
      CloseChunk();
    } else if (now >= last_sent_ + kProgressInterval) {
      SetDuration(now - start_, *full_chunks_.emplace_back().mutable_progress());
    }
  }
  SendWhatFits(now);
  if (drained()) return last_sent_ + (chunk_has_rows_ ? kChunkDelay : kProgressInterval);

  const Duration idle_limit = config_.time.stream_idle_timeout;
  if (now < last_sent_ + idle_limit) return last_sent_ + idle_limit;
  refusal_ = Transient(v1::FAILURE_CODE_TIMEOUT,
                       fmt::format("The caller read nothing for PGKEEL_STREAM_IDLE_TIMEOUT ({}).",
                                   FormatDuration(idle_limit)),
                       "Keep reading the stream, or raise the limit.");
  discarded_ = true;
  return now;
}

void RowStreamer::End(const std::optional<v1::CallInfo>& info) {
  ended_ = true;
  if (!info) {
    if (chunk_has_rows_) CloseChunk();
    return;
  }
  const std::size_t together = chunk_.size() + ending_.ByteSizeLong() + kMessageOverhead;
  if (together > config_.limits.max_response_bytes) CloseChunk();
  ending_.AppendToString(&chunk_);
  CloseChunk();
  *full_chunks_.back().mutable_info() = *info;
}

void RowStreamer::CloseChunk() {
  // An "unknown" field is written as it is, and the reader knows it by its number.
  v1::StreamQueryResponse& response = full_chunks_.emplace_back();
  v1::StreamQueryResponse::GetReflection()->MutableUnknownFields(&response)->AddLengthDelimited(
      v1::StreamQueryResponse::kChunkFieldNumber, chunk_);
  chunk_.clear();
  chunk_has_rows_ = false;
}

void RowStreamer::SendWhatFits(TimePoint now) {
  while (!full_chunks_.empty() && writer_.Ready()) {
    writer_.Send(full_chunks_.front());
    full_chunks_.pop_front();
    last_sent_ = now;
  }
}

}  // namespace pgkeel
