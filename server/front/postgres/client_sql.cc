#include "server/front/postgres/client_sql.h"

#include <algorithm>
#include <array>
#include <utility>

#include "absl/strings/ascii.h"
#include "server/postgres/set_command.h"
#include "server/sql/script_splitter.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

using Control = SessionEffects::Control;

// A script's later statements are not listed or totalled, so they keep no shape.
constexpr std::size_t kMaxShapes = 100;
constexpr std::size_t kMaxNamedStatements = 1000;

bool Mentions(std::string_view text, std::string_view word) {
  return text.find(word) != std::string_view::npos;
}

// Takes the name that starts `rest`, as PostgreSQL would read it.
std::string TakeName(std::string_view& rest) {
  rest = SkipComments(rest.substr(0, 1000));
  if (rest.starts_with('"')) return std::string(rest.substr(1, rest.find('"', 1) - 1));
  const std::string name(rest.begin(), std::ranges::find_if_not(rest, IsWordCharacter));
  rest.remove_prefix(name.size());
  return absl::AsciiStrToLower(name);
}

// Strings and code are searched too, since they may be run.
void FindNamedStatements(std::string_view lower, ClientSql& sql) {
  for (const std::string_view word : {"execute", "prepare", "deallocate"}) {
    for (std::size_t at = lower.find(word);
         at != std::string_view::npos && sql.named.size() < kMaxNamedStatements;
         at = lower.find(word, at + 1)) {
      sql.sees_statements = true;
      std::string_view rest = std::string_view(sql.text).substr(at + word.size());
      sql.named.push_back({.name = TakeName(rest), .runs = word == "execute"});
    }
  }
  std::erase_if(sql.named, [](const auto& named) { return named.name.empty(); });
}

// Of SET statement_timeout.
std::optional<Duration> TimeLimitSetBy(const Words& s) {
  const std::size_t at = s.At(1, {"session", "local"}) ? 2 : 1;
  if (!s.At(0, {"set"}) || SettingAt(s, at) != "statement_timeout") return std::nullopt;
  std::string value(at + 2 < s.tokens().size() ? s.tokens()[at + 2].text : "");
  std::erase_if(value, [](char c) { return c == '\'' || absl::ascii_isspace(c); });
  constexpr std::array<std::string_view, 6> kUnits = {"", "ms", "s", "min", "h", "d"};
  const std::size_t digits = std::min(value.find_first_not_of("0123456789"), value.size());
  const bool plain = digits < 9 && !value.starts_with('0') &&
                     std::ranges::count(kUnits, std::string_view(value).substr(digits)) > 0;
  return plain && (digits < 5 || !value.ends_with('d')) ? ParseTimeLimit(value) : 0s;
}

// Only a statement that is not plainly innocent is searched.
void AddStatement(const std::string& text, Classification kind, ClientSql& sql) {
  if (sql.statements.size() >= kMaxShapes) kind.shape = nullptr;
  ClientSql::Statement& statement = sql.statements.emplace_back(std::move(kind));
  const SessionEffects& session = statement.kind.session;
  sql.may_copy_in |= session.copy == SessionEffects::Copy::kFromClient;
  const bool discards = session.state == SessionEffects::State::kDiscarded;
  const bool sets = statement.kind.effects.sets == Effects::Sets::kAnySetting;
  if (!sets && statement.kind.suspicion.of == Suspicion::Of::kNothing) return;
  const Words words(text);
  const std::string lower = absl::AsciiStrToLower(text);
  if (session.resets) statement.subject = SettingResetBy(words);
  if (words.At(0, {"deallocate"}))
    statement.subject = words.NameAt(words.At(1, {"prepare"}) && !words.NameAt(2).empty() ? 2 : 1);
  statement.time_limit = TimeLimitSetBy(words);
  // The name that set_config is given may be a parameter.
  const bool sets_limits = Mentions(lower, "_timeout") || (sets && Mentions(lower, "set_config"));
  if (!words.At(0, {"set", "reset"}) && Mentions(lower, "statement_timeout"))
    statement.time_limit = 0s;
  sql.sets_limits |= sets_limits || discards || statement.subject == "all";
  sql.resets |= session.resets || discards;
  sql.sees_statements |= discards;
}

