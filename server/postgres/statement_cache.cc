#include "server/postgres/statement_cache.h"

#include <fmt/core.h>

#include <algorithm>
#include <random>
#include <utility>

#include "absl/hash/hash.h"

namespace pgkeel {

std::size_t StatementCache::Hash::operator()(std::string_view text) const {
  return absl::HashOf(text);
}

StatementCache::StatementCache(int capacity, Duration lifetime)
    : capacity_(capacity), lifetime_(lifetime) {
  std::random_device random;
  prefix_ = fmt::format("pgkeel_{:08x}{:08x}_", random(), random());
}

std::optional<StatementCache::Entry> StatementCache::Find(CacheRequest request,
                                                          const Parameters& parameters,
                                                          TimePoint now) {
  if (const auto found = kept_.find(request.key); found != kept_.end()) {
    Kept& kept = found->second;
    const bool is_old = kept.number <= before_call_;
    if (!is_old || Reusable(kept.number, request, parameters)) {
      return Entry{
          .number = kept.number, .is_new = false, .is_old = is_old, .earlier_runs = kept.runs++};
    }
    request.this_call_only = true;
  }
  const std::optional<std::uint64_t> number = Add(request, now);
  if (!number) return std::nullopt;
  kept_.at(request.key).runs = 1;
  return Entry{.number = *number, .is_new = true, .is_old = false, .earlier_runs = 0};
}

bool StatementCache::Admits(std::string_view bare, std::string_view sql) {
  const Hash hash;
  if (std::cmp_less(commented_.size(), capacity_)) commented_.emplace(hash(bare), hash(sql));
  const auto found = commented_.find(hash(bare));
  return found != commented_.end() && found->second == hash(sql);
}

const char* StatementCache::OwnName(std::string_view sql) const {
  const auto found = kept_.find(sql);
  return found == kept_.end() ? nullptr : found->second.name.c_str();
}

std::optional<std::uint64_t> StatementCache::Add(const CacheRequest& request, TimePoint now) {
  // Preparing it for this call alone pays only if the call uses it again.
  if (capacity_ == 0 || (request.this_call_only && !request.repeats)) return std::nullopt;
  if (!request.own && callers_statements_ >= capacity_) {
    if (request.repeats) expires_ = now;  // so that the next batch finds room
    return std::nullopt;
  }
  if (!request.own) ++callers_statements_;
  expires_ = std::min(expires_, now + lifetime_);
  ++issued_;
  kept_.insert_or_assign(request.key, Kept{.number = issued_, .name = NameOf(issued_)});
  return issued_;
}

bool StatementCache::Reusable(std::uint64_t number, const CacheRequest& request,
                              const Parameters& parameters) const {
  if (request.this_call_only) return false;
  if (request.own || request.types_named || parameters.count() == 0) return true;
  const auto types = types_.find(number);
  return types != types_.end() && parameters.UnalteredBy(types->second.parameters);
}

void StatementCache::Described(std::uint64_t number, TypeOids parameters, TypeOids columns) {
  types_[number] = {.parameters = std::move(parameters), .columns = std::move(columns)};
}

std::optional<std::pair<const char*, const TypeOids*>> StatementCache::FindDescribed(
    std::string_view key) const {
  const auto kept = kept_.find(key);
  const auto types = kept == kept_.end() ? types_.end() : types_.find(kept->second.number);
  if (types == types_.end()) return std::nullopt;
  return std::pair(kept->second.name.c_str(), &types->second.columns);
}

void StatementCache::FlightEnded() {
  if (prepared_ == issued_) return;
  std::erase_if(kept_, [this](const auto& entry) { return entry.second.number > prepared_; });
  prepared_ = issued_;
}

void StatementCache::Clear() {
  kept_.clear();
  types_.clear();
  commented_.clear();
  callers_statements_ = 0;
  expires_ = kNever;
}

}  // namespace pgkeel
