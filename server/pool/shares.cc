#include "server/pool/shares.h"

#include <fmt/core.h>

#include <algorithm>

namespace pgkeel {

Shares::Shares(const Config& config)
    : max_waiters_(config.pool.max_waiters),
      max_long_leases_(std::max(config.pool.max_size - 1, 1)),
      max_caller_leases_(config.access.max_connections_per_caller) {}

void Shares::Add(const Loan& loan, int Use::* what, int count) {
  all_.*what += count;
  if (loan.long_lived) long_lived_.*what += count;
  if (max_caller_leases_ == 0 || loan.origin.caller.empty()) return;
  Use& use = callers_[loan.origin.caller];
  use.*what += count;
  if (use.waiters == 0 && use.leases == 0) callers_.erase(loan.origin.caller);
}

Shares::Use Shares::OfCaller(const Loan& loan) const {
  const auto found = callers_.find(loan.origin.caller);
  return found == callers_.end() ? Use() : found->second;
}

bool Shares::HasRoom(const Loan& loan) const {
  if (loan.long_lived && long_lived_.leases >= max_long_leases_) return false;
  return max_caller_leases_ == 0 || OfCaller(loan).leases < max_caller_leases_;
}

std::string Shares::DescribeLimit(const Loan& loan) const {
  if (loan.long_lived && long_lived_.leases >= max_long_leases_) {
    return fmt::format("Streams and transactions hold all {} connections that they may",
                       max_long_leases_);
  }
  return fmt::format(
      "This caller holds all {} connections that PGKEEL_MAX_CONNECTIONS_PER_CALLER allows",
      max_caller_leases_);
}

bool Shares::QueueOverflows(const Loan& loan) const {
  const int half = std::max(max_waiters_ / 2, 1);
  return all_.waiters > max_waiters_ || long_lived_.waiters > half || OfCaller(loan).waiters > half;
}

int Shares::Servable() const {
  const auto blocked = [](const Use& use, int limit) {
    return std::max(use.waiters + use.leases - limit, 0);
  };
  int by_caller = 0;
  for (const auto& [name, use] : callers_) by_caller += blocked(use, max_caller_leases_);
  return all_.waiters - std::max(by_caller, blocked(long_lived_, max_long_leases_));
}

}  // namespace pgkeel
