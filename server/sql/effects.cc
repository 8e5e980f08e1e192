#include "server/sql/effects.h"

#include <algorithm>
#include <array>

#include "absl/strings/ascii.h"

namespace pgkeel {
namespace {

using Sets = Effects::Sets;
using Outdates = Effects::Outdates;

// Those of PostgreSQL's functions, and of its extensions', whose effect on a session DISCARD ALL
// leaves. A replication slot may be a temporary one.
constexpr std::array<std::string_view, 12> kLastingFunctions = {
    "dblink_connect",
    "dblink_connect_u",
    "isn_weak",
    "pg_backup_start",
    "pg_copy_logical_replication_slot",
    "pg_copy_physical_replication_slot",
    "pg_create_logical_replication_slot",
    "pg_create_physical_replication_slot",
    "pg_replication_origin_session_setup",
    "pg_start_backup",
    "sepgsql_setcon",
    "setseed",
};

// Whether a DO block's code has the name of one of those anywhere in it.
// Code that would hold the loop for long to search is taken to.
bool CodeNamesLastingFunction(const Words& s) {
  constexpr std::size_t kMostSearched = std::size_t{1} << 20;
  return s.At(0, {"do"}) && std::ranges::any_of(s.tokens(), [](const Token& token) {
           if (token.text.size() > kMostSearched) return true;
           const std::string code = absl::AsciiStrToLower(std::string(token.text));
           return std::ranges::any_of(kLastingFunctions, [&](std::string_view name) {
             return code.find(name) != std::string::npos;
           });
         });
}

// What a call of set_config at token `i` sets.
Sets SetByFunction(const Words& s, std::size_t i) {
  if (!s.At(i + 3, {","})) return Sets::kAnySetting;
  const std::string_view name = s.tokens()[i + 2].text;
  const bool custom = name.starts_with('\'') && name.find('.') != std::string_view::npos;
  return custom ? Sets::kCustomSettings : Sets::kAnySetting;
}

void ReadCalls(const Words& s, const FunctionNames& built_in, Effects& effects) {
  for (std::size_t i = 0; i < s.tokens().size(); ++i) {
    if (!IsCall(s, i)) continue;
    const std::string name = s.NameAt(i);
    if (name == "set_config") {
      effects.sets = std::max(effects.sets, SetByFunction(s, i));
    } else if (LeavesLastingState(name)) {
      effects.outlives_reset = true;
    } else if (!name.empty() && !built_in.contains(name)) {
      effects.runs_user_code = true;
    }
  }
}

void ReadSet(const Words& s, Effects& effects) {
  if (s.At(0, {"begin", "start"})) effects.sets_read_write = s.Has({"write"});
  if (s.At(0, {"discard"})) effects.sets = Sets::kAnySetting;
  const std::size_t at = s.At(0, {"set"}) && s.At(1, {"local", "session"}) ? 2 : 1;
  if (!s.At(0, {"set", "reset"}) || s.At(1, {"constraints"}) || s.tokens().size() <= at) return;
  const std::string name = absl::AsciiStrToLower(s.NameAt(at));
  if (at == 1 && name == "transaction") {
    effects.sets_read_write = s.Has({"write"});
    return;
  }
  const bool custom = s.At(at + 1, {"."}) || name.find('.') != std::string::npos;
  effects.sets = custom ? Sets::kCustomSettings : Sets::kAnySetting;
  effects.outlives_reset = name == "seed";
  // A name that is empty here is written with escapes, and so may be any.
  effects.sets_read_write =
      name == "transaction"
          ? s.Has({"write"})
          : name.empty() || (name == "transaction_read_only" && !s.At(at + 2, {"on", "true"}));
}

bool MakesOnlyTemporary(const Words& s) {
  if (s.At(0, {"select"})) return s.Has({"into"}, {"temp", "temporary"});
  std::size_t at = s.At(1, {"or"}) ? 3 : 1;
  if (s.At(at, {"global", "local"})) ++at;
  return s.At(0, {"create"}) && (s.At(at, {"temp", "temporary"}) ||
                                 (s.NameAt(at + 1) == "pg_temp" && s.At(at + 2, {"."})));
}

// Whether the parenthesis at token `i` may close DISTINCT ON or OPERATOR. After any other, a name
// with a list is an alias. The search is bounded, since it is made for each such name.
bool MayPrecedeCall(const Words& s, std::size_t i) {
  constexpr std::size_t kMostSearched = 200;
  int depth = 0;
  for (std::size_t back = 0; back <= std::min(i, kMostSearched); ++back) {
    depth += s.At(i - back, {")"}) ? 1 : s.At(i - back, {"("}) ? -1 : 0;
    if (depth == 0) return s.At(i - back - 1, {"on", "operator"});
  }
  return true;
}

Outdates OutdatedBy(const Words& s) {
  if (s.At(0, {"drop"}) && s.At(1, {"type", "domain"})) return Outdates::kAnyVariable;
  if (!s.At(0, {"alter"})) return Outdates::kNoVariable;
  if (s.At(1, {"database", "role", "user"}) && s.Has({"set", "reset"})) return Outdates::kDefaults;
  bool alters_part = false;
  for (std::size_t i = 2; i < s.tokens().size(); ++i) {
    if (alters_part && s.At(i, {"type"})) return Outdates::kColumnTypedVariables;
    alters_part |= s.At(i, {"alter"});
  }
  return Outdates::kNoVariable;
}

// These words come before a parenthesis in SQL's own syntax. Elsewhere they may name a function.
bool IsKeywordHere(const Words& s, std::size_t i) {
  const auto is = [&](std::initializer_list<std::string_view> words,
                      std::initializer_list<std::string_view> after) {
    return s.At(i, words) && s.At(i - 1, after);
  };
  // After UPDATE, or the name of what is updated.
  if (s.At(i, {"set"}) && !s.NameAt(i - 1).empty() && !s.tokens()[i - 1].reserved)
    return !s.At(i - 1, {"between", "by", "escape", "zone"});
  return (i == 0 && s.At(i, {"explain"})) || is({"by"}, {"group", "order", "partition"}) ||
         is({"conflict"}, {"on"}) || is({"filter", "over"}, {")"}) || is({"insert"}, {"then"}) ||
         is({"cube", "rollup"}, {"by", "all", "distinct"}) || is({"materialized"}, {"not"}) ||
         is({"sets"}, {"grouping"}) || is({"varying"}, {"bit", "char", "character", "nchar"});
}

}  // namespace

bool IsCall(const Words& s, std::size_t i) {
  if (!s.At(i + 1, {"("}) || s.At(i, {",", "("})) return false;
  std::size_t start = i;
  while (s.At(start - 1, {"."})) start -= 2;
  // A table, an alias or a WITH query, with its list of columns.
  if (s.At(start - 1, {"into", "as", "with", "recursive", "copy"})) return false;
  if (s.At(start - 1, {")"}) && !MayPrecedeCall(s, start - 1)) return false;
  if (start != i) return true;
  return !s.tokens()[i].reserved && !IsKeywordHere(s, i);
}

bool SelectsInto(const Words& s) {
  for (std::size_t i = 1; i < s.tokens().size(); ++i) {
    if (s.At(i, {"into"}) && !s.At(i - 1, {"insert", "merge"})) return true;
  }
  return false;
}

bool LeavesLastingState(std::string_view function) {
  return std::ranges::count(kLastingFunctions, function) > 0;
}

void Effects::Add(const Effects& part) {
  sets = std::max(sets, part.sets);
  outdates = std::max(outdates, part.outdates);
  changes_shared_schema |= part.changes_shared_schema && !changes_schema;
  changes_schema |= part.changes_schema;
  sets_read_write |= part.sets_read_write;
  outlives_reset |= part.outlives_reset;
}

Effects EffectsOf(const Words& s, const FunctionNames& built_in) {
  Effects effects;
  ReadSet(s, effects);
  ReadCalls(s, built_in, effects);
  effects.runs_user_code |=
      s.At(0, {"call", "do", "execute"}) || s.cut_short() || s.HasDoubtfulString();
  effects.changes_schema =
      (s.At(0, {"select"}) && s.Has({"into"})) ||
      s.At(0, {"create", "alter", "drop", "do", "import", "grant", "revoke", "reassign"});
  effects.changes_shared_schema = effects.changes_schema && !MakesOnlyTemporary(s);
  effects.outlives_reset |= s.At(0, {"load"}) || CodeNamesLastingFunction(s);
  effects.outdates = OutdatedBy(s);
  effects.rolls_back = s.At(0, {"rollback"});
  effects.takes_snapshot =
      !s.At(0, {"lock", "set", "show", "savepoint", "release", "rollback", "notify", "checkpoint",
                "begin", "start", "commit", "end", "abort", "reset", "unlisten"});
  effects.writes = effects.runs_user_code ||
                   !s.At(0, {"select", "with", "values", "table", "show"}) ||
                   s.Has({"into", "update", "delete", "share", "nextval", "setval"});
  return effects;
}

}  // namespace pgkeel
