#include "server/config/listing.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "server/config/libpq_options.h"
#include "server/config/trace_variables.h"
#include "text/given_value.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

std::string Padded(const std::string& text, std::ptrdiff_t width) {
  const auto starts_character = [](char c) {
    return (static_cast<unsigned char>(c) & 0xC0) != 0x80;
  };
  const std::ptrdiff_t room = width - std::ranges::count_if(text, starts_character);
  return text + std::string(std::max<std::ptrdiff_t>(room, 2), ' ');
}

std::string ListingLine(const std::string& name, const std::string& value,
                        const std::string& source) {
  return absl::StrCat(Padded(name, 41), Padded(value, 20), source, "\n");
}

std::string SourceOf(const Given& given) {
  std::string source = "file " + Printable(given.file);
  if (given.source == Given::Source::kFlag) source = "flag";
  if (given.source == Given::Source::kEnvironment) source = "environment";
  const bool empty = absl::StripAsciiWhitespace(given.text).empty();
  return empty ? absl::StrCat("default (empty in ", source, ")") : source;
}

std::string ValueOf(const Field& field) {
  std::string value = field.show();
  if (value.empty()) return "(not set)";
  if (field.kind == Field::Kind::kFile && !PathExists(value)) return "(hidden: no such file)";
  if (field.kind != Field::Kind::kDatabaseUrl && MayHoldPassword(value)) return "(hidden)";
  return value;
}

}  // namespace

std::vector<ShownSetting> ShowSettings(const std::vector<Setting>& settings,
                                       const GivenValues& values,
                                       const std::set<std::string>& refused) {
  std::vector<ShownSetting> shown;
  for (const Setting& setting : settings) {
    const auto found = values.find(setting.name);
    shown.push_back(
        {setting.name,
         refused.contains(setting.name) ? "(not valid)" : Printable(ValueOf(setting.field)),
         found == values.end() ? "default" : SourceOf(found->second)});
  }
  for (const auto& [name, keyword] : LibpqVariables()) {
    const auto found = values.find(name);
    if (found == values.end() || found->second.text.empty()) continue;
    shown.push_back(
        {name, Printable(ShownOption(keyword, found->second.text)), SourceOf(found->second)});
  }
  for (const auto& [name, given] : values) {
    if (IsTraceVariable(name) && !given.text.empty())
      shown.push_back({name, ShownTraceVariable(name, given.text), SourceOf(given)});
  }
  return shown;
}

std::string ListSettings(const std::vector<ShownSetting>& shown) {
  std::string listing = ListingLine("SETTING", "VALUE", "SOURCE");
  for (const ShownSetting& one : shown) listing += ListingLine(one.name, one.value, one.source);
  return listing;
}

}  // namespace pgkeel