void SearchWhole(ClientSql& sql) {
  // In some client encodings, the second byte of a character can look like a backslash.
  sql.doubtful |= Mentions(sql.text, "\\") && !IsUtf8(sql.text);
  const bool innocent = !sql.doubtful && std::ranges::all_of(sql.statements, [](const auto& one) {
    return one.kind.suspicion.of == Suspicion::Of::kNothing;
  });
  sql.sees_statements |=
      Mentions(sql.text, "_prepared_statement") || Mentions(sql.text, "_PREPARED_STATEMENT");
  if (innocent) return;
  const std::string lower = absl::AsciiStrToLower(sql.text);
  FindNamedStatements(lower, sql);
  sql.hides_deallocate = Mentions(lower, "deallocate") &&
                         (sql.statements.size() != 1 || sql.statements[0].subject.empty());
  sql.may_copy_in |= sql.doubtful && Mentions(lower, "copy");
  sql.sets_limits |= sql.doubtful && Mentions(lower, "_timeout");
}

std::size_t WeightOf(const ClientSql& sql) {
  constexpr std::size_t kBesideEachStatement = 256;  // for its shape, and the names in it
  return sizeof(sql) + sql.text.size() +
         sql.statements.capacity() * (sizeof(ClientSql::Statement) + kBesideEachStatement);
}

}  // namespace

bool ClientSql::LeavesBlockOpen() const {
  bool open = false;
  for (const Statement& statement : statements) {
    const SessionEffects& effects = statement.kind.session;
    if (effects.control != Control::kNone)
      open = effects.control == Control::kBegin || effects.chains;
  }
  return open;
}

bool ClientSql::OnlyEndsBlock() const {
  if (statements.size() != 1 || doubtful) return false;
  const SessionEffects& effects = statements[0].kind.session;
  return !effects.chains &&
         (effects.control == Control::kCommit || effects.control == Control::kRollback);
}

const SqlPtr& UnseenSql() {
  static const SqlPtr kUnseen = [] {
    auto sql = std::make_shared<ClientSql>();
    sql->statements.emplace_back(Classify("EXECUTE unseen"));
    return sql;
  }();
  return kUnseen;
}

Task<Fallible<SqlPtr>> ReadClientSql(Planning& planning, Call& call, const Budget& budget,
                                     std::string text) {
  const auto sql = std::make_shared<ClientSql>();
  sql->text = std::move(text);
  sql->memory = Reservation(call.memory());
  SqlReader reader(planning, call, budget);
  // It takes the scanner to tell whether what follows a semicolon is a comment, as after ';--'.
  const bool is_script =
      sql->text.find_first_not_of("; \t\r\n", sql->text.find(';')) != std::string::npos;
  if (!is_script && !SkipFiller(sql->text).empty()) {
    Fallible<Classification> kind = co_await reader.Read(sql->text);
    if (!kind.ok()) co_return std::move(kind.failure());
    AddStatement(sql->text, std::move(*kind), *sql);
  }
  ScriptSplitter splitter(is_script ? std::string_view(sql->text) : "");
  std::optional<Failure> failure;
  while (!splitter.done() && !failure) {
    const std::vector<std::string_view> parts = [&] {
      const Turns::Meter meter(planning.turns);
      return splitter.Advance();
    }();
    for (const std::string_view part : parts) {
      const std::string statement(part);
      Fallible<Classification> kind = co_await reader.Read(statement);
      if (!kind.ok()) co_return std::move(kind.failure());
      AddStatement(statement, std::move(*kind), *sql);
    }
    failure = Reserve(sql->memory, WeightOf(*sql), v1::FAILURE_CODE_INVALID_REQUEST);
    if (!failure && !splitter.done()) failure = co_await reader.AwaitTurn(kScanWindowBytes);
  }
  if (!failure) failure = Reserve(sql->memory, WeightOf(*sql), v1::FAILURE_CODE_INVALID_REQUEST);
  if (failure) co_return *std::move(failure);
  sql->doubtful = splitter.malformed() || splitter.has_doubtful_string();
  bool hides = splitter.malformed();
  for (ClientSql::Statement& statement : sql->statements)
    HideIfInDoubt(statement.kind.shape, hides);
  if (sql->doubtful && sql->statements.empty()) sql->statements = UnseenSql()->statements;
  SearchWhole(*sql);
  co_return SqlPtr(sql);
}

SqlPtr SharedSql::Find(std::string_view text) const {
  const auto found = texts_.find(text);
  return found == texts_.end() ? nullptr : found->second.lock();
}

SqlPtr SharedSql::Add(SqlPtr sql) {
  if (SqlPtr known = Find(sql->text)) return known;
  SqlPtr shared(sql.get(), [this, sql](const ClientSql* last) { texts_.erase(last->text); });
  texts_.emplace(shared->text, shared);
  return shared;
}

}  // namespace pgkeel
