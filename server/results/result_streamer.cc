#include "server/results/result_streamer.h"

#include <algorithm>
#include <utility>

#include "server/policy/proto_time.h"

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
// So that not every row goes to the memory budget.
constexpr std::size_t kReserveStep = 4096;

}  // namespace

void ResultStreamer::Refuse(Failure why) {
  if (!refusal_) refusal_ = std::move(why);
}

void ResultStreamer::Take(const Reply& reply, const TypeCatalog& types) {
  if (discarded_ || refusal_) return;
  CloseStatement();
  const PlannedStatement& planned = statements_[reply.command().statement];
  if (!encoder_ && !totals_only_) {
    v1::Result columns;
    encoder_.emplace(RowDecoder(reply, types, planned.packing != Packing::kValues, columns));
    chunk_ = columns.SerializeAsString();
  }
  const std::uint64_t max_rows = planned.request->max_rows();
  if (reply.kind() == Reply::Kind::kDone) {
    if (!copy_data_.empty()) CloseChunk();
    ending_.set_command_tag(std::string(reply.tag()));
    ending_.set_rows_affected(ending_.rows_affected() + reply.rows_affected());
    ended_ = reply.command().statement;
  } else if (!encoder_) {
    return;
  } else if (max_rows != 0 && rows_ == max_rows) {
    ending_.set_truncated(true);
  } else if (planned.packing == Packing::kValues) {
    TakeRow(reply, *encoder_);
  } else if (!TakePacked(reply, encoder_->decoder())) {
    if (planned.packing == Packing::kPacked) Refuse(RowTooLarge(config_.limits.max_response_bytes));
    if (!refusal_) TakeRow(reply, *encoder_);
    if (chunk_has_rows_) CloseChunk();
  }
}

bool ResultStreamer::HasRoomFor(std::size_t bytes) {
  Reservation& memory = call_.results();
  if (bytes > memory.bytes()) refusal_ = Reserve(memory, bytes, v1::FAILURE_CODE_RESULT_TOO_LARGE);
  return !refusal_;
}

void ResultStreamer::TakeRow(const Reply& reply, RowEncoder& encoder) {
  const std::size_t room = config_.limits.max_response_bytes - kMessageOverhead;
  const std::optional<std::string_view> row = encoder.Encode(reply, room);
  if (!row) {
    refusal_ = RowTooLarge(config_.limits.max_response_bytes);
    return;
  }
  if (chunk_.size() + row->size() > room) CloseChunk();
  if (!HasRoomFor((chunk_.size() + row->size()) * kCopiesOfAChunk)) return;
  chunk_ += *row;
  chunk_has_rows_ = true;
  ++rows_;
  if (chunk_.size() >= kChunkBytes) CloseChunk();
  if (!outbox_.empty()) outbox_.Flush(Clock::now());
}

// False if the row is too large even for a chunk of its own. The open chunk then has no rows.
bool ResultStreamer::TakePacked(const Reply& reply, const RowDecoder& decoder) {
  const std::size_t room = config_.limits.max_response_bytes - kMessageOverhead;
  if (!decoder.Pack(reply, room - std::min(room, chunk_.size() + packed_.size()), packed_)) {
    if (chunk_has_rows_ || !chunk_.empty()) CloseChunk();
    if (!decoder.Pack(reply, room, packed_)) return false;
  }
  ++packed_count_;
  ++rows_;
  chunk_has_rows_ = true;
  if (!HasRoomFor((packed_.size() | (kReserveStep - 1)) * kCopiesOfAChunk)) return true;
  // Rows without columns take no bytes.
  if (packed_.size() >= kChunkBytes || packed_count_ >= kChunkBytes) CloseChunk();
  if (!outbox_.empty()) outbox_.Flush(Clock::now());
  return true;
}

void ResultStreamer::TakeCopyData(std::string_view data) {
  if (discarded_ || refusal_) return;
  CloseStatement();
  const std::size_t full =
      std::min(kChunkBytes, config_.limits.max_response_bytes - kMessageOverhead);
  if (!HasRoomFor(2 * data.size() +
                  kCopiesOfAChunk * std::min(full, copy_data_.size() + data.size())))
    return;
  while (!data.empty()) {
    const std::string_view piece = data.substr(0, full - copy_data_.size());
    data.remove_prefix(piece.size());
    copy_data_ += piece;
    if (copy_data_.size() == full) CloseChunk();
  }
  if (!outbox_.empty()) outbox_.Flush(Clock::now());
}

