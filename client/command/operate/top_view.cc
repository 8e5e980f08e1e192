#include "client/command/operate/top_view.h"

#include <fmt/core.h>

#include <algorithm>

#include "absl/strings/str_join.h"
#include "client/command/format/listing.h"
#include "client/command/format/report.h"
#include "client/command/operate/live_screen.h"
#include "client/command/operate/status_view.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

constexpr std::size_t kDefaultStatements = 20;
// On a narrower screen, all of the columns would leave none for the SQL.
constexpr std::size_t kWideScreen = 120;

using TotalRow = const StatementTotal&;
using TotalColumn = ListingColumn<StatementTotal>;

template <typename Item>
std::vector<Item> FirstItems(const std::vector<Item>& items, std::size_t count) {
  return {items.begin(),
          items.begin() + static_cast<std::ptrdiff_t>(std::min(count, items.size()))};
}

TotalColumn CountColumn(const std::string& name, std::uint64_t StatementTotal::* count) {
  return {name, [=](TotalRow row) { return ToValue(std::to_string(row.*count)); },
          TypeOid::kNumeric};
}

TotalColumn TimeColumn(const std::string& name, double StatementTotal::* seconds, double scale,
                       int places) {
  return {name, [=](TotalRow row) { return Decimal(row.*seconds * scale, places); },
          TypeOid::kNumeric};
}

TotalColumn RateColumn(const std::string& name, double StatementRates::* rate, int places,
                       const v1::Value& unknown) {
  return {name,
          [=](TotalRow row) {
            return row.rates.has_value() ? Decimal(*row.rates.*rate, places) : unknown;
          },
          TypeOid::kNumeric};
}

v1::Result StatementRecords(const std::vector<StatementTotal>& totals) {
  return MakeListing<StatementTotal>(
      {{"fingerprint", [](TotalRow row) { return ToValue(row.fingerprint); }},
       {"sql", [](TotalRow row) { return ToValue(row.sql); }},
       {"replicas", [](TotalRow row) { return ToValue(row.replicas); }},
       CountColumn("count", &StatementTotal::count),
       CountColumn("failures", &StatementTotal::failures),
       CountColumn("rows", &StatementTotal::rows),
       TimeColumn("total_seconds", &StatementTotal::total_seconds, 1, 6),
       TimeColumn("max_seconds", &StatementTotal::max_seconds, 1, 6),
       RateColumn("count_per_second", &StatementRates::count, 3, Null()),
       RateColumn("failures_per_second", &StatementRates::failures, 3, Null()),
       RateColumn("rows_per_second", &StatementRates::rows, 3, Null()),
       RateColumn("busy", &StatementRates::seconds, 6, Null())},
      totals);
}

v1::Result StatementTable(const std::vector<StatementTotal>& totals, std::size_t replicas,
                          bool wide) {
  std::vector<TotalColumn> columns;
  if (std::ranges::any_of(totals, [](TotalRow row) { return row.rates.has_value(); })) {
    columns.push_back(RateColumn("busy", &StatementRates::seconds, 2, ToValue("")));
    columns.push_back(RateColumn("count/s", &StatementRates::count, 1, ToValue("")));
    if (wide) columns.push_back(RateColumn("failed/s", &StatementRates::failures, 1, ToValue("")));
  }
  columns.push_back(TimeColumn("total s", &StatementTotal::total_seconds, 1, 3));
  columns.push_back(CountColumn("count", &StatementTotal::count));
  columns.push_back(CountColumn("failed", &StatementTotal::failures));
  if (wide) {
    const auto mean = [](TotalRow row) {
      return Decimal(1000 * row.total_seconds / std::max(1.0, static_cast<double>(row.count)), 2);
    };
    columns.push_back(CountColumn("rows", &StatementTotal::rows));
    columns.push_back({"mean ms", mean, TypeOid::kNumeric});
    columns.push_back(TimeColumn("max ms", &StatementTotal::max_seconds, 1000, 2));
  }
  if (replicas > 1) {
    const auto where = [=](TotalRow row) {
      if (row.replicas.size() == replicas) return ToValue("all");
      return ToValue(wide && row.replicas.size() == 1
                         ? row.replicas.front()
                         : fmt::format("{} of {}", row.replicas.size(), replicas));
    };
    columns.push_back({"on", where});
  }
  columns.push_back({"sql", [](TotalRow row) { return ToValue(row.sql); }});
  return MakeListing(columns, totals);
}

