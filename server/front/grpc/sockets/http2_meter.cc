#include "server/front/grpc/sockets/http2_meter.h"

#include <algorithm>
#include <utility>

#include "absl/strings/str_cat.h"

namespace pgkeel {
namespace {

// From RFC 9113.
constexpr char kDataFrame = 0;
constexpr char kHeadersFrame = 1;
constexpr char kResetFrame = 3;
constexpr char kGoawayFrame = 7;
constexpr char kContinuationFrame = 9;
constexpr int kEndStream = 1;
constexpr int kEndHeaders = 4;
constexpr std::uint32_t kStreamIdMask = 0x7fff'ffff;
constexpr std::size_t kStreamIdBytes = 4;

constexpr std::size_t kMessagePrefixBytes = 5;
// Only a server may open an even stream, so gRPC keeps its header table in step and does no more.
constexpr std::array<char, kStreamIdBytes> kIgnoredStream = {0, 0, 0, 2};
// An idle connection keeps no more than this.
constexpr std::size_t kKeptBufferBytes = 4096;

std::uint32_t BigEndian(std::string_view bytes) {
  std::uint32_t number = 0;
  for (const char byte : bytes) number = (number << 8) | static_cast<unsigned char>(byte);
  return number;
}

std::string_view TakeFront(std::string_view& bytes, std::size_t most) {
  const std::string_view front = bytes.substr(0, most);
  bytes.remove_prefix(front.size());
  return front;
}

}  // namespace

StreamMeter::Progress StreamMeter::Peek() const {
  const std::lock_guard lock(mutex_);
  Progress progress{
      .ended = ended_, .last = ended_ && messages_.size() <= 1, .going_away = going_away_};
  if (!messages_.empty()) {
    progress.next = messages_.front();
    progress.more = messages_.size() > 1;
    progress.whole = progress.more || missing_ == 0;
  }
  return progress;
}

void StreamMeter::Pop() {
  const std::lock_guard lock(mutex_);
  if (!messages_.empty()) messages_.erase(messages_.begin());
}

void StreamMeter::OnChange(std::function<void()> changed) {
  const std::lock_guard lock(mutex_);
  changed_ = std::move(changed);
}

void StreamMeter::NoteGoingAway() {
  std::unique_lock lock(mutex_);
  going_away_ = true;
  const std::function<void()> changed = changed_;
  lock.unlock();
  if (changed) changed();
}

void StreamMeter::Add(std::string_view data, bool ends) {
  std::unique_lock lock(mutex_);
  if (std::exchange(ended_, ended_ || ends)) return;
  bool news = ends;
  while (!data.empty()) {
    if (missing_ > 0) {
      missing_ -= TakeFront(data, missing_).size();
      news |= missing_ == 0;
      continue;
    }
    prefix_ += TakeFront(data, kMessagePrefixBytes - prefix_.size());
    if (prefix_.size() < kMessagePrefixBytes) break;
    messages_.push_back({BigEndian(std::string_view(prefix_).substr(1)), prefix_[0] != 0});
    missing_ = messages_.back().length;
    prefix_.clear();
    news = true;
  }
  const std::function<void()> changed = news ? changed_ : nullptr;
  lock.unlock();
  if (changed) changed();
}

bool Http2Meter::Cursor::ReadHeader(std::string_view& bytes) {
  if (at_end()) header_bytes = payload_bytes = 0;
  if (!in_header()) return false;
  const std::string_view part = TakeFront(bytes, header.size() - header_bytes);
  std::ranges::copy(part, header.begin() + header_bytes);
  header_bytes += part.size();
  return !in_header();
}

std::string_view Http2Meter::Cursor::ReadPayload(std::string_view& bytes) {
  const std::string_view part = TakeFront(bytes, length() - payload_bytes);
  payload_bytes += part.size();
  return part;
}

std::uint32_t Http2Meter::Cursor::length() const { return BigEndian({header.data(), 3}); }

std::uint32_t Http2Meter::Cursor::stream() const {
  return BigEndian({&header[5], kStreamIdBytes}) & kStreamIdMask;
}

bool Http2Meter::Receive(std::string_view bytes) {
  const std::string_view preface = TakeFront(bytes, preface_left_);
  preface_left_ -= preface.size();
  inbound_ += preface;
  while (!bytes.empty()) {
    std::unique_lock lock(mutex_);
    if (reading_.ReadHeader(bytes)) BeginInboundFrame();
    // Streams stay on record until their end is written, which a caller that never reads prevents.
    if (streams_.size() > 2 * max_streams_) return false;
    if (reading_.in_header()) break;
    const std::string_view payload = reading_.ReadPayload(bytes);
    inbound_ += payload;
    if (reading_.at_end() && labelling_) AppendLabel();

    const bool is_data = reading_.type() == kDataFrame;
    if (!is_data && reading_.type() != kHeadersFrame) continue;
    const auto found = streams_.find(reading_.stream());
    if (found == streams_.end()) continue;
    const std::shared_ptr<StreamMeter> stream = found->second.meter;
    lock.unlock();
    stream->Add(is_data ? payload : "", reading_.at_end() && reading_.Has(kEndStream));
  }
  return true;
}

void Http2Meter::BeginInboundFrame() {
  auto header = reading_.header;
  const std::uint32_t id = reading_.stream();
  labelling_ = false;
  if (reading_.type() == kResetFrame) {
    streams_.erase(id);
  } else if (reading_.type() == kHeadersFrame || reading_.type() == kContinuationFrame) {
    if (id > last_allowed_) {
      std::ranges::copy(kIgnoredStream, header.end() - kStreamIdBytes);
    } else {
      if (id > newest_ && id % 2 == 1) streams_.try_emplace(newest_ = id);
      labelling_ = reading_.Has(kEndHeaders);
      header[4] = static_cast<char>(header[4] & ~kEndHeaders);
    }
  }
  inbound_.append(header.data(), header.size());
}

// A CONTINUATION frame with one literal field, which leaves the caller's header table as it is.
void Http2Meter::AppendLabel() {
  const std::size_t value_bytes = label_.size() + 8;
  const std::size_t length = 3 + kStreamHeader.size() + value_bytes;
  inbound_ += {0, 0, static_cast<char>(length), kContinuationFrame, kEndHeaders};
  inbound_.append(&reading_.header[5], kStreamIdBytes);
  inbound_ += {0, static_cast<char>(kStreamHeader.size())};
  inbound_ += kStreamHeader;
  inbound_ += static_cast<char>(value_bytes);
  absl::StrAppend(&inbound_, label_, absl::Hex(reading_.stream(), absl::kZeroPad8));
}

std::size_t Http2Meter::Deliver(std::span<char> room) {
  const std::size_t count = inbound_.copy(room.data(), room.size(), delivered_);
  delivered_ += count;
  if (!has_undelivered()) {
    delivered_ = 0;
    inbound_.clear();
    if (inbound_.capacity() > kKeptBufferBytes) inbound_.shrink_to_fit();
  }
  return count;
}

void Http2Meter::Amend(std::span<const std::span<char>> pieces) {
  const std::lock_guard lock(mutex_);
  if (!draining_) return;
  Cursor ahead = writing_;
  for (const std::span<char> piece : pieces) Follow(ahead, piece, /*sent=*/false);
}

void Http2Meter::Sent(std::span<char> bytes) {
  std::unique_lock lock(mutex_);
  const bool said_before = said_goaway_;
  Follow(writing_, bytes, /*sent=*/true);
  if (said_before || !said_goaway_) return;
  const auto streams = streams_;
  lock.unlock();
  for (const auto& [id, stream] : streams) stream.meter->NoteGoingAway();
}

void Http2Meter::Follow(Cursor& cursor, std::span<char> bytes, bool sent) {
  std::string_view rest(bytes.data(), bytes.size());
  while (!rest.empty()) {
    if (cursor.ReadHeader(rest) && sent &&
        (cursor.type() == kResetFrame ||
         (cursor.type() == kHeadersFrame && cursor.Has(kEndStream)))) {
      streams_.erase(cursor.stream());
    }
    if (cursor.in_header()) return;
    const std::size_t offset = cursor.payload_bytes;
    const std::span<char> from_here = bytes.last(rest.size());
    const std::span<char> payload = from_here.first(cursor.ReadPayload(rest).size());
    if (cursor.type() == kGoawayFrame) NoteGoaway(offset, payload, sent);
  }
}

// A GOAWAY begins with the id of the last stream that is served.
void Http2Meter::NoteGoaway(std::size_t offset, std::span<char> payload, bool sent) {
  for (std::size_t at = offset; at < std::min(kStreamIdBytes, offset + payload.size()); ++at) {
    char& byte = payload[at - offset];
    if (!sent) {
      byte = static_cast<char>(last_allowed_ >> (8 * (kStreamIdBytes - 1 - at)));
      continue;
    }
    goaway_names_ = (goaway_names_ << 8) | static_cast<unsigned char>(byte);
    if (at + 1 < kStreamIdBytes) continue;
    said_goaway_ = true;
    last_allowed_ = std::min(last_allowed_, goaway_names_);
    std::erase_if(streams_, [&](const auto& stream) { return stream.first > last_allowed_; });
  }
}

std::shared_ptr<StreamMeter> Http2Meter::Claim(std::uint32_t id) {
  const std::lock_guard lock(mutex_);
  const auto found = streams_.find(id);
  if (found == streams_.end() || std::exchange(found->second.claimed, true)) return nullptr;
  if (said_goaway_) found->second.meter->NoteGoingAway();
  return found->second.meter;
}

bool Http2Meter::has_unclaimed() const {
  const std::lock_guard lock(mutex_);
  return std::ranges::any_of(streams_, [](const auto& stream) { return !stream.second.claimed; });
}

void Http2Meter::Drain() {
  const std::lock_guard lock(mutex_);
  draining_ = true;
  last_allowed_ = std::min(last_allowed_, newest_);
}

}  // namespace pgkeel
