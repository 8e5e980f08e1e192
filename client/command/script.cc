#include "client/command/script.h"

#include <algorithm>
#include <optional>
#include <span>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/str_split.h"
#include "scanner/statement_end.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

using Tokens = std::span<const SqlToken>;
using Problem = std::optional<SqlProblem>;

// The scanner needs many times the memory of its input, so it gets the file in windows.
constexpr std::size_t kWindowBytes = std::size_t{256} << 10;

bool IsAt(Tokens tokens, std::size_t index, std::string_view word) {
  return index < tokens.size() && tokens[index].Is(word);
}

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

bool CopiesFromClient(Tokens tokens) {
  return tokens[0].Is("copy") &&
         std::ranges::adjacent_find(tokens, [](const SqlToken& first, const SqlToken& second) {
           return first.Is("from") && second.Is("stdin");
         }) != tokens.end();
}

class ScriptParser {
 public:
  explicit ScriptParser(std::string_view text) : text_(text) {}

  std::variant<Script, SqlProblem> Parse() && {
    if (const std::size_t nul = text_.find('\0'); nul != std::string_view::npos) {
      return SqlProblem{nul, "SQL cannot hold a NUL character"};
    }
    std::size_t window = kWindowBytes;
    while (done_ < text_.size()) {
      const std::size_t before = done_;
      if (Problem problem = ParseWindow(window)) return *std::move(problem);
      window = done_ == before ? window * 2 : kWindowBytes;
    }
    if (begin_.has_value() && !end_.has_value()) {
      return SqlProblem{*begin_, "this BEGIN has no COMMIT; is the file cut short?"};
    }
    return std::move(script_);
  }

 private:
  // Takes the statements that end within `size` bytes.
  Problem ParseWindow(std::size_t size) {
    const std::size_t base = done_;
    Scan scan = ScanSql(text_.substr(base, size));
    for (SqlToken& token : scan.tokens) token.offset += base;
    Tokens rest = scan.tokens;
    for (std::size_t end = FindEnd(rest); end < rest.size(); end = FindEnd(rest)) {
      if (rest[end].Is("\\")) return SkipPsqlCommand(rest[end].offset, /*alone=*/end == 0);
      if (Problem problem = Add(rest.first(end), rest[end].offset)) return problem;
      done_ = rest[end].offset + 1;
      rest = rest.subspan(end + 1);
    }
    if (base + size < text_.size()) return std::nullopt;
    if (scan.problem.has_value()) {
      return SqlProblem{base + scan.problem->offset, scan.problem->message};
    }
    done_ = text_.size();
    return Add(rest, text_.size());
  }

  Problem SkipPsqlCommand(std::size_t offset, bool alone) {
    done_ = std::min(text_.find_first_of("\r\n", offset), text_.size());
    const std::string line(text_.substr(offset, done_ - offset));
    if (alone && IsHarmlessPsqlCommand(line)) return std::nullopt;
    return SqlProblem{offset, ClipUtf8(line.substr(0, line.find_first_of(" \t")), 40) +
                                  " is a psql command, not SQL; remove it, or run the file "
                                  "with psql"};
  }

  Problem Add(Tokens tokens, std::size_t end) {
    if (tokens.empty()) return std::nullopt;
    const SqlToken& first = tokens[0];
    if (end_.has_value()) {
      return SqlProblem{*end_,
                        "a script is one transaction, so only its last statement may end it; "
                        "remove this, or split the file here"};
    }
    if (first.Is("begin") || (first.Is("start") && IsAt(tokens, 1, "transaction"))) {
      return Begin(tokens);
    }
    const bool rolls_back = first.Is("rollback") || first.Is("abort");
    // Savepoints pass, and so do AND CHAIN and PREPARED, for the service to refuse.
    const bool bare = tokens.size() == 1 ||
                      (tokens.size() == 2 && (tokens[1].Is("work") || tokens[1].Is("transaction")));
    if (bare && (rolls_back || first.Is("commit") || first.Is("end"))) {
      end_ = first.offset;
      script_.roll_back = rolls_back;
      return std::nullopt;
    }
    if (CopiesFromClient(tokens)) {
      return SqlProblem{first.offset,
                        "COPY FROM STDIN cannot run through pgkeel; use INSERT statements "
                        "(pg_dump --inserts), or run the file with psql"};
    }
    std::string sql(text_.substr(first.offset, end - first.offset));
    absl::StripTrailingAsciiWhitespace(&sql);
    ScriptStatement statement{.sql = std::move(sql), .offset = first.offset};
    if (first.Is("set")) {
      MakeLocal(tokens, statement);
    } else {
      has_work_ = true;
    }
    script_.statements.push_back(std::move(statement));
    return std::nullopt;
  }

