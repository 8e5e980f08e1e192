#include "server/notifications/channel_log.h"

#include <utility>

namespace pgkeel {

ChannelLog::Entry::~Entry() {
  if (!encoded.empty()) memory.Force(memory.bytes() - BytesOf(encoded));
  // Left to themselves, the entries after it would each be destroyed a call deeper in the stack.
  while (next.use_count() == 1) next = std::exchange(next->next, nullptr);
}

std::size_t ChannelLog::BytesOf(const std::string& encoded) {
  constexpr std::size_t kAllocatorsOverhead = 48;
  return sizeof(Entry) + encoded.size() + kAllocatorsOverhead;
}

void ChannelLog::Append(std::uint64_t sequence, std::string encoded) {
  const std::size_t bytes = BytesOf(encoded);
  end_->memory.Force(end_->memory.bytes() + bytes);
  end_->sequence = sequence;
  end_->arrival = Clock::now();
  end_->encoded = std::move(encoded);
  end_->next = std::make_shared<Entry>(end_->memory, end_->bytes_before + bytes);
  end_ = std::shared_ptr(end_->next);
  if (!std::exchange(has_waiter_, false)) return;
  for (Wakeup* subscriber : subscribers_) subscriber->Notify();
}

}  // namespace pgkeel
