#include "server/monitor/statement_totals.h"

#include <algorithm>
#include <functional>
#include <span>
#include <utility>

#include "server/policy/proto_time.h"
#include "server/postgres/row_decoder.h"

namespace pgkeel {

void StatementTotals::Add(const ShapePtr& shape, const Run& run) {
  auto found = by_fingerprint_.find(shape->fingerprint);
  if (found == by_fingerprint_.end()) {
    if (by_fingerprint_.size() == kMaxShapes) {
      const std::vector<const Totals*> all = MostTimeFirst();
      for (const Totals* cheap : std::span(all).subspan(kMaxShapes / 2))
        forgotten_ += by_fingerprint_.erase(std::uint64_t{cheap->shape->fingerprint});
    }
    found = by_fingerprint_.emplace(shape->fingerprint, Totals{.shape = shape}).first;
  }
  Totals& totals = found->second;
  ++totals.count;
  totals.failures += run.failed ? 1 : 0;
  totals.rows += run.rows;
  totals.time += run.time;
  totals.longest = std::max(totals.longest, run.time);
}

std::vector<const StatementTotals::Totals*> StatementTotals::MostTimeFirst() const {
  std::vector<const Totals*> all;
  all.reserve(by_fingerprint_.size());
  for (const auto& [fingerprint, totals] : by_fingerprint_) all.push_back(&totals);
  std::ranges::sort(all, std::greater(), &Totals::time);
  return all;
}

v1::ListStatementsResponse StatementTotals::Report(std::size_t limit, std::size_t max_bytes) const {
  v1::ListStatementsResponse response;
  response.set_forgotten(forgotten_);
  response.set_omitted(static_cast<std::uint32_t>(by_fingerprint_.size()));
  std::size_t bytes = response.ByteSizeLong();
  for (const Totals* totals : MostTimeFirst()) {
    v1::StatementReport report;
    report.set_fingerprint(FormatFingerprint(totals->shape->fingerprint));
    report.set_sql(totals->shape->text);
    report.set_count(totals->count);
    report.set_failures(totals->failures);
    report.set_rows(totals->rows);
    SetDuration(totals->time, *report.mutable_total_time());
    SetDuration(totals->longest, *report.mutable_max_time());
    bytes += FieldSize(report.ByteSizeLong());
    if (bytes > max_bytes || (limit != 0 && std::cmp_equal(response.statements_size(), limit)))
      break;
    *response.add_statements() = std::move(report);
    response.set_omitted(response.omitted() - 1);
  }
  return response;
}

}  // namespace pgkeel
