#include "server/exchange/plan_watch.h"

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
constexpr std::size_t kMaxBarred = 10000;

std::size_t HashOf(const std::string& sql) { return std::hash<std::string>{}(sql); }

}  // namespace

void PlanWatch::Flight::Add(const std::string& sql, int earlier_runs) {
  ++statements_;
  if (earlier_runs >= kRunsWithFreshPlans) suspects_.insert(HashOf(sql));
}

void PlanWatch::Judge(const Flight& flight, Duration taken, std::optional<Duration> busy,
                      bool blocked) {
  round_trip_ = std::min(round_trip_, taken);
  const Duration lost =
      busy.value_or(taken - round_trip_) - flight.statements_ * kAllowancePerStatement;
  if (lost < kSlowFlight && !blocked) return;
  if (runs_left_.size() >= kMaxBarred) runs_left_.clear();
  const double excess = std::chrono::duration<double>(std::max(lost, kSlowFlight)) / kSlowFlight;
  for (const std::size_t suspect : flight.suspects_)
    runs_left_[suspect] = static_cast<std::int64_t>(kShortestBar * excess * excess);
}

bool PlanWatch::Bars(const std::string& sql) const {
  return !runs_left_.empty() && runs_left_.contains(HashOf(sql));
}

void PlanWatch::CountUnpreparedRun(const std::string& sql) {
  const auto found = runs_left_.empty() ? runs_left_.end() : runs_left_.find(HashOf(sql));
  if (found != runs_left_.end() && --found->second <= 0) runs_left_.erase(found);
}

}  // namespace pgkeel
