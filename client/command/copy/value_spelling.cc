#include "client/command/copy/value_spelling.h"

#include <algorithm>
#include <cstddef>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "client/command/copy/local_spelling.h"

namespace pgkeel::command {
namespace {

using TypeKind = ColumnType::Kind;

constexpr std::string_view kDecimalDigits = "0123456789";

bool HasMark(std::string_view value) {
  return std::ranges::any_of(value, [](char c) { return c == '.' || c == ','; });
}

// Of money, what stands between its signs and its currency, which may have a point of its own.
std::string_view FiguresOf(std::string_view value, const ColumnType& type) {
  std::size_t start = value.find_first_of(kDecimalDigits);
  if (type.kind != TypeKind::kMoney || start == std::string_view::npos) return value;
  if (start > 0 && HasMark(value.substr(start - 1, 1)) &&
      (start == 1 || !absl::ascii_isalpha(value[start - 2]))) {
    --start;
  }
  return value.substr(start, value.find_last_of(kDecimalDigits) + 1 - start);
}

// Whether PostgreSQL could misread the number as it stands. `comma_likely`: other things suggest
// that the file's decimal mark is a comma.
bool IsMarkInDoubt(std::string_view value, const ColumnType& type, bool comma_likely) {
  if (type.kind == TypeKind::kNumber) {
    return value.find(',') != std::string_view::npos || (comma_likely && MayBeGrouped(value));
  }
  // In money PostgreSQL drops the other mark wherever it stands, so that 12,50 is 1250.
  const std::string_view figures = FiguresOf(value, type);
  const std::optional<std::string> plain = WithDecimalPoint(figures, type.decimal_mark);
  if (!plain.has_value()) return true;
  // It takes no currency but its own locale's, so a value that names one is in that spelling.
  if (value.find_first_not_of("0123456789.,+-() ") != std::string_view::npos) return false;
  const char other_mark = type.decimal_mark == '.' ? ',' : '.';
  const bool plain_point = type.decimal_mark == '.' && plain == figures && !comma_likely;
  return !plain_point && WithDecimalPoint(figures, other_mark).has_value() && HasMark(figures);
}

// Reads the elements of an array, a range or a composite, without their quotes and backslashes.
// It takes malformed text too, which PostgreSQL will reject.
class ElementReader {
 public:
  ElementReader(std::string_view text, TypeKind kind) : text_(text) {
    if (kind == TypeKind::kArray) brackets_ = "{}";
    if (kind == TypeKind::kComposite) brackets_ = "()";
  }

  // What stands before the next comma. Nothing after the last.
  std::optional<std::string> Next() {
    if (at_ > text_.size()) return std::nullopt;
    std::string element;
    bool quoted = false;
    for (; at_ < text_.size() && (quoted || text_[at_] != ','); ++at_) {
      const char c = text_[at_];
      if (c == '\\' || (quoted && text_.substr(at_, 2) == "\"\"")) {
        element += text_.substr(++at_, 1);
      } else if (c == '"') {
        quoted = !quoted;
      } else if (quoted || brackets_.find(c) == std::string_view::npos) {
        element += c;
      } else if (c == '{') {
        element.clear();  // of an array's bounds, as in "[0:1]={"
      }
    }
    ++at_;
    return element;
  }

 private:
  std::string_view text_;
  std::string_view brackets_ = "{}[]()";  // a multirange has all three kinds
  std::size_t at_ = 0;
};

class SpellingCheck {
 public:
  SpellingCheck(const CopyArguments& copy, char delimiter)
      : copy_(copy),
        // Spreadsheets separate with semicolons where the decimal mark is a comma.
        comma_likely_(copy.decimal_mark.value_or(delimiter == ';' ? ',' : '.') == ',') {}

  // Why PostgreSQL could misread the value as it stands, or null.
  const char* Doubt(std::string_view value, const ColumnType& type, bool inner) const {
    switch (type.kind) {
      case TypeKind::kOther:
        return nullptr;
      case TypeKind::kNumber:
      case TypeKind::kMoney:
        return NumberDoubt(value, type, inner);
      case TypeKind::kDate:
        return DateDoubt(value);
      case TypeKind::kTime:
        return HasDecimalComma(value) ? "whose comma PostgreSQL takes for a space; write a point"
                                      : nullptr;
      case TypeKind::kArray:
      case TypeKind::kRange:
      case TypeKind::kComposite:
        break;
    }
    ElementReader elements(value, type.kind);
    std::size_t index = 0;
    while (const std::optional<std::string> element = elements.Next()) {
      if (const char* doubt = Doubt(*element, type.parts[index], /*inner=*/true)) return doubt;
      if (type.kind == TypeKind::kComposite && ++index == type.parts.size()) break;
    }
    return nullptr;
  }

 private:
  const char* NumberDoubt(std::string_view value, const ColumnType& type, bool inner) const {
    if (!HasMark(value)) return nullptr;
    const bool in_doubt = copy_.decimal_mark == type.decimal_mark && type.kind == TypeKind::kMoney
                              ? !WithDecimalPoint(FiguresOf(value, type), type.decimal_mark)
                              : IsMarkInDoubt(value, type, comma_likely_);
    if (!in_doubt) return nullptr;
    // A spreadsheet takes an array for text, and leaves the numbers in it as they were. So the
    // mark of the file's other numbers is no reason to change these.
    if (!inner) return "whose meaning depends on the decimal mark; give --decimal comma or point";
    return "in which a number depends on the decimal mark; write it as PostgreSQL does, and if it "
           "is so already, name that mark with --decimal";
  }

  const char* DateDoubt(std::string_view value) const {
    if (copy_.date_order.empty() && IsLocalDate(value)) {
      return "which could start with the day or the month; say which with --date-order";
    }
    if (IsSixDigitDate(value) &&
        !absl::StrContains(absl::AsciiStrToUpper(copy_.date_order), "YMD")) {
      return "whose first two digits PostgreSQL takes for the year; if they are, give --date-order "
             "ymd";
    }
    return nullptr;
  }

  const CopyArguments& copy_;
  const bool comma_likely_;
};

}  // namespace

absl::StatusOr<std::optional<std::string>> Respell(std::string_view value, const ColumnType& type,
                                                   const CopyArguments& copy, char delimiter) {
  const bool money = type.kind == TypeKind::kMoney;
  if (money && value.find_first_of(kDecimalDigits) == std::string_view::npos) {
    return absl::InvalidArgumentError("which PostgreSQL could take for zero; write the amount");
  }
  if (!copy.decimal_mark.has_value() || !(money || type.kind == TypeKind::kNumber)) {
    const char* const doubt = SpellingCheck(copy, delimiter).Doubt(value, type, /*inner=*/false);
    if (doubt != nullptr) return absl::InvalidArgumentError(doubt);
    return std::optional<std::string>();
  }
  if (!HasMark(value)) return std::optional<std::string>();
  const std::string_view figures = FiguresOf(value, type);
  std::optional<std::string> plain = WithDecimalPoint(figures, *copy.decimal_mark);
  if (!plain.has_value()) {
    return absl::InvalidArgumentError("which is not a number with the mark that --decimal names");
  }
  std::ranges::replace(*plain, '.', type.decimal_mark);
  return std::optional(
      std::string(value).replace(figures.data() - value.data(), figures.size(), *plain));
}

}  // namespace pgkeel::command