std::string ActivityLine(const ReplicaActivity& activity) {
  const v1::HealthResponse& health = activity.health;
  const v1::ListStatementsResponse& listed = activity.statements.listed;
  std::string line =
      health.paused() ? "PAUSED for at most " + ShownDuration(health.pause_ends_in()) + ", " : "";
  line += fmt::format("{}, {} of {} connections active, {} waiting", Name(health.state()),
                      health.pool().active_connections(), health.pool().max_connections(),
                      health.pool().waiting_requests());
  if (listed.forgotten() > 0) line += ", " + Counted(listed.forgotten(), "shape") + " forgotten";
  if (listed.omitted() > 0) line += ", " + Counted(listed.omitted(), "shape") + " left out";
  if (activity.calls.omitted() > 0)
    line += ", " + Counted(activity.calls.omitted(), "call") + " left out";
  return line;
}

std::string ActivityJson(const ReplicaActivity& activity) {
  const v1::ListStatementsResponse& listed = activity.statements.listed;
  return fmt::format(
      R"("state":"{}",{},"forgotten_statements":{},"omitted_statements":{},"omitted_calls":{})",
      Name(activity.health.state()), PauseJson(activity.health), listed.forgotten(),
      listed.omitted(), activity.calls.omitted());
}

std::string SectionHeading(std::string_view title, std::size_t shown, std::size_t all) {
  if (all == 0) return fmt::format("\n{}: none\n", title);
  return shown < all ? fmt::format("\n{}: the first {} of {}\n", title, shown, all)
                     : fmt::format("\n{}: {}\n", title, all);
}

std::string TopSections(const TopSample& sample, std::size_t statements, std::size_t calls,
                        bool wide) {
  std::string text;
  for (const auto& [replica, activity] : sample.replicas) {
    text += Printable(replica + ": " +
                      (activity.ok() ? ActivityLine(*activity)
                                     : "NO ANSWER: " + activity.failure().message())) +
            "\n";
  }
  return text + SectionHeading("Statements", statements, sample.statements.size()) +
         ListingTable(StatementTable(FirstItems(sample.statements, statements),
                                     sample.replicas.size(), wide)) +
         SectionHeading("Calls", calls, sample.calls.size()) +
         ListingTable(CallTable(FirstItems(sample.calls, calls), CallDetail::kBrief));
}

}  // namespace

std::string TopText(const TopSample& sample, std::size_t max_statements) {
  return SampleTime() + "\n" +
         TopSections(sample, max_statements > 0 ? max_statements : kDefaultStatements,
                     sample.calls.size(), true);
}

std::string TopScreen(const TopSample& sample, std::size_t max_statements, Output::Size room) {
  constexpr std::size_t kHeadingLines = 8;  // for each table a blank line, a title and a header
  const std::size_t lines = room.rows - std::min(room.rows, sample.replicas.size() + kHeadingLines);
  const std::size_t wanted =
      std::min(sample.statements.size(), max_statements > 0 ? max_statements : lines);
  // Each gets half of the lines, and those that the other does not need.
  const std::size_t statements = std::min(wanted, lines - std::min(sample.calls.size(), lines / 2));
  return TopSections(sample, statements, lines - statements, room.columns >= kWideScreen);
}

std::string TopJson(const TopSample& sample, std::size_t max_statements) {
  std::vector<std::string> replicas;
  replicas.reserve(sample.replicas.size());
  for (const auto& [replica, activity] : sample.replicas) {
    replicas.push_back(ReplicaJson(replica, activity.ok()
                                                ? ActivityJson(*activity)
                                                : R"("failure":)" + JsonLine(activity.failure())));
  }
  const std::size_t statements = max_statements > 0 ? max_statements : sample.statements.size();
  return fmt::format(R"({{"time":"{}","replicas":[{}],"statements":{},"calls":{}}})", SampleTime(),
                     absl::StrJoin(replicas, ","),
                     ListingJson(StatementRecords(FirstItems(sample.statements, statements))),
                     ListingJson(CallRecords(sample.calls))) +
         "\n";
}

}  // namespace pgkeel::command
