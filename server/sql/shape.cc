#include "server/sql/shape.h"

#include <fmt/core.h>

#include <algorithm>
#include <functional>
#include <span>
#include <vector>

#include "absl/strings/ascii.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxShapeBytes = 1000;
constexpr std::size_t kMaxSummaryBytes = 200;

std::string_view Trimmed(const Token& token) {
  std::string_view text = token.text;
  while (!text.empty() && absl::ascii_isspace(text.back())) text.remove_suffix(1);
  return text;
}

bool IsSpacedFrom(const Token& before, const Token& token) {
  return Trimmed(before).end() != token.text.begin();
}

bool IsLiteral(const Words& s, std::size_t i) {
  const Token& token = s.tokens()[i];
  if (token.word.empty()) return !token.text.starts_with('"');
  if (token.Is(".")) return token.text.size() > 1 && absl::ascii_isdigit(token.text[1]);
  return s.At(i, {"true", "false"}) && !s.At(i - 1, {"is"}) && !s.At(i - 2, {"is"});
}

// Where a quote is out of place, as in 'it's', the rest of a string passes for SQL. So nothing is
// shown after a string whose end is in doubt.
std::size_t CountTrusted(const Words& s) {
  const std::vector<Token>& tokens = s.tokens();
  for (std::size_t i = 0; i < tokens.size(); ++i) {
    const std::string_view text = Trimmed(tokens[i]);
    if (!tokens[i].word.empty() || !text.ends_with('\'')) continue;
    const bool touches_word = i + 1 < tokens.size() && !IsSpacedFrom(tokens[i], tokens[i + 1]) &&
                              !s.NameAt(i + 1).empty();
    if (touches_word || tokens[i].IsDoubtfulString() || s.malformed()) return i + 1;
  }
  return tokens.size();
}

// Where the name of the statement's table or procedure starts, if it has one outside brackets.
std::size_t FindTarget(const Words& s) {
  if (s.At(0, {"update", "call", "copy"})) return 1;
  if (s.At(0, {"insert", "merge", "delete"})) return 2;
  int depth = 0;
  for (std::size_t i = 0; s.At(0, {"select"}) && i < s.tokens().size(); ++i) {
    depth += s.At(i, {"("}) ? 1 : 0;
    depth -= s.At(i, {")"}) ? 1 : 0;
    if (depth == 0 && s.At(i, {"from"}) && !s.At(i - 1, {"distinct"})) return i + 1;
  }
  return s.tokens().size();
}

std::string SummaryOf(const Words& s, std::size_t trusted) {
  if (trusted == 0 || s.NameAt(0).empty()) return "";
  std::string summary = absl::AsciiStrToUpper(s.tokens()[0].word);
  std::size_t at = FindTarget(s);
  if (s.At(at, {"only"})) ++at;
  for (char joint = ' '; at < trusted && !s.NameAt(at).empty(); at += 2, joint = '.') {
    summary += joint + s.NameAt(at);
    if (!s.At(at + 1, {"."})) break;
  }
  return ClipUtf8(summary, kMaxSummaryBytes);
}

// Joins the pieces, and leaves out each item of a list that only repeats the one before it.
class ShapeWriter {
 public:
  struct Piece {
    std::string_view text;
    std::string key;  // what the fingerprint is made of
    bool spaced = false;
    bool repeated = false;
  };

  void Add(Piece piece) {
    const std::size_t at = pieces_.size();
    const std::string& key = pieces_.emplace_back(std::move(piece)).key;
    if (key == "(" || key == "[") {
      const bool is_list =
          at > 0 && (pieces_[at - 1].key == "in" || pieces_[at - 1].key == "array");
      brackets_.push_back({.start = at, .is_list = is_list});
    } else if ((key == ")" || key == "]") && !brackets_.empty()) {
      const std::size_t start = brackets_.back().start;
      brackets_.pop_back();
      FoldFrom(start);
    } else if (key == "?" && !brackets_.empty() && brackets_.back().is_list) {
      FoldFrom(at);
    }
  }

  Shape Finish(bool incomplete) const {
    std::string text;
    std::string key;
    for (const Piece& piece : pieces_) {
      key.append(piece.key).append(1, ' ');
      if (text.size() > kMaxShapeBytes) continue;
      text.append(piece.spaced ? " " : "").append(piece.text).append(piece.repeated ? ", ..." : "");
    }
    if (incomplete) text += text.empty() ? "..." : " ...";
    return {.text = ClipUtf8(text, kMaxShapeBytes), .fingerprint = std::hash<std::string>{}(key)};
  }

 private:
  struct Bracket {
    std::size_t start;
    bool is_list;  // of any number of values, unlike a function's arguments
  };

  void FoldFrom(std::size_t start) {
    const std::span<const Piece> all(pieces_);
    const std::size_t length = all.size() - start;
    if (start <= length || all[start - 1].key != "," ||
        !std::ranges::equal(all.subspan(start - 1 - length, length), all.subspan(start), {},
                            &Piece::key, &Piece::key)) {
      return;
    }
    pieces_.resize(start - 1);
    pieces_.back().repeated = true;
  }

  std::vector<Piece> pieces_;
  std::vector<Bracket> brackets_;
};

}  // namespace

std::string FormatFingerprint(std::uint64_t fingerprint) {
  return fmt::format("{:016x}", fingerprint);
}

Shape ShapeOf(const Words& words) {
  const std::size_t trusted = CountTrusted(words);
  ShapeWriter writer;
  const bool sets = words.At(0, {"set"}) || (words.At(0, {"alter"}) && words.Has({"set"}) &&
                                             words.At(1, {"role", "user", "database", "system"}));
  bool setting_value = false;  // SET takes a bare word for a string
  std::size_t end = trusted;
  while (words.At(end - 1, {";"})) --end;
  for (std::size_t i = 0; i < end; ++i) {
    const Token& token = words.tokens()[i];
    const bool spaced = i > 0 && IsSpacedFrom(words.tokens()[i - 1], token);
    if (token.parameter() != 0) {
      writer.Add({.text = Trimmed(token), .key = "?", .spaced = spaced});
    } else if (IsLiteral(words, i) || (setting_value && !words.At(i, {",", ";", "default"}))) {
      writer.Add({.text = "?", .key = "?", .spaced = spaced});
    } else {
      const std::string_view text = Trimmed(token);
      std::string key(text);
      if (!text.starts_with('"')) absl::AsciiStrToLower(&key);
      writer.Add({.text = text, .key = std::move(key), .spaced = spaced});
    }
    setting_value |= sets && words.At(i, {"=", "to"});
  }
  Shape shape =
      writer.Finish(trusted < words.tokens().size() || words.cut_short() || words.malformed());
  shape.summary = SummaryOf(words, trusted);
  shape.ends_in_doubt = trusted < words.tokens().size();
  return shape;
}

void HideIfInDoubt(ShapePtr& shape, bool& hides) {
  static const ShapePtr kHidden = std::make_shared<const Shape>(ShapeWriter().Finish(true));
  if (shape == nullptr) return;
  if (hides) shape = kHidden;
  hides |= shape->ends_in_doubt;
}

}  // namespace pgkeel
