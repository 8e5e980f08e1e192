#include "client/command/script/script_splitter.h"

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/str_split.h"
#include "scanner/statement_end.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

// The scanner needs many times the memory of its input, so it gets the file in windows. They start
// small, since what follows a COPY is not SQL.
constexpr std::size_t kFirstWindowBytes = 1024;
constexpr std::size_t kWindowBytes = std::size_t{256} << 10;
constexpr std::size_t kMaxStatementBytes = std::size_t{256} << 20;

// Kept on both sides of the place being read, for excerpts.
constexpr std::size_t kMarginBytes = 1024;

constexpr std::string_view kDumpHeading = "-- PostgreSQL database dump";
constexpr std::string_view kDumpFooter = "-- PostgreSQL database dump complete";

// The index of the semicolon that ends the first statement or of a backslash in it, else the size.
std::size_t FindEnd(Tokens tokens) {
  StatementEndFinder finder;
  std::size_t end = 0;
  while (end < tokens.size() && !tokens[end].Is("\\") && !finder.Ends(tokens[end])) ++end;
  return end;
}

// pg_dump writes the first two, and the third asks for what always happens here.
bool IsHarmlessPsqlCommand(const std::string& line) {
  const std::vector<std::string> words =
      absl::StrSplit(line, absl::ByAnyChar(" \t"), absl::SkipEmpty());
  if (words.size() == 2) return words[0] == "\\restrict" || words[0] == "\\unrestrict";
  if (words.size() != 3 || words[0] != "\\set" || words[1] != "ON_ERROR_STOP") return false;
  const std::string value = absl::AsciiStrToLower(words[2]);
  return value == "on" || value == "1" || value == "true";
}

bool IsLineEnd(char c) { return c == '\n' || c == '\r'; }

}  // namespace

TextSupply WholeText(std::string text) {
  return [text = std::move(text)]() mutable { return std::exchange(text, {}); };
}

ScriptSplitter::ScriptSplitter(std::string name, TextSupply supply)
    : supply_(std::move(supply)), window_{.name = std::move(name)} {}

std::optional<ScriptSplitter::Statement> ScriptSplitter::Next() {
  while (!NextCopyData().empty()) {
  }
  while (!problem_.has_value()) {
    const Tokens rest = Tokens(scan_.tokens).subspan(next_token_);
    const std::size_t end = FindEnd(rest);
    if (end < rest.size() && rest[end].Is("\\")) {
      SkipPsqlCommand(rest[end].offset, /*alone=*/end == 0);
    } else if (end < rest.size()) {
      next_token_ += end + 1;
      done_ = rest[end].offset + 1;
      if (end > 0) return Statement{rest.first(end), rest[end].offset};
    } else if (!scanned_to_end_) {
      ScanMore();
    } else if (scan_.problem.has_value()) {
      Fail(scan_.problem->offset, scan_.problem->message);
    } else {
      next_token_ = scan_.tokens.size();
      done_ = window_.text.size();
      if (rest.empty()) break;
      return Statement{rest, done_};
    }
  }
  return std::nullopt;
}

void ScriptSplitter::ScanMore() {
  const bool stuck = next_token_ == 0 && scan_bytes_ > 0;
  if (stuck && scan_bytes_ >= kMaxStatementBytes) {
    Fail(scan_.problem.has_value() ? scan_.problem->offset : done_,
         "no statement ends within 256 MiB of here; is a quote left open?");
    return;
  }
  scan_bytes_ =
      stuck ? scan_bytes_ * 2 : std::clamp(scan_bytes_ * 2, kFirstWindowBytes, kWindowBytes);
  Advance(scan_bytes_);
  if (problem_.has_value()) return;
  scan_ = ScanSql(std::string_view(window_.text).substr(done_, scan_bytes_));
  next_token_ = 0;
  for (SqlToken& token : scan_.tokens) token.offset += done_;
  if (scan_.problem.has_value()) scan_.problem->offset += done_;
  scanned_to_end_ = supplied_all_ && done_ + scan_bytes_ >= window_.text.size();
}

void ScriptSplitter::ForgetScan() {
  scan_ = {};
  next_token_ = 0;
  scan_bytes_ = 0;
  scanned_to_end_ = false;
}

void ScriptSplitter::Advance(std::size_t ahead) {
  std::string& text = window_.text;
  if (done_ > kWindowBytes && done_ > text.size() / 2) {
    const std::size_t cut = done_ - kMarginBytes;
    window_.first_line += CountLineEnds(text, cut);
    text.erase(0, cut);
    done_ -= cut;
  }
  while (!supplied_all_ && !problem_.has_value() && text.size() < done_ + ahead + kMarginBytes) {
    const absl::StatusOr<std::string> more = supply_();
    if (!more.ok()) {
      problem_ = {.message = std::string(more.status().message()),
                  .cancelled = absl::IsCancelled(more.status())};
      return;
    }
    supplied_all_ = more->empty();
    const std::size_t start = text.size();
    text += *more;
    Survey(start);
  }
}