  Problem Begin(Tokens tokens) {
    if (begin_.has_value() || has_work_) {
      return SqlProblem{tokens[0].offset,
                        "a script is one transaction, so BEGIN may only stand at its start; "
                        "remove this, or split the file here"};
    }
    begin_ = tokens[0].offset;
    std::size_t next = IsAt(tokens, 1, "work") || IsAt(tokens, 1, "transaction") ? 2 : 1;
    const auto take = [&](std::initializer_list<std::string_view> words) {
      std::size_t i = next;
      if (!std::ranges::all_of(words, [&](auto word) { return IsAt(tokens, i++, word); })) {
        return false;
      }
      next = i;
      return true;
    };
    while (next < tokens.size()) {
      if (take({"isolation", "level", "serializable"})) {
        script_.isolation = v1::ISOLATION_SERIALIZABLE;
      } else if (take({"isolation", "level", "repeatable", "read"})) {
        script_.isolation = v1::ISOLATION_REPEATABLE_READ;
      } else if (take({"isolation", "level", "read", "committed"}) ||
                 take({"isolation", "level", "read", "uncommitted"})) {
        script_.isolation = v1::ISOLATION_READ_COMMITTED;
      } else if (take({"read", "only"})) {
        script_.read_only = true;
      } else if (take({"read", "write"})) {
        script_.read_only = false;
      } else if (take({"deferrable"})) {
        script_.deferrable = true;
      } else if (take({"not", "deferrable"})) {
        script_.deferrable = false;
      } else if (!take({","})) {
        return SqlProblem{tokens[next].offset,
                          "a script's BEGIN takes only ISOLATION LEVEL, READ ONLY, READ WRITE and "
                          "[NOT] DEFERRABLE, then a semicolon"};
      }
    }
    return std::nullopt;
  }

  // The service refuses a SET that would outlast the transaction. Here the transaction is the
  // whole session, so SET LOCAL means the same.
  static void MakeLocal(Tokens tokens, ScriptStatement& statement) {
    if (tokens.size() < 2) return;
    const SqlToken& second = tokens[1];
    const bool is_name = IsAt(tokens, 2, ".") || IsAt(tokens, 2, "=") || IsAt(tokens, 2, "to");
    if (!is_name && (second.Is("local") || second.Is("constraints") || second.Is("transaction") ||
                     IsAt(tokens, 2, "characteristics"))) {
      return;
    }
    const std::size_t at = second.offset - statement.offset;
    if (!is_name && second.Is("session") && !IsAt(tokens, 2, "authorization")) {
      statement.sql.replace(at, second.text.size(), "LOCAL  ");
    } else {
      constexpr std::string_view kLocal = " LOCAL";
      statement.sql.insert(tokens[0].text.size(), kLocal);
      statement.added = kLocal.size();
    }
  }

  std::string_view text_;
  std::size_t done_ = 0;
  Script script_;
  std::optional<std::size_t> begin_;
  std::optional<std::size_t> end_;
  bool has_work_ = false;  // a statement other than SET has been seen
};

}  // namespace

std::variant<Script, SqlProblem> ParseScript(std::string_view text) {
  return ScriptParser(text).Parse();
}

}  // namespace pgkeel::command
