#include "client/command/operate/statement_totals.h"

#include <algorithm>
#include <string_view>
#include <utility>

#include "client/command/format/listing.h"

namespace pgkeel::command {
namespace {

using TotalsByFingerprint = std::map<std::string, StatementTotal>;

void AddTotals(const std::string& replica, const StatementSample& sample,
               TotalsByFingerprint& totals) {
  for (const v1::StatementReport& report : sample.listed.statements()) {
    StatementTotal& total = totals[report.fingerprint()];
    total.fingerprint = report.fingerprint();
    if (total.sql.empty()) total.sql = report.sql();
    total.replicas.push_back(replica);
    total.count += report.count();
    total.failures += report.failures();
    total.rows += report.rows();
    total.total_seconds += Seconds(report.total_time());
    total.max_seconds = std::max(total.max_seconds, Seconds(report.max_time()));
  }
}

// Totals only fall when they have started again: the shape was forgotten, or the replica restarted.
bool StartedAgain(const v1::StatementReport& now, const v1::StatementReport& before) {
  return now.count() < before.count() || now.failures() < before.failures() ||
         now.rows() < before.rows() || Seconds(now.total_time()) < Seconds(before.total_time());
}

void AddRates(const StatementSample& now, const StatementSample& before,
              TotalsByFingerprint& totals) {
  const double elapsed = std::chrono::duration<double>(now.taken - before.taken).count();
  if (elapsed <= 0) return;
  std::map<std::string_view, const v1::StatementReport*> earlier;
  for (const v1::StatementReport& report : before.listed.statements())
    earlier[report.fingerprint()] = &report;
  for (const v1::StatementReport& report : now.listed.statements()) {
    const auto found = earlier.find(report.fingerprint());
    if (found == earlier.end() && before.listed.omitted() > 0) continue;  // it may not be new
    const v1::StatementReport& start =
        found == earlier.end() || StartedAgain(report, *found->second)
            ? v1::StatementReport::default_instance()
            : *found->second;
    std::optional<StatementRates>& sum = totals[report.fingerprint()].rates;
    StatementRates rates = sum.value_or(StatementRates());
    rates.count += static_cast<double>(report.count() - start.count()) / elapsed;
    rates.failures += static_cast<double>(report.failures() - start.failures()) / elapsed;
    rates.rows += static_cast<double>(report.rows() - start.rows()) / elapsed;
    rates.seconds += (Seconds(report.total_time()) - Seconds(start.total_time())) / elapsed;
    sum = rates;
  }
}

}  // namespace

std::vector<StatementTotal> MergeStatements(const StatementSamples& now,
                                            const StatementSamples& before) {
  TotalsByFingerprint totals;
  for (const auto& [replica, sample] : now) {
    AddTotals(replica, sample, totals);
    if (const auto earlier = before.find(replica); earlier != before.end())
      AddRates(sample, earlier->second, totals);
  }
  std::vector<StatementTotal> merged;
  merged.reserve(totals.size());
  for (auto& [fingerprint, total] : totals) merged.push_back(std::move(total));
  std::ranges::stable_sort(merged, std::greater(), [](const StatementTotal& total) {
    return std::pair(total.rates.value_or(StatementRates()).seconds, total.total_seconds);
  });
  return merged;
}

}  // namespace pgkeel::command
