#include "client/command/script/script.h"

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "text/transcoder.h"

namespace pgkeel::command {
namespace {

// A Transaction has one time limit for all of its statements, which a larger file could not meet.
constexpr std::uint64_t kMaxTransactionBytes = std::uint64_t{256} << 20;

constexpr const char* kMisplacedBegin =
    "a script is one transaction, so BEGIN may only stand at its start; remove this, or give "
    "--no-transaction";
constexpr const char* kUnendedBegin = "this BEGIN has no COMMIT; is the file cut short?";

bool IsAt(Tokens tokens, std::size_t index, std::string_view word) {
  return index < tokens.size() && tokens[index].Is(word);
}

// Whether it is a COPY with those two words outside its query.
bool Copies(Tokens tokens, std::string_view direction, std::string_view stream) {
  if (!tokens[0].Is("copy")) return false;
  int depth = 0;
  for (std::size_t i = 1; i < tokens.size(); ++i) {
    depth += static_cast<int>(tokens[i].Is("(")) - static_cast<int>(tokens[i].Is(")"));
    if (depth == 0 && tokens[i].Is(direction) && IsAt(tokens, i + 1, stream)) return true;
  }
  return false;
}

// The name in "SELECT pg_catalog.name(", or nothing.
std::string_view CalledFunction(Tokens tokens) {
  const std::size_t name = IsAt(tokens, 1, "pg_catalog") && IsAt(tokens, 2, ".") ? 3 : 1;
  return tokens[0].Is("select") && IsAt(tokens, name + 1, "(") ? tokens[name].text : "";
}

bool BeginsTransaction(Tokens tokens) {
  return tokens[0].Is("begin") || (tokens[0].Is("start") && IsAt(tokens, 1, "transaction"));
}

// Also COMMIT AND CHAIN, PREPARE TRANSACTION and their kind, but not a rollback to a savepoint.
bool EndsTransaction(Tokens tokens) {
  const SqlToken& first = tokens[0];
  if (first.Is("prepare")) return IsAt(tokens, 1, "transaction") && tokens.size() == 3;
  return (first.Is("commit") || first.Is("end") || first.Is("rollback") || first.Is("abort")) &&
         !IsAt(tokens, 1, "to") && !IsAt(tokens, 2, "to");
}

// The name in "SET client_encoding = 'name'" or "SET NAMES 'name'", which is the last token.
std::optional<std::string> SetEncoding(Tokens tokens) {
  const std::size_t at = IsAt(tokens, 1, "session") || IsAt(tokens, 1, "local") ? 2 : 1;
  const bool sets = (IsAt(tokens, at, "client_encoding") && tokens.size() == at + 3) ||
                    (IsAt(tokens, at, "names") && tokens.size() == at + 2);
  if (!tokens[0].Is("set") || !sets) return std::nullopt;
  std::string name(tokens.back().text);
  if (tokens.back().Is("default") || (name.ends_with('\'') && !name.starts_with('\''))) {
    return std::nullopt;
  }
  std::erase_if(name, [](char c) { return c == '\'' || c == '"'; });
  return name;
}

// One spelling for the names under which a file is read alike. Empty for UTF-8.
std::string ReadingOf(std::string encoding) {
  std::erase_if(encoding, [](char c) { return !absl::ascii_isalnum(c); });
  absl::AsciiStrToUpper(&encoding);
  return NamesUtf8(encoding) || encoding == "SQLASCII" ? "" : encoding;
}

// The service refuses a SET that would outlast the transaction. Here the transaction is the
// whole session, so SET LOCAL means the same.
void MakeLocal(Tokens tokens, ScriptStatement& statement) {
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

// So does pg_dump's way of setting the search path, which a pooler would otherwise forbid.
void MakeSetConfigLocal(Tokens tokens, ScriptStatement& statement) {
  if (tokens.size() != 11 || !tokens[1].Is("pg_catalog") || !tokens[9].Is("false")) return;
  statement.sql.replace(tokens[9].offset - statement.offset, tokens[9].text.size(), "true ");
}

}  // namespace

ScriptReader::ScriptReader(std::string name, TextSupply supply, ScriptMode mode)
    : splitter_(std::move(name), std::move(supply)),
      one_transaction_(mode == ScriptMode::kOneTransaction),
      plan_{.needs_session = !one_transaction_} {}

std::optional<ScriptStatement> ScriptReader::Next() {
  while (const std::optional<ScriptSplitter::Statement> found = splitter_.Next()) {
    if (one_transaction_ && TakeControl(found->tokens)) continue;
    if (!one_transaction_) FollowBlocks(found->tokens);
    ++plan_.statements;
    return Prepare(found->tokens, found->end);
  }
  CheckEnd();
  return std::nullopt;
}

void ScriptReader::ReadToEnd() {
  while (Next().has_value()) {
  }
}

bool ScriptReader::TakeControl(Tokens tokens) {
  const SqlToken& first = tokens[0];
  if (after_end_.has_value()) {
    splitter_.Fail(*after_end_);
    return true;
  }
  if (large_objects_.has_value()) {
    const std::string_view function = CalledFunction(tokens);
    if (function.starts_with("lo_") || function == "lowrite") {
      plan_.needs_session = true;
      return false;
    }
    if (tokens.size() > 1 || !first.Is("commit")) splitter_.Fail(*large_objects_);
    large_objects_.reset();
    return true;
  }
  if (BeginsTransaction(tokens)) {
    Begin(tokens);
    return true;
  }
  const bool rolls_back = first.Is("rollback") || first.Is("abort");
  const bool bare = tokens.size() == 1 ||
                    (tokens.size() == 2 && (tokens[1].Is("work") || tokens[1].Is("transaction")));
  if (!bare || !(rolls_back || first.Is("commit") || first.Is("end"))) return false;
  after_end_ = splitter_.ProblemAt(first.offset,
                                   "a script is one transaction, so only its last statement may "
                                   "end it; remove this, or give --no-transaction");
  plan_.roll_back = rolls_back;
  return true;
}

void ScriptReader::Begin(Tokens tokens) {
  if (unended_.has_value() || has_work_) {
    // pg_dump wraps its large objects in a transaction of their own, which is merged into this one.
    large_objects_ = splitter_.ProblemAt(tokens[0].offset, kMisplacedBegin);
    if (tokens.size() > 1 || !has_work_) splitter_.Fail(*large_objects_);
    return;
  }
  unended_ = splitter_.ProblemAt(tokens[0].offset, kUnendedBegin);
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
      plan_.isolation = v1::ISOLATION_SERIALIZABLE;
    } else if (take({"isolation", "level", "repeatable", "read"})) {
      plan_.isolation = v1::ISOLATION_REPEATABLE_READ;
    } else if (take({"isolation", "level", "read", "committed"}) ||
               take({"isolation", "level", "read", "uncommitted"})) {
      plan_.isolation = v1::ISOLATION_READ_COMMITTED;
    } else if (take({"read", "only"})) {
      plan_.read_only = true;
    } else if (take({"read", "write"})) {
      plan_.read_only = false;
    } else if (take({"deferrable"})) {
      plan_.deferrable = true;
    } else if (take({"not", "deferrable"})) {
      plan_.deferrable = false;
    } else if (!take({","})) {
      splitter_.Fail(tokens[next].offset,
                     "a script's BEGIN takes only ISOLATION LEVEL, READ ONLY, READ WRITE and "
                     "[NOT] DEFERRABLE, then a semicolon");
      return;
    }
  }
}

