#include "client/command/arguments/hints.h"

#include <algorithm>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_join.h"
#include "text/edit_distance.h"
#include "text/given_value.h"

namespace pgkeel::command {
namespace {

using Names = std::vector<std::string>;

const CLI::App& Innermost(const CLI::App& app) {
  const auto chosen = app.get_subcommands();
  return chosen.empty() ? app : Innermost(*chosen.front());
}

std::vector<const CLI::App*> AllSubcommands(const CLI::App& app) {
  return app.get_subcommands([](const CLI::App*) { return true; });
}

Names LongOptions(const CLI::App& app) {
  Names names;
  for (const CLI::Option* option : app.get_options()) {
    for (const std::string& name : option->get_lnames()) names.push_back("--" + name);
  }
  return names;
}

// Adds the subcommands below `app` that take the option.
void FindTakers(const CLI::App& app, const std::string& option, const std::string& prefix,
                Names& takers) {
  for (const CLI::App* below : AllSubcommands(app)) {
    if (below->get_option_no_throw(option) != nullptr) {
      takers.push_back(prefix + below->get_name());
    } else {
      FindTakers(*below, option, prefix + below->get_name() + " ", takers);
    }
  }
}

// The name that is a slip or two from `word`, or else one that starts with it or that it starts
// with.
std::optional<std::string> Closest(const std::string& word, const Names& names) {
  const std::string lower = absl::AsciiStrToLower(word);
  const std::size_t letters = lower.size() - std::min(lower.find_first_not_of('-'), lower.size());
  const auto slips = [&](const std::string& name) { return EditDistance(lower, name); };
  const auto nearest = std::ranges::min_element(names, {}, slips);
  if (nearest != names.end() && slips(*nearest) <= (letters > 4 ? 2U : 1U)) return *nearest;
  for (const std::string& name : names) {
    if (letters >= 3 && (name.starts_with(lower) || lower.starts_with(name))) return name;
  }
  return std::nullopt;
}

std::string OptionHint(const std::string& option, const CLI::App& root) {
  Names takers;
  FindTakers(root, option, "", takers);
  if (!takers.empty()) return "; it goes after one of: " + absl::StrJoin(takers, ", ");
  const auto closest = Closest(option, LongOptions(Innermost(root)));
  return closest ? "; did you mean " + *closest + "?" : "";
}

std::string SubcommandHint(const std::string& word, const CLI::App& app) {
  Names names;
  for (const CLI::App* below : AllSubcommands(app)) names.push_back(below->get_name());
  if (names.empty()) return "";
  if (absl::StrContains(word, " ")) return "; to run SQL, put 'query' before it";
  if (word.ends_with(".sql")) return "; to run a file, put 'script' before it";
  if (const auto closest = Closest(word, names)) return "; did you mean '" + *closest + "'?";
  return "; the subcommands are " + absl::StrJoin(names, ", ");
}

}  // namespace

std::string Unexpected(const std::string& word, const CLI::App& root) {
  if (word.starts_with('-')) {
    const std::string option = word.substr(0, word.starts_with("--") ? word.find('=') : 2);
    return "'" + option + "' was not expected" + OptionHint(option, root);
  }
  if (MayHoldPassword(word)) return "an argument, not shown in case it is secret, was not expected";
  return "'" + word + "' was not expected" + SubcommandHint(word, Innermost(root));
}

std::optional<std::string> FindMisspelling(std::span<const char* const> words,
                                           const CLI::App& root) {
  // CLI11 reads "-format" as -f with the value "ormat".
  const Names options = LongOptions(Innermost(root));
  for (const std::string_view word : words) {
    const std::string doubled = "-" + std::string(word.substr(0, word.find('=')));
    if (std::ranges::count(options, doubled) > 0) return doubled + " needs both of its dashes";
  }
  const Names extras = root.remaining(/*recurse=*/true);
  if (extras.empty()) return std::nullopt;
  // The rest is SQL: its words, or a comment that opens it.
  const std::string& first = extras.front();
  const bool is_option = first.starts_with('-') && first != "--" && !absl::StrContains(first, "\n");
  if (is_option || !AllSubcommands(Innermost(root)).empty()) return Unexpected(first, root);
  return std::nullopt;
}

}  // namespace pgkeel::command
