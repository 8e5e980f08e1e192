#include "server/postgres/statement_cache.h"

#include <algorithm>
#include <utility>

namespace pgkeel {
namespace {

constexpr std::size_t kMaxDelimiterEntries = 100;

}  // namespace

std::optional<StatementCache::Entry> StatementCache::Find(std::string key, bool own,
                                                          TimePoint now) {
  if (const auto found = numbers_.find(key); found != numbers_.end()) {
    return Entry{.number = found->second, .is_new = false, .is_old = found->second <= prepared_};
  }
  if (capacity_ == 0 || (!own && callers_statements_ >= capacity_)) return std::nullopt;
  if (!own) ++callers_statements_;
  expires_ = std::min(expires_, now + lifetime_);
  numbers_.emplace(std::move(key), ++issued_);
  return Entry{.number = issued_, .is_new = true, .is_old = false};
}

void StatementCache::FlightEnded() {
  if (prepared_ == issued_) return;
  std::erase_if(numbers_, [this](const auto& entry) { return entry.second > prepared_; });
  prepared_ = issued_;
}

void StatementCache::Clear() {
  numbers_.clear();
  callers_statements_ = 0;
  expires_ = kNever;
}

const std::string* StatementCache::FindDelimiters(const std::string& key) const {
  const auto found = delimiters_.find(key);
  return found == delimiters_.end() ? nullptr : &found->second;
}

void StatementCache::SaveDelimiters(std::string key, std::string delimiters) {
  if (delimiters_.size() >= kMaxDelimiterEntries) delimiters_.clear();
  delimiters_[std::move(key)] = std::move(delimiters);
}

}  // namespace pgkeel
