#include "client/command/copy/local_spelling.h"

#include <algorithm>

#include "absl/strings/ascii.h"

namespace pgkeel::command {
namespace {

// Removes the first characters that are among `set`, and returns them.
std::string_view TakeRun(std::string_view& text, std::string_view set) {
  const std::string_view run = text.substr(0, text.find_first_not_of(set));
  text.remove_prefix(run.size());
  return run;
}

std::string_view TakeDigits(std::string_view& text) { return TakeRun(text, "0123456789"); }

bool CanLeadGroups(std::string_view digits) {
  return !digits.empty() && digits.size() <= 3 && digits.front() != '0';
}

}  // namespace

std::optional<std::string> WithDecimalPoint(std::string_view number, char decimal_mark) {
  const char group_mark = decimal_mark == ',' ? '.' : ',';
  std::string plain(TakeRun(number, " +-"));
  const std::string_view lead = TakeDigits(number);
  plain += lead;
  while (number.starts_with(group_mark) && CanLeadGroups(lead)) {
    number.remove_prefix(1);
    const std::string_view group = TakeDigits(number);
    if (group.size() != 3) return std::nullopt;
    plain += group;
  }
  if (number.find(group_mark) != std::string_view::npos) return std::nullopt;
  plain += number;
  std::ranges::replace(plain, decimal_mark, '.');
  return plain;
}

bool MayBeGrouped(std::string_view number) {
  TakeRun(number, " +-");
  return CanLeadGroups(TakeDigits(number)) && TakeRun(number, ".").size() == 1 &&
         TakeDigits(number).size() == 3 && number.find_first_not_of(' ') == std::string_view::npos;
}

bool IsLocalDate(std::string_view text) {
  TakeRun(text, " ");
  for (int part = 0; part < 2; ++part) {
    const std::size_t digits = TakeDigits(text).size();
    if (digits == 0 || digits > 2 || TakeRun(text, "/.,- ").empty()) return false;
  }
  return !TakeDigits(text).empty();
}

bool IsSixDigitDate(std::string_view text) {
  TakeRun(text, " ");
  return TakeDigits(text).size() == 6 && !text.starts_with('-');
}

bool HasDecimalComma(std::string_view text) {
  for (std::size_t i = 1; i + 1 < text.size(); ++i) {
    if (text[i] == ',' && absl::ascii_isdigit(text[i - 1]) && absl::ascii_isdigit(text[i + 1])) {
      return true;
    }
  }
  return false;
}

}  // namespace pgkeel::command