void ScriptSplitter::Survey(std::size_t start) {
  const std::string_view text = window_.text;
  if (const std::size_t nul = text.find('\0', start); nul != std::string_view::npos) {
    Fail(nul, "SQL cannot hold a NUL character");
  }
  size_ += text.size() - start;
  blank_ = blank_ && text.find_first_not_of(" \t\r\n", start) == std::string_view::npos;
  CountDumps(start);
}

// A comment counts when its last byte arrives, so that it counts once however the text is cut.
void ScriptSplitter::CountDumps(std::size_t start) {
  const std::string_view text = window_.text;
  for (std::size_t at = text.find(kDumpHeading, start - std::min(start, kDumpFooter.size()));
       at != std::string_view::npos; at = text.find(kDumpHeading, at + 1)) {
    if (at > 0 && !IsLineEnd(text[at - 1])) continue;
    const std::size_t after = at + kDumpHeading.size();
    if (after >= start && after < text.size() && IsLineEnd(text[after])) ++open_dumps_;
    if (text.substr(at).starts_with(kDumpFooter) && at + kDumpFooter.size() > start &&
        open_dumps_ > 0) {
      --open_dumps_;
    }
  }
}

std::string_view ScriptSplitter::TakeRestOfLine() {
  ForgetScan();
  std::size_t length = 0;
  for (std::size_t ahead = kMarginBytes; !problem_.has_value(); ahead *= 2) {
    Advance(ahead);
    const std::string_view rest = std::string_view(window_.text).substr(done_);
    length = std::min(rest.find_first_of("\r\n"), rest.size());
    if (length + 1 < rest.size() || supplied_all_ || ahead > kWindowBytes) break;
  }
  done_ += length;
  return std::string_view(window_.text).substr(done_ - length, length);
}

void ScriptSplitter::SkipPsqlCommand(std::size_t offset, bool alone) {
  done_ = offset;
  const std::string line(TakeRestOfLine());
  if (alone && IsHarmlessPsqlCommand(line)) return;
  Fail(done_ - line.size(),
       ClipUtf8(line.substr(0, line.find_first_of(" \t")), 40) +
           " is a psql command, not SQL; remove it, or run the file with psql");
}

void ScriptSplitter::ExpectCopyData(std::size_t statement) {
  unended_copy_ =
      ProblemAt(statement, "this COPY's data has no line \\. at its end; is the file cut short?");
  at_copy_start_ = true;
}

std::string_view ScriptSplitter::NextCopyData() {
  if (std::exchange(at_copy_start_, false)) {
    const std::string_view rest = TakeRestOfLine();
    const std::size_t word = rest.find_first_not_of(" \t");
    if (word != std::string_view::npos && !rest.substr(word).starts_with("--")) {
      Fail(done_ - rest.size() + word, "COPY's data starts on the next line; move this after it");
    }
    const std::string_view end = std::string_view(window_.text).substr(done_, 2);
    done_ += end == "\r\n" ? 2 : std::min<std::size_t>(end.size(), 1);
  }
  if (!unended_copy_.has_value()) return {};
  Advance(kWindowBytes);
  if (problem_.has_value()) return {};
  const std::string_view text = window_.text;
  // The last two bytes may be the start of the closing line.
  const std::size_t limit = supplied_all_ ? text.size() : text.size() - 2;
  std::size_t end = text.find("\\.", done_);
  while (end < limit &&
         !(IsLineEnd(text[end - 1]) && (end + 2 == text.size() || IsLineEnd(text[end + 2])))) {
    end = text.find("\\.", end + 1);
  }
  if (end >= limit && supplied_all_) {
    problem_ = unended_copy_;
    return {};
  }
  if (end == done_) {
    done_ += 2;
    unended_copy_.reset();
    return {};
  }
  const std::size_t start = std::exchange(done_, std::min(end, limit));
  return text.substr(start, done_ - start);
}

ScriptProblem ScriptSplitter::ProblemAt(std::size_t offset, std::string message) const {
  return {.message = std::move(message),
          .place = window_.Place(offset),
          .excerpt = window_.Excerpt(offset)};
}

void ScriptSplitter::Fail(std::size_t offset, std::string message) {
  Fail(ProblemAt(offset, std::move(message)));
}

void ScriptSplitter::Fail(ScriptProblem problem) {
  if (!problem_.has_value()) problem_ = std::move(problem);
}

}  // namespace pgkeel::command
