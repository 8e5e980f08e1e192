#include "server/sql/classify.h"

#include <algorithm>
#include <utility>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/str_split.h"
#include "server/sql/comments.h"
#include "server/sql/reading.h"
#include "server/sql/tokens.h"

namespace pgkeel {
namespace {

using Scope = Classification::Scope;

constexpr std::size_t kMaxRememberedBytes = std::size_t{4} << 20;

// Queries that differ only in their numbers are of one kind and one shape. This writes the one that
// has 0 for each, and is false if `sql` is no query. It reads only as far as it needs no scanner.
bool ZeroNumbers(std::string_view sql, std::string& zeroed) {
  const std::string first = absl::AsciiStrToLower(std::string(sql.substr(0, 6)));
  if (first != "select" && first != "insert" && first != "update" && first != "delete")
    return false;
  zeroed.clear();
  std::size_t copied = 0;
  for (std::size_t at = 0, end = 0; at < sql.size(); at = end) {
    const char c = sql[at];
    end = at + 1;
    if (c == '\'' || c == '"') {
      end = std::min(sql.find(c, end), sql.size() - 1) + 1;
      if (sql.substr(at, end - at).find('\\') != std::string_view::npos) break;
    } else if (IsWordCharacter(c)) {
      while (end < sql.size() && IsWordCharacter(sql[end])) ++end;
      const std::string_view word = sql.substr(at, end - at);
      if (word.find('$') != std::string_view::npos) break;
      if (!std::ranges::all_of(word, absl::ascii_isdigit)) continue;
      zeroed.append(sql.substr(copied, at - copied)).push_back('0');
      copied = end;
    } else if (sql.substr(at, 2) == "--" || sql.substr(at, 2) == "/*") {
      break;
    }
  }
  zeroed.append(sql.substr(copied));
  return true;
}

bool HasSecondStatement(const Words& s) {
  if (s.HasDoubtfulString()) return false;  // PostgreSQL refuses a second statement too
  if (s.At(0, {"create"}) && s.Has({"begin"}, {"atomic"})) return false;
  int depth = 0;  // CREATE RULE has statements in parentheses
  bool ended = false;
  for (const Token& token : s.tokens()) {
    if (token.Is(";")) {
      ended = ended || depth == 0;
    } else if (ended) {
      return true;
    }
    if (token.Is("(")) ++depth;
    if (token.Is(")")) --depth;
  }
  return false;
}

bool StandsAlone(const Words& s) {
  if (s.At(0, {"create", "drop"}) && s.At(1, {"database", "tablespace"})) return true;
  if (s.At(0, {"create", "drop"}) && s.Has({"index"}, {"concurrently"})) return true;
  if (s.At(0, {"reindex"}) && s.Has({"concurrently"})) return true;
  if (s.At(0, {"alter"}) && s.At(1, {"system"})) return true;
  return s.At(0, {"vacuum"}) || CodeCommits(Words(s.Code()));
}

Classification Restricted(Scope scope, std::string_view objection, std::string_view alternative) {
  return {.scope = scope, .objection = objection, .alternative = alternative};
}

Classification ScopeOf(const Words& s, const SessionEffects& session) {
  constexpr std::string_view kUseTransaction = "Send it in a Transaction or an atomic Batch.";
  if (s.tokens().empty()) {
    return Restricted(Scope::kRefused, "The SQL is empty.", "Send one statement.");
  }
  if (HasSecondStatement(s)) {
    return Restricted(Scope::kRefused, "The SQL holds more than one statement.",
                      "Send each as its own Statement, in a Batch or a Transaction, or all as a "
                      "Session's script.");
  }
  if (s.At(0, {"savepoint", "release"}) ||
      (s.At(0, {"rollback"}) && (s.At(1, {"to"}) || s.At(2, {"to"})))) {
    return Restricted(Scope::kTransaction, "A savepoint ends with its transaction.",
                      kUseTransaction);
  }
  if (s.At(0, {"declare", "fetch", "move", "close"})) {
    return Restricted(Scope::kTransaction, "A cursor ends with its transaction.",
                      "Use StreamQuery, or send it in a Transaction or an atomic Batch.");
  }
  if (s.At(0, {"begin", "start", "commit", "end", "rollback", "abort"}) ||
      (s.At(0, {"prepare"}) && s.At(1, {"transaction"}))) {
    return Restricted(
        Scope::kRefused, "Transactions are not begun or ended with SQL.",
        "Use the Transaction RPC and its commit and rollback steps, a Batch, or a Session.");
  }
  if (s.At(0, {"set"}) && s.At(1, {"transaction"}) && s.At(2, {"snapshot"})) {
    return Restricted(Scope::kTransaction, "A snapshot ends with its transaction.",
                      kUseTransaction);
  }
  if (s.At(0, {"set"}) && s.At(1, {"transaction"})) {
    return Restricted(Scope::kRefused, "A transaction's mode is fixed when it begins.",
                      "Use options.isolation, options.read_only and options.deferrable.");
  }
  if (s.At(0, {"set"}) && s.At(1, {"local", "constraints"}) && !s.At(2, {"."})) {
    return Restricted(Scope::kTransaction,
                      "SET LOCAL and SET CONSTRAINTS end with their transaction.",
                      "Use options.settings, or send it in a Transaction or an atomic Batch.");
  }
  if (s.At(0, {"set", "reset"})) {
    return Restricted(
        Scope::kRefused, "SET and RESET change a session, and calls have none.",
        "Use options.settings, SET LOCAL in a Transaction or an atomic Batch, or a Session.");
  }
  if (s.At(0, {"prepare", "execute", "deallocate"})) {
    return Restricted(Scope::kRefused, "Prepared statements belong to a session.",
                      "Send the SQL itself through Query with params; pgkeel prepares it for you. "
                      "Or use a Session.");
  }
  if (s.At(0, {"listen", "unlisten"})) {
    return Restricted(Scope::kRefused, "LISTEN needs a session, and calls have none.",
                      "Use the Listen RPC. NOTIFY works through Query.");
  }
  if (s.At(0, {"discard", "load"})) {
    return Restricted(Scope::kRefused, "DISCARD and LOAD change a session, and calls have none.",
                      "Leave it out: every Query starts clean. Or use a Session.");
  }
  if (session.copy != SessionEffects::Copy::kNone) {
    return Restricted(Scope::kRefused, "This call cannot carry the data of a COPY.",
                      "Use the CopyIn or CopyOut RPC, or a Session.");
  }
  return {.scope = StandsAlone(s) ? Scope::kStandalone : Scope::kAnywhere};
}

Complexity ComplexityOf(const Words& s) {
  Complexity complexity{
      // A query may do anything in the part that was not read, and must not be short of time.
      .several_tables = s.Has({"join"}) || s.At(0, {"merge"}) || s.cut_short(),
      .subquery = s.cut_short(),
      .grouped = s.Has({"group"}, {"by"}) || s.cut_short(),
      .explain = s.At(0, {"explain"}),
  };
  // One for each open bracket. FROM also appears in functions, where no query has begun.
  struct Level {
    bool query = false;
    bool in_table_list = false;
    int tables = 0;
  };
  std::vector<Level> levels(1);
  for (std::size_t i = 0; i < s.tokens().size(); ++i) {
    Level& level = levels.back();
    if (s.At(i, {"(", "["})) {
      if (i > 0 && s.At(i + 1, {"select", "with"})) complexity.subquery = true;
      levels.emplace_back();
    } else if (s.At(i, {")", "]"})) {
      if (levels.size() > 1) levels.pop_back();
    } else if (s.At(i, {"select", "delete"})) {
      level.query = true;
      level.in_table_list = false;
    } else if (s.At(i, {"update"}) && !s.At(i - 1, {"for", "key", "do", "on"})) {
      level = {.query = true, .tables = 1};
    } else if (s.At(i, {"where", "group", "having", "order", "window", "returning", "for", "on"})) {
      level.in_table_list = false;
    } else if ((level.query && s.At(i, {"from"}) &&
                !(s.At(i - 1, {"distinct"}) && s.At(i - 2, {"is", "not"}))) ||
               (level.in_table_list && s.At(i, {",", "using"}))) {
      level.in_table_list = true;
      if (++level.tables > 1) complexity.several_tables = true;
    }
  }
  return complexity;
}

// PostgreSQL evaluates 'now'::timestamptz and its kin when it parses, so a prepared copy would
// keep the first value.
bool NamesTheCurrentTime(const Token& token) {
  if (!token.word.empty() || token.text.starts_with('"')) return false;
  if (token.text.size() > kScanWindowBytes) return true;  // too long to search, or to cache
  std::string word;
  for (const char c : std::string(token.text) + " ") {
    if (absl::ascii_isalpha(c)) {
      word += absl::ascii_tolower(c);
      continue;
    }
    if (word == "now" || word == "today" || word == "tomorrow" || word == "yesterday") return true;
    word.clear();
  }
  return false;
}

bool CastsParameters(const Words& s) {
  for (std::size_t i = 0; i < s.tokens().size(); ++i) {
    const bool is_parameter = s.tokens()[i].parameter() != 0;
    if (is_parameter && !(s.At(i + 1, {":"}) && s.tokens()[i + 1].text.starts_with("::")))
      return false;
  }
  return true;
}

}  // namespace

bool CodeCommits(const Words& code) {
  for (std::size_t i = 1; i < code.tokens().size(); ++i) {
    if (code.At(i, {"commit", "rollback"}) &&
        code.At(i - 1, {";", "begin", "then", "else", "loop"}))
      return true;
  }
  return false;
}

Classification Classify(std::string_view sql, const FunctionNames& built_in) {
  Reading reading(sql, built_in);
  while (!reading.done()) reading.Advance();
  return std::move(reading.kind());
}

Classification ClassifyWords(const Words& s, const FunctionNames& built_in) {
  const SessionEffects session = SessionEffectsOf(s);
  Classification result = ScopeOf(s, session);
  result.session = session;
  result.suspicion = SuspicionOf(s, session);
  result.effects = EffectsOf(s, built_in);
  result.is_query =
      s.At(0, {"select", "insert", "update", "delete", "merge", "with", "values", "table", "("});
  result.cacheable = result.is_query && !result.effects.changes_schema &&
                     std::ranges::none_of(s.tokens(), NamesTheCurrentTime);
  result.returns_user_types =
      s.At(0, {"select", "with", "values", "table", "(", "fetch", "execute", "call"}) ||
      s.Has({"returning"}) || (s.cut_short() && result.is_query);
  result.casts_parameters = !s.cut_short() && CastsParameters(s);
  result.searches_tables = s.Has({"from", "merge"}) || s.At(0, {"update", "with"});
  result.complexity = ComplexityOf(s);
  result.explain_analyze = result.complexity.explain && s.Has({"analyze", "analyse"});
  result.shape = std::make_shared<const Shape>(ShapeOf(s));
  return result;
}

const std::string& Classifier::KeyOf(const std::string& given) {
  const std::string_view bare = WithoutOuterComments(given);
  if (ZeroNumbers(bare, key_)) return key_;
  return bare.size() == given.size() ? given : key_.assign(bare);
}

const Classification* Classifier::Find(const std::string& given) {
  if (given.size() > kScanWindowBytes) return nullptr;
  auto found = known_.find(given);
  if (found == known_.end()) found = known_.find(KeyOf(given));
  return found == known_.end() ? nullptr : &found->second;
}

Classification Classifier::Classify(const std::string& given) {
  if (const Classification* known = Find(given)) return *known;
  const std::string& sql = KeyOf(given);
  // Starting afresh costs the texts in use one scan each, and needs no bookkeeping on a hit.
  if (bytes_ > kMaxRememberedBytes) {
    known_.clear();
    bytes_ = 0;
  }
  const Classification& kind = known_.emplace(sql, pgkeel::Classify(sql, built_in_)).first->second;
  bytes_ += sql.size() + sizeof(*known_.begin()) + sizeof(Shape) + kind.shape->text.size();
  return kind;
}

void Classifier::SetBuiltInFunctions(const std::string& lines) {
  if (lines == built_in_lines_) return;
  built_in_lines_ = lines;
  built_in_ = absl::StrSplit(lines, '\n');
  known_.clear();
  bytes_ = 0;
}

}  // namespace pgkeel
