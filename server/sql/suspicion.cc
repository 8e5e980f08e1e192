#include "server/sql/suspicion.h"

#include <algorithm>
#include <optional>
#include <utility>

#include "absl/strings/str_split.h"
#include "server/sql/effects.h"

namespace pgkeel {
namespace {

using Of = Suspicion::Of;

// These of PostgreSQL's own functions run SQL that they are given as text.
bool RunsGivenSql(const std::string& function) {
  return function.starts_with("query_to_xml") || function.starts_with("cursor_to_xml") ||
         function == "ts_stat" || function == "ts_rewrite";
}

// The one setting that a SET changes, unless it changes more or has a syntax of its own.
std::optional<std::string> SettingSetBy(const Words& s) {
  const std::size_t at = s.At(1, {"session"}) && !s.At(2, {"."}) ? 2 : 1;
  if (s.At(at, {"time"}) && s.At(at + 1, {"zone"})) return "timezone";
  if (s.At(at, {"role"}) && !s.At(at + 1, {"."})) return "role";
  std::size_t end = at + 1;
  while (s.At(end, {"."})) end += 2;
  std::string name = SettingAt(s, at);
  if (!s.At(end, {"to", "="}) || name.empty() || name == "session_authorization")
    return std::nullopt;
  return name;
}

Suspicion SuspicionOfSet(const Words& s, const SessionEffects& session) {
  if (session.state == SessionEffects::State::kNone) return {};
  if (session.resets) return {.of = Of::kRemoving};
  std::optional<std::string> name = SettingSetBy(s);
  if (!name) return {.of = Of::kAnything};
  return {.of = Of::kSetting,
          .names = std::make_shared<const std::vector<std::string>>(1, *std::move(name))};
}

// Whether the statement can leave state only through the functions that it calls.
bool IsOfAnInnocentKind(const Words& s, const SessionEffects& session) {
  if (session.control != SessionEffects::Control::kNone) return true;
  if (s.At(0, {"explain"})) return !s.Has({"execute", "create", "declare"}) && !SelectsInto(s);
  if (s.At(0, {"select", "with", "("})) return !SelectsInto(s);
  return s.At(0,
              {"insert", "update", "delete", "merge", "values", "table", "copy", "declare", "fetch",
               "move", "show", "savepoint", "release", "rollback", "lock", "notify", "truncate"});
}

}  // namespace

Suspicion SuspicionOf(const Words& s, const SessionEffects& session) {
  if (s.cut_short() || s.malformed() || s.HasDoubtfulString()) return {.of = Of::kAnything};
  if (s.At(0, {"set"})) return SuspicionOfSet(s, session);
  if (s.At(0, {"reset", "close", "deallocate", "discard", "unlisten"}))
    return {.of = Of::kRemoving};
  if (session.state != SessionEffects::State::kNone || !IsOfAnInnocentKind(s, session))
    return {.of = Of::kAnything};
  std::vector<std::string> functions;
  for (std::size_t i = 0; i < s.tokens().size(); ++i) {
    if (!IsCall(s, i)) continue;
    std::string name = s.NameAt(i);
    // A name that is written with escapes may be any.
    if (RunsGivenSql(name) || s.tokens()[i].text.starts_with("U&") ||
        s.tokens()[i].text.starts_with("u&"))
      return {.of = Of::kAnything};
    if (!name.empty()) functions.push_back(std::move(name));
  }
  if (functions.empty()) return {};
  std::ranges::sort(functions);
  functions.erase(std::ranges::unique(functions).begin(), functions.end());
  return {.names = std::make_shared<const std::vector<std::string>>(std::move(functions))};
}

void InnocentFunctions::Set(const std::string& compiled, const std::string& added) {
  if (source_ == compiled + added) return;
  source_ = compiled + added;
  innocent_.clear();
  added_.clear();
  for (const absl::string_view name : absl::StrSplit(compiled, '\n', absl::SkipEmpty()))
    innocent_[std::string(name)] = true;
  for (const absl::string_view line : absl::StrSplit(added, '\n', absl::SkipEmpty()))
    innocent_[added_.emplace_back(line.substr(1))] = line.front() == '+';
}

void InnocentFunctions::DoubtAdded() {
  source_.clear();
  for (const std::string& name : std::exchange(added_, {})) innocent_.erase(name);
}

Suspicion::Of InnocentFunctions::Judge(const Suspicion& suspicion) const {
  if (suspicion.of != Of::kNothing || suspicion.names == nullptr) return suspicion.of;
  const bool innocent = std::ranges::all_of(*suspicion.names, [this](const std::string& name) {
    const auto found = innocent_.find(name);
    return found != innocent_.end() && found->second;
  });
  return innocent ? Of::kNothing : Of::kAnything;
}

}  // namespace pgkeel
