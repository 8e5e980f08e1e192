#include "client/command/operate/config_view.h"

#include <algorithm>
#include <map>
#include <tuple>

#include "absl/strings/str_join.h"
#include "client/command/format/listing.h"

namespace pgkeel::command {
namespace {

// A setting, with the replicas that have it so.
struct SettingRow {
  v1::SettingReport setting;
  std::vector<std::string> replicas;
  bool differs = false;  // some replica has another value, or lacks the setting
};

bool SameSetting(const v1::SettingReport& a, const v1::SettingReport& b) {
  return std::tie(a.value(), a.source()) == std::tie(b.value(), b.source()) &&
         a.needs_restart() == b.needs_restart();
}

// In the servers' order, with the rows of one setting together.
std::vector<SettingRow> MergeSettings(const ConfigAnswers& answers) {
  std::vector<std::string> names;
  std::map<std::string, std::vector<SettingRow>> by_name;
  std::map<std::string, std::map<std::string, std::size_t>> holders;  // by name and value
  for (const auto& [replica, response] : answers) {
    if (!response.ok()) continue;
    for (const v1::SettingReport& setting : response->settings()) {
      std::vector<SettingRow>& rows = by_name[setting.name()];
      if (rows.empty()) names.push_back(setting.name());
      const auto same = std::ranges::find_if(
          rows, [&](const SettingRow& row) { return SameSetting(row.setting, setting); });
      SettingRow& row =
          same != rows.end() ? *same : rows.emplace_back(SettingRow{.setting = setting});
      row.replicas.push_back(replica);
      ++holders[setting.name()][setting.value()];
    }
  }
  const std::size_t all = Answerers(answers).size();
  std::vector<SettingRow> merged;
  for (const std::string& name : names) {
    for (SettingRow& row : by_name[name]) {
      row.differs = holders[name][row.setting.value()] < all;
      merged.push_back(row);
    }
  }
  return merged;
}

std::string SettingNote(const SettingRow& row) {
  if (!row.setting.needs_restart()) return row.differs ? "DIFFERS" : "";
  return row.differs ? "DIFFERS, NEEDS RESTART" : "NEEDS RESTART";
}

}  // namespace

v1::Result ConfigRecords(const ConfigAnswers& answers) {
  std::vector<SettingRow> rows;
  for (const SettingRow& shared : MergeSettings(answers)) {
    for (const std::string& replica : shared.replicas)
      rows.push_back({shared.setting, {replica}, shared.differs});
  }
  using Row = const SettingRow&;
  const std::vector<ListingColumn<SettingRow>> columns = {
      {"replica", [](Row row) { return ToValue(row.replicas.front()); }},
      {"name", [](Row row) { return ToValue(row.setting.name()); }},
      {"value", [](Row row) { return ToValue(row.setting.value()); }},
      {"source", [](Row row) { return ToValue(row.setting.source()); }},
      {"needs_restart", [](Row row) { return ToValue(row.setting.needs_restart()); }},
      {"differs", [](Row row) { return ToValue(row.differs); }},
  };
  return MakeListing(columns, rows);
}

v1::Result ConfigTable(const ConfigAnswers& answers) {
  const std::vector<SettingRow> rows = MergeSettings(answers);
  const std::size_t all = Answerers(answers).size();
  using Row = const SettingRow&;
  // The value comes last, since one long URL would push anything after it off the screen.
  std::vector<ListingColumn<SettingRow>> columns = {
      {"name", [](Row row) { return ToValue(row.setting.name()); }},
      {"note", [](Row row) { return ToValue(SettingNote(row)); }},
      {"only on",
       [=](Row row) {
         return ToValue(row.replicas.size() == all ? "" : absl::StrJoin(row.replicas, ", "));
       }},
      {"source", [](Row row) { return ToValue(row.setting.source()); }},
      {"value", [](Row row) { return ToValue(row.setting.value()); }},
  };
  DropBlankColumns(columns, rows);
  return MakeListing(columns, rows);
}

std::vector<std::string> ConfigRemarks(const ConfigAnswers& answers) {
  std::vector<std::string> differing;
  std::vector<std::string> remarks;
  for (const SettingRow& row : MergeSettings(answers)) {
    const std::string& name = row.setting.name();
    if (row.differs && std::ranges::count(differing, name) == 0) differing.push_back(name);
    if (row.setting.needs_restart())
      remarks.push_back(name + " needs a restart on " + absl::StrJoin(row.replicas, ", "));
  }
  if (!differing.empty())
    remarks.push_back("the replicas differ in " + absl::StrJoin(differing, ", "));
  return remarks;
}

}  // namespace pgkeel::command
