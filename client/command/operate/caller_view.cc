#include "client/command/operate/caller_view.h"

#include <fmt/core.h>

#include <algorithm>
#include <cstdint>
#include <functional>
#include <map>
#include <utility>

#include "absl/strings/str_join.h"
#include "client/command/format/cell_text.h"
#include "client/command/format/listing.h"
#include "client/command/format/report.h"
#include "pgkeel/failure.h"

namespace pgkeel::command {
namespace {

enum class CallerReader : std::uint8_t { kPerson, kProgram };

struct MergedCaller {
  std::string name;
  std::map<std::string, v1::CallerReport> reports;  // by replica; never empty
  // Their files do not list it, and it has not called them, so their terms for it are not known.
  std::vector<std::string> other_replicas;
};

using CallerTerm = ListingColumn<v1::CallerReport>;

std::vector<MergedCaller> MergeCallers(const CallerAnswers& answers) {
  std::map<std::string, MergedCaller> by_name;
  for (const auto& [replica, response] : answers) {
    if (!response.ok()) continue;
    for (const v1::CallerReport& report : response->callers())
      by_name[report.name()].reports[replica] = report;
  }
  const std::vector<std::string> replicas = Answerers(answers);
  std::vector<MergedCaller> callers;
  for (auto& [name, caller] : by_name) {
    caller.name = name;
    for (const std::string& replica : replicas) {
      if (!caller.reports.contains(replica)) caller.other_replicas.push_back(replica);
    }
    callers.push_back(std::move(caller));
  }
  return callers;
}

// A person sees a blank for a term that has its usual value.
std::vector<CallerTerm> CallerTerms(CallerReader reader) {
  const bool person = reader == CallerReader::kPerson;
  const v1::Value none = person ? ToValue("") : Null();
  const auto text = [none](const std::string& value) {
    return value.empty() ? none : ToValue(value);
  };
  const auto time = [=](bool set, const google::protobuf::Duration& duration) {
    if (!set) return v1::Value(none);
    return person ? ToValue(ShownDuration(duration)) : Decimal(Seconds(duration), 6);
  };
  const TypeOid time_type = person ? TypeOid::kText : TypeOid::kNumeric;
  using Row = const v1::CallerReport&;
  return {
      {"listed", [](Row row) { return ToValue(row.listed()); }},
      {"login", [=](Row row) { return text(row.login()); }},
      {person ? "reserved" : "reserved_connections",
       [=](Row row) {
         return person && row.reserved_connections() == 0 ? none
                                                          : ToValue(row.reserved_connections());
       }},
      {person ? "max" : "max_connections",
       [=](Row row) { return row.max_connections() == 0 ? none : ToValue(row.max_connections()); }},
      {"weight", [](Row row) { return ToValue(row.weight()); }},
      {person ? "max_timeout" : "max_timeout_seconds",
       [=](Row row) { return time(row.has_max_timeout(), row.max_timeout()); }, time_type},
      {person ? "idle_timeout" : "transaction_idle_timeout_seconds",
       [=](Row row) {
         return time(row.has_transaction_idle_timeout(), row.transaction_idle_timeout());
       },
       time_type},
      {"settings",
       [=](Row row) {
         std::vector<std::string> names(row.settings().begin(), row.settings().end());
         std::ranges::sort(names);
         return text(absl::StrJoin(names, ", "));
       }},
      {"pinning",
       [=](Row row) {
         return row.pinning() == v1::PINNING_UNSPECIFIED ? none : ToValue(Name(row.pinning()));
       }},
      {person ? "stateless" : "stateless_functions",
       [=](Row row) {
         return person && !row.stateless_functions() ? none : ToValue(row.stateless_functions());
       }},
  };
}

// The replicas that have each value of the term.
std::map<std::string, std::vector<std::string>> ValuesOfTerm(const CallerTerm& term,
                                                             const MergedCaller& caller) {
  std::map<std::string, std::vector<std::string>> values;
  const auto add = [&](const std::string& replica, const v1::CallerReport& report) {
    values[CellText(term.cell(report), CellType::kOther)].push_back(replica);
  };
  for (const auto& [replica, report] : caller.reports) add(replica, report);
  if (term.name == "listed") {
    for (const std::string& replica : caller.other_replicas) add(replica, v1::CallerReport());
  }
  return values;
}

template <typename Figure>
auto SumOverReplicas(const MergedCaller& caller, const Figure& figure) {
  decltype(std::invoke(figure, v1::CallerReport())) sum = 0;
  for (const auto& [replica, report] : caller.reports) sum += std::invoke(figure, report);
  return sum;
}

std::vector<ListingColumn<MergedCaller>> CallerColumns(CallerReader reader) {
  const bool person = reader == CallerReader::kPerson;
  using Row = const MergedCaller&;
  std::vector<ListingColumn<MergedCaller>> columns = {
      {"caller",
       [=](Row row) { return ToValue(person && row.name.empty() ? "(unnamed)" : row.name); }}};
  const std::vector<CallerTerm> terms = CallerTerms(reader);
  for (const CallerTerm& term : terms) {
    const auto agreed = [=](Row row) {
      if (ValuesOfTerm(term, row).size() == 1) return term.cell(row.reports.begin()->second);
      return person ? ToValue("DIFFERS") : Null();
    };
    columns.push_back({term.name, agreed, term.type});
  }
  const auto add_sum = [&](const std::string& name, auto figure) {
    columns.push_back({name, [=](Row row) {
                         return ToValue(static_cast<std::int64_t>(SumOverReplicas(row, figure)));
                       }});
  };
  add_sum("connections", &v1::CallerReport::connections);
  add_sum("waiting", &v1::CallerReport::waiting);
  add_sum("refusals", &v1::CallerReport::refusals);
  add_sum("calls", &v1::CallerReport::calls);
  const auto held = [](const v1::CallerReport& report) { return Seconds(report.held_time()); };
  columns.push_back({person ? "held s" : "held_seconds",
                     [=](Row row) { return Decimal(SumOverReplicas(row, held), person ? 1 : 6); },
                     TypeOid::kNumeric});
  if (person) return columns;
  const auto differing = [=](Row row) {
    std::vector<std::string> names;
    for (const CallerTerm& term : terms) {
      if (ValuesOfTerm(term, row).size() > 1) names.push_back(term.name);
    }
    return names.empty() ? Null() : ToValue(absl::StrJoin(names, ", "));
  };
  columns.push_back({"differs", differing});
  return columns;
}

}  // namespace

v1::Result CallerRecords(const CallerAnswers& answers) {
  return MakeListing(CallerColumns(CallerReader::kProgram), MergeCallers(answers));
}

v1::Result CallerTable(const CallerAnswers& answers) {
  const std::vector<MergedCaller> callers = MergeCallers(answers);
  std::vector<ListingColumn<MergedCaller>> columns = CallerColumns(CallerReader::kPerson);
  DropBlankColumns(columns, callers);
  return MakeListing(columns, callers);
}

std::vector<std::string> CallerRemarks(const CallerAnswers& answers) {
  const std::vector<CallerTerm> terms = CallerTerms(CallerReader::kPerson);
  std::vector<std::string> remarks;
  for (const MergedCaller& caller : MergeCallers(answers)) {
    for (const CallerTerm& term : terms) {
      std::vector<std::string> sides;
      for (const auto& [value, replicas] : ValuesOfTerm(term, caller)) {
        sides.push_back(fmt::format("{} on {}", value.empty() ? "not set" : value,
                                    absl::StrJoin(replicas, ", ")));
      }
      if (sides.size() == 1) continue;
      remarks.push_back(fmt::format("the replicas disagree on \"{}\": {} is {}", caller.name,
                                    term.name, absl::StrJoin(sides, "; ")));
    }
  }
  return remarks;
}

}  // namespace pgkeel::command
