#include "server/config/likeness.h"

#include <algorithm>
#include <array>
#include <tuple>
#include <utility>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "text/edit_distance.h"

namespace pgkeel {
namespace {

using Words = std::vector<std::string>;

// What other programs call a thing, and what the settings call it.
constexpr auto kSynonyms =
    std::to_array<std::pair<std::string_view, std::string_view>>({{"ADDR", "LISTEN"},
                                                                  {"ADDRESS", "LISTEN"},
                                                                  {"BIND", "LISTEN"},
                                                                  {"DB", "DATABASE"},
                                                                  {"DSN", "URL"},
                                                                  {"FOLDER", "DIR"},
                                                                  {"HOST", "LISTEN"},
                                                                  {"PATH", "DIR"},
                                                                  {"PATH", "FILE"},
                                                                  {"PORT", "LISTEN"},
                                                                  {"POSTGRES", "DATABASE"},
                                                                  {"SIZE", "BYTES"},
                                                                  {"SSL", "TLS"},
                                                                  {"URI", "URL"}});

Words SortedWords(const std::string& variable) {
  Words words = absl::StrSplit(variable, '_', absl::SkipEmpty());
  std::erase(words, "PGKEEL");
  std::ranges::sort(words);
  return words;
}

bool MeansWord(const std::string& written, const std::string& word) {
  const std::size_t shorter = std::min(written.size(), word.size());
  return written == word || (shorter >= 3 && written.compare(0, shorter, word, 0, shorter) == 0) ||
         (shorter >= 5 && EditDistance(written, word) <= 1) ||
         std::ranges::any_of(kSynonyms, [&](const auto& pair) {
           return pair.first == written && pair.second == word;
         });
}

int SharedWords(const Words& written, Words words) {
  int shared = 0;
  for (const std::string& one : written) {
    const auto match =
        std::ranges::find_if(words, [&](const std::string& word) { return MeansWord(one, word); });
    if (match == words.end()) continue;
    words.erase(match);
    ++shared;
  }
  return shared;
}

std::string WithoutPrefix(const std::string& variable) {
  return std::string(absl::StripPrefix(absl::StripPrefix(variable, "PGKEEL_"), "POOL_"));
}

}  // namespace

bool Likeness::Beats(const Likeness& other) const {
  // Past two slips, letters in common say less than words in common.
  const auto rank = [](const Likeness& likeness) {
    return std::tuple(std::min<std::size_t>(likeness.bare_slips, 3), -likeness.shared_percent,
                      likeness.bare_slips, likeness.whole_slips);
  };
  return rank(*this) < rank(other);
}

std::string AsVariable(std::string_view name) {
  constexpr std::size_t kMaxBytes = 80;
  name.remove_prefix(std::min(name.find_first_not_of('-'), name.size()));
  std::string variable = absl::AsciiStrToUpper(std::string(name.substr(0, kMaxBytes)));
  std::ranges::replace_if(variable, [](char c) { return c == '-' || c == '.'; }, '_');
  return variable;
}

Likeness CompareNames(const std::string& written, const std::string& setting) {
  const Words from = SortedWords(written);
  const Words to = SortedWords(setting);
  const std::size_t whole = EditDistance(written, setting);
  const std::size_t slips =
      std::min(whole, EditDistance(absl::StrJoin(from, "_"), absl::StrJoin(to, "_")));
  const int shared = SharedWords(from, to);
  return {
      .whole_slips = whole,
      .slips = slips,
      .bare_slips = std::min(slips, EditDistance(WithoutPrefix(written), WithoutPrefix(setting))),
      .shared_words = shared,
      .shared_percent = 200 * shared / static_cast<int>(from.size() + to.size())};
}

}  // namespace pgkeel
