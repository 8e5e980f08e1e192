#include "server/exchange/cached_plan_watch.h"

#include <algorithm>

namespace pgkeel {
namespace {

constexpr int kRunsWithFreshPlans = 5;  // PostgreSQL's number
constexpr Duration kSlowFlight = 10ms;
constexpr Duration kAllowancePerStatement = 200us;
// A busy machine also makes slow runs, so the bar ends. A run that is just slow enough bars this
// many, whose planning costs about as much as was lost. Such runs are mostly the machine's doing
// and far slower ones are not, so the bar grows with the square of the loss.
constexpr double kShortestBar = 200;
// Less than it takes to plan a select by primary key.
constexpr Duration kSavedPerRun = 25us;
constexpr Duration kMostSaved = 500ms;
constexpr std::size_t kMaxAccounts = 10000;

std::size_t HashOf(const std::string& sql) { return std::hash<std::string>{}(sql); }

}  // namespace

void CachedPlanWatch::Flight::Add(const std::string& sql, int earlier_runs) {
  ++statements_;
  if (earlier_runs >= kRunsWithFreshPlans) ++suspects_[HashOf(sql)];
}

void CachedPlanWatch::Judge(const Flight& flight, const Landing& landing) {
  round_trip_ = std::min(round_trip_, landing.taken);
  const Duration lost = landing.busy.value_or(landing.taken - round_trip_) -
                        flight.statements_ * kAllowancePerStatement;
  if (accounts_.size() >= kMaxAccounts) MakeRoom();
  for (const auto& [suspect, runs] : flight.suspects_) {
    Account& account = accounts_[suspect];
    if (lost < kSlowFlight && !landing.blocked) {
      account.saved = std::min(account.saved + runs * kSavedPerRun, kMostSaved);
      continue;
    }
    // One stall holds up the flights of every connection, and is charged once.
    const TimePoint began = std::max(landing.at - lost, account.charged_until);
    account.charged_until = landing.at;
    account.saved -= landing.at - began;
    if (account.saved > 0s && !landing.blocked) continue;
    const double excess = std::chrono::duration<double>(std::max(lost, kSlowFlight)) / kSlowFlight;
    account = {.barred_runs = static_cast<std::int64_t>(kShortestBar * excess * excess)};
  }
}

// Savings are forgotten first, which only makes the judgement stricter.
void CachedPlanWatch::MakeRoom() {
  std::erase_if(accounts_, [](const auto& entry) { return entry.second.barred_runs == 0; });
  if (accounts_.size() > kMaxAccounts / 2) accounts_.clear();
}

bool CachedPlanWatch::Bars(const std::string& sql) const {
  const auto found = accounts_.find(HashOf(sql));
  return found != accounts_.end() && found->second.barred_runs > 0;
}

void CachedPlanWatch::CountUnpreparedRun(const std::string& sql) {
  const auto found = accounts_.find(HashOf(sql));
  if (found != accounts_.end() && found->second.barred_runs > 0) --found->second.barred_runs;
}

}  // namespace pgkeel
