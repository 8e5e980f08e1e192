#include "server/typing/typing_cache.h"

#include <utility>

namespace pgkeel {
namespace {

constexpr std::size_t kMaxTypingBytes = std::size_t{4} << 20;
constexpr std::size_t kBytesPerEntry = 400;
constexpr std::size_t kBytesPerParameter = 32;

}  // namespace

std::shared_ptr<Inference> TypingCache::Find(const std::string& key) const {
  const auto found = known_.find(key);
  return found == known_.end() ? nullptr : found->second;
}

void TypingCache::Store(const std::string& key, std::shared_ptr<Inference> inference) {
  if (key.size() > kMaxTypingBytes / 4) return;
  MakeRoom(key.size() + inference->placeholders.size() * kBytesPerParameter);
  known_[key] = std::move(inference);
}

void TypingCache::Choose(Inference& inference, const OwnTypes& offered, const Typing& typing) {
  MakeRoom(offered.size() * kBytesPerParameter);
  inference.chosen[offered] = typing;
}

// Starting afresh costs the statements in use one question each, and needs no bookkeeping on a hit.
void TypingCache::MakeRoom(std::size_t bytes) {
  if (bytes_ > kMaxTypingBytes) Clear();
  bytes_ += bytes + kBytesPerEntry;
}

void TypingCache::Clear() {
  known_.clear();
  bytes_ = 0;
}

}  // namespace pgkeel
