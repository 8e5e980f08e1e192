#include "server/config/env_file.h"

#include <algorithm>

#include "absl/status/statusor.h"
#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"

namespace pgkeel {
namespace {

constexpr std::string_view kBlanks = " \t";

bool IsBlank(char c) { return kBlanks.find(c) != std::string_view::npos; }

std::string_view Trimmed(std::string_view text) {
  text.remove_prefix(std::min(text.find_first_not_of(kBlanks), text.size()));
  return text.substr(0, text.find_last_not_of(kBlanks) + 1);
}

bool IsEmptyOrComment(std::string_view text) {
  text = Trimmed(text);
  return text.empty() || text.front() == '#';
}

bool IsName(std::string_view name) {
  return !name.empty() && std::ranges::all_of(name, [](char c) {
    return absl::ascii_isalnum(c) || c == '_' || c == '.' || c == '-';
  });
}

std::string_view TakeLine(std::string_view& text) {
  const std::string_view line = text.substr(0, text.find_first_of("\r\n"));
  text.remove_prefix(line.size());
  text.remove_prefix(text.starts_with("\r\n") ? 2 : std::min<std::size_t>(text.size(), 1));
  return line;
}

// As in a shell, a backslash is special only inside double quotes, and only before " \ $ or `.
absl::StatusOr<std::string> Unquoted(std::string_view text) {
  const char quote = text.front();
  std::string value;
  for (std::size_t i = 1; i < text.size(); ++i) {
    if (text[i] == quote) {
      if (IsEmptyOrComment(text.substr(i + 1))) return value;
      return absl::InvalidArgumentError("has text after the closing quote; quote the whole value");
    }
    if (quote == '"' && text[i] == '\\' && text.find_first_of("\"\\$`", i + 1) == i + 1) ++i;
    value += text[i];
  }
  return absl::InvalidArgumentError("has no closing quote; close it on the same line");
}

absl::StatusOr<std::string> ParseValue(std::string_view text) {
  const std::string_view value = Trimmed(text);
  if (value.starts_with('"') || value.starts_with('\'')) return Unquoted(value);
  if (value.starts_with("\u201C") || value.starts_with("\u2018")) {
    return absl::InvalidArgumentError("has typographic quotes; use plain ones");
  }
  // A '#' inside a word, as in a password, starts no comment.
  std::size_t end = 0;
  while (end < text.size() && (text[end] != '#' || end == 0 || !IsBlank(text[end - 1]))) ++end;
  return std::string(Trimmed(text.substr(0, end)));
}

void FindBuriedNames(std::string_view value, int line, std::vector<BuriedName>& buried) {
  std::string word;
  for (const char c : value) {
    if (c == '=' && !word.empty()) buried.push_back({.line = line, .name = word});
    if (absl::ascii_isalnum(c) || c == '_') {
      word += c;
    } else {
      word.clear();
    }
  }
}

absl::Status ParseLine(std::string_view line, int number, EnvFile& file) {
  if (IsEmptyOrComment(line)) return absl::OkStatus();
  const std::size_t equals = line.find('=');
  std::string_view name = Trimmed(line.substr(0, equals));
  if (name.starts_with("export ") || name.starts_with("export\t")) {
    name = Trimmed(name.substr(name.find_first_of(kBlanks)));
  }
  if (equals == std::string_view::npos || !IsName(name)) {
    return absl::InvalidArgumentError("is not NAME=value; correct it, or start it with #");
  }
  const absl::StatusOr<std::string> value = ParseValue(line.substr(equals + 1));
  if (!value.ok()) return value.status();
  file.variables[std::string(name)] = *value;
  FindBuriedNames(*value, number, file.buried);
  return absl::OkStatus();
}

}  // namespace

EnvFile ParseEnvFile(std::string_view text) {
  EnvFile file;
  for (int number = 1; !text.empty(); ++number) {
    const absl::Status status = ParseLine(TakeLine(text), number, file);
    if (!status.ok()) file.problems.push_back(absl::StrCat("line ", number, " ", status.message()));
  }
  return file;
}

}  // namespace pgkeel
