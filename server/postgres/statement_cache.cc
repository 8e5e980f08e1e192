#include "server/postgres/statement_cache.h"

#include <algorithm>
#include <utility>

namespace pgkeel {
namespace {

constexpr std::size_t kMaxDelimiterEntries = 100;

}  // namespace

std::optional<StatementCache::Entry> StatementCache::Find(CacheRequest request,
                                                          const Parameters& parameters,
                                                          TimePoint now) {
  const auto found = numbers_.find(request.key);
  if (found != numbers_.end()) {
    const bool is_old = found->second <= prepared_;
    if (!is_old || Reusable(found->second, request, parameters)) {
      return Entry{.number = found->second, .is_new = false, .is_old = is_old};
    }
  }
  // Preparing it for this flight alone pays only if the flight uses it again.
  if ((found != numbers_.end() || request.this_flight_only) && !request.repeats)
    return std::nullopt;
  if (capacity_ == 0) return std::nullopt;
  if (!request.own && callers_statements_ >= capacity_) {
    if (request.repeats) expires_ = now;  // so that the next batch finds room
    return std::nullopt;
  }
  if (!request.own) ++callers_statements_;
  expires_ = std::min(expires_, now + lifetime_);
  numbers_.insert_or_assign(std::move(request.key), ++issued_);
  return Entry{.number = issued_, .is_new = true, .is_old = false};
}

bool StatementCache::Reusable(std::uint64_t number, const CacheRequest& request,
                              const Parameters& parameters) const {
  if (request.this_flight_only) return false;
  if (request.own || request.types_named || parameters.count() == 0) return true;
  const auto types = parameter_types_.find(number);
  return types != parameter_types_.end() && parameters.UnalteredBy(types->second);
}

void StatementCache::Described(std::uint64_t number, std::vector<TypeOid> parameter_types) {
  parameter_types_[number] = std::move(parameter_types);
}

void StatementCache::FlightEnded() {
  if (prepared_ == issued_) return;
  std::erase_if(numbers_, [this](const auto& entry) { return entry.second > prepared_; });
  prepared_ = issued_;
}

void StatementCache::Clear() {
  numbers_.clear();
  parameter_types_.clear();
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
