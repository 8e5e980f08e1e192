// How much a name that someone wrote resembles a setting's.
#ifndef PGKEEL_SERVER_CONFIG_LIKENESS_H_
#define PGKEEL_SERVER_CONFIG_LIKENESS_H_

#include <cstddef>
#include <string>
#include <string_view>

namespace pgkeel {

struct Likeness {
  // Whether this is the better guess of the two.
  bool Beats(const Likeness& other) const;

  std::size_t whole_slips;  // between the names as they are
  std::size_t slips;        // with the words in any order, and PGKEEL_ left out
  std::size_t bare_slips;   // the least of those, and of those with POOL_ left out too
  int shared_words;         // counting abbreviations, synonyms and slips
  int shared_percent;       // of the words of both
};

// A variable or a flag, in upper case and with underscores between its words.
std::string AsVariable(std::string_view name);

// Both names must be as AsVariable returns them.
Likeness CompareNames(const std::string& written, const std::string& setting);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_LIKENESS_H_