// A block that the file leaves open would be rolled back when the session ends.
void ScriptReader::FollowBlocks(Tokens tokens) {
  const bool chains = tokens.back().Is("chain") && !IsAt(tokens, tokens.size() - 2, "no");
  if (BeginsTransaction(tokens)) {
    unended_ = splitter_.ProblemAt(tokens[0].offset, kUnendedBegin);
  } else if (EndsTransaction(tokens) && !chains) {
    unended_.reset();
  }
}

ScriptStatement ScriptReader::Prepare(Tokens tokens, std::size_t end) {
  const SqlToken& first = tokens[0];
  ScriptStatement statement{.sql = window().text.substr(first.offset, end - first.offset),
                            .offset = first.offset};
  absl::StripTrailingAsciiWhitespace(&statement.sql);
  if (const auto encoding = SetEncoding(tokens)) {
    if (plan_.encoding.empty() && !has_work_) plan_.encoding = *encoding;
    if (ReadingOf(*encoding) != ReadingOf(plan_.encoding)) {
      splitter_.Fail(first.offset,
                     "a file has one encoding, which only its first statements may name; move this "
                     "to the start, or split the file here");
    }
    // The text has been converted by now.
    statement.sql.replace(tokens.back().offset - first.offset, std::string::npos, "'UTF8'");
  }
  if (first.Is("set")) {
    if (one_transaction_) MakeLocal(tokens, statement);
    return statement;
  }
  has_work_ = has_work_ || !BeginsTransaction(tokens);
  if (one_transaction_ && CalledFunction(tokens) == "set_config") {
    MakeSetConfigLocal(tokens, statement);
  }
  statement.has_copy_data = Copies(tokens, "from", "stdin");
  if (statement.has_copy_data) splitter_.ExpectCopyData(first.offset);
  plan_.needs_session = plan_.needs_session || statement.has_copy_data || first.Is("reset");

  if (unfit_for_session_.has_value()) return statement;
  if (one_transaction_ && EndsTransaction(tokens)) {
    unfit_for_session_ = splitter_.ProblemAt(
        first.offset, "a script is one transaction, which only a plain COMMIT or ROLLBACK may end");
  } else if (Copies(tokens, "to", "stdout")) {
    unfit_for_session_ = splitter_.ProblemAt(
        first.offset, "COPY TO STDOUT cannot run in a script; use 'pgkeel copy out'");
  }
  return statement;
}

void ScriptReader::CheckEnd() {
  plan_.blank = splitter_.blank();
  plan_.needs_session = plan_.needs_session || splitter_.size() > kMaxTransactionBytes;
  if (splitter_.has_unfinished_dump()) {
    splitter_.Fail(window().text.size(),
                   "this dump lacks its last comment, \"PostgreSQL database dump complete\"; is "
                   "the file cut short? If that is meant, remove its first comment too");
  }
  if (large_objects_.has_value()) splitter_.Fail(*large_objects_);
  if (unended_.has_value() && !after_end_.has_value()) splitter_.Fail(*unended_);
  // A Transaction refuses these itself, when they are reached.
  if (plan_.needs_session && unfit_for_session_.has_value()) splitter_.Fail(*unfit_for_session_);
}

std::string DeclaredEncoding(std::string_view head) {
  std::string ascii(head);
  std::ranges::replace_if(ascii, [](char c) { return !absl::ascii_isascii(c); }, '_');
  ScriptReader reader("", WholeText(std::move(ascii)), ScriptMode::kAsWritten);
  while (!reader.has_work() && reader.plan().encoding.empty() && reader.Next().has_value()) {
  }
  return reader.plan().encoding;
}

}  // namespace pgkeel::command