void ResultStreamer::TakeNotices(std::uint32_t /*statement*/, std::vector<v1::Diagnostic> notices) {
  const std::size_t used = ending_.ByteSizeLong() + kMessageOverhead;
  const std::size_t limit = config_.limits.max_response_bytes;
  AppendNotices(std::move(notices), limit - std::min(used, limit), *ending_.mutable_notices());
}

void ResultStreamer::RestartAt(std::uint32_t /*statement*/) {
  // Only a statement that has sent no row is ever run again.
  encoder_.reset();
  rows_ = 0;
  chunk_.clear();
  packed_.clear();
  packed_count_ = 0;
  chunk_has_rows_ = false;
  ending_.Clear();
  ended_.reset();
}

void ResultStreamer::CloseStatement() {
  // The last waits for End, since the commit that follows it may yet fail.
  if (!ended_ || totals_only_ || *ended_ + 1 == statements_.size()) return;
  AddEnding();
  CloseChunk();
  RestartAt(0);
  outbox_.Flush(Clock::now());
}

TimePoint ResultStreamer::Pause(TimePoint now) {
  if (discarded_) return kNever;
  CloseStatement();
  const auto due = [this] {
    const TimePoint since = std::max(outbox_.last_sent(), began_);
    if (chunk_has_rows_ || !copy_data_.empty()) return since + kChunkDelay;
    return fields_.progress == 0 ? kNever : since + kProgressInterval;
  };
  if (outbox_.drained() && now >= due()) {
    if (chunk_has_rows_ || !copy_data_.empty()) {
      CloseChunk();
    } else {
      google::protobuf::Duration so_far;
      SetDuration(now - call_.arrival(), so_far);
      std::string message;
      AppendField(fields_.progress, so_far.SerializeAsString(), message);
      outbox_.Add(std::move(message));
    }
  }
  const TimePoint stalls_at = outbox_.Flush(now);
  if (const std::optional<Failure>& stall = outbox_.stall()) {
    Refuse(*stall);
    discarded_ = true;
  }
  return outbox_.drained() ? due() : stalls_at;
}

void ResultStreamer::AddEnding() {
  if (fields_.chunk == 0) return;
  if (chunk_.size() + packed_.size() + ending_.ByteSizeLong() + kMessageOverhead >
      config_.limits.max_response_bytes)
    CloseChunk();
  ending_.AppendToString(&chunk_);
}

void ResultStreamer::End(std::uint32_t succeeded, const google::protobuf::Message& last) {
  if (ended_ && *ended_ < succeeded) {
    AddEnding();
  } else if (!chunk_has_rows_) {
    chunk_.clear();
  }
  std::string message = TakeChunk();
  if (!message.empty() &&
      message.size() + last.ByteSizeLong() > config_.limits.max_response_bytes) {
    outbox_.Add(std::exchange(message, {}));
  }
  last.AppendToString(&message);
  if (!message.empty()) outbox_.Add(std::move(message));
}

std::string ResultStreamer::TakeChunk() {
  if (packed_count_ > 0) {
    v1::Result count;
    count.set_packed_count(std::exchange(packed_count_, 0));
    count.AppendToString(&chunk_);
    AppendField(v1::Result::kPackedFieldNumber, packed_, chunk_);
    packed_.clear();
  }
  std::string message;
  if (!chunk_.empty() && fields_.chunk != 0) AppendField(fields_.chunk, chunk_, message);
  if (!copy_data_.empty()) AppendField(fields_.copy_data, copy_data_, message);
  chunk_.clear();
  copy_data_.clear();
  chunk_has_rows_ = false;
  return message;
}

Task<std::optional<Failure>> ResultStreamer::Deliver(const Budget& budget, const CallSetup& setup,
                                                     std::optional<Failure> failure) {
  call_.activity().delivering = true;
  if (!failure) outbox_.NoteAnswer(v1::OUTCOME_COMMITTED, setup.read_only);
  if (discarded_) outbox_.Abandon();
  return outbox_.End(call_, budget, std::move(failure));
}

}  // namespace pgkeel
