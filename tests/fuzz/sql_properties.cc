// The classifier, which has only the scanner, against PostgreSQL's whole grammar.
#include <pg_query.h>

#include <nlohmann/json.hpp>
#include <set>

#include "server/sql/classify.h"
#include "server/sql/plain_insert.h"
#include "server/sql/script_splitter.h"
#include "tests/fuzz/properties.h"
#include "text/utf8.h"

namespace pgkeel::fuzz {
namespace {

using Scope = Classification::Scope;

// The grammar's own output recurses without a limit.
constexpr std::size_t kMaxParsedBytes = 600;

// The statements, or null if the grammar refuses the text.
nlohmann::json Parsed(const std::string& sql) {
  if (sql.size() > kMaxParsedBytes) return nullptr;
  const PgQueryParseResult result = pg_query_parse(sql.c_str());
  const nlohmann::json tree = nlohmann::json::parse(
      result.error == nullptr ? result.parse_tree : "", nullptr, /*allow_exceptions=*/false);
  pg_query_free_parse_result(result);
  return tree.is_discarded() ? nullptr : tree.at("stmts");
}

void CheckPlainInsert(const std::string& sql, const nlohmann::json& statement) {
  const std::optional<PlainInsert> insert = ReadPlainInsert(sql);
  if (!insert) return;
  const nlohmann::json::json_pointer rows("/InsertStmt/selectStmt/SelectStmt/valuesLists");
  Holds(statement.contains(rows) && statement.at(rows).size() == insert->rows,
        "a plain insert has as many rows as the grammar finds");
  const nlohmann::json leaves = statement.flatten();
  for (const auto& leaf : leaves.items()) {
    for (const char* node : {"returningList", "onConflictClause", "SubLink", "A_Expr", "args",
                             "limitCount", "withClause", "indirection"}) {
      Holds(leaf.key().find(node) == std::string::npos, "a plain insert has only plain values");
    }
  }
}

}  // namespace

void CheckClassification(const std::string& input) {
  if (!IsUtf8(input) || input.find('\0') != std::string::npos) return;
  const Classification kind = Classify(input);
  const Classification commented = Classify("/* ; BEGIN */ -- '\n" + input);
  Holds(commented.scope == kind.scope && commented.shape->fingerprint == kind.shape->fingerprint,
        "a comment changes nothing");
  const std::string& shape = kind.shape->text;
  Holds(IsUtf8(shape) && shape.size() <= 1000, "a shape is short text");
  Holds(shape.find('"') != std::string::npos || shape.find('\'') == std::string::npos,
        "a shape has no string in it");

  const nlohmann::json statements = Parsed(input);
  if (statements.is_null()) return;
  ScriptSplitter splitter(input);
  Holds(splitter.Advance().size() == statements.size() && splitter.done() && !splitter.malformed(),
        "a script is cut into as many statements as the grammar finds");
  if (statements.size() != 1) {
    // PostgreSQL refuses what follows a function's body of several statements, and is left to
    // decide where a string with \' in it ends.
    Holds(kind.scope == Scope::kRefused || input.find("\\'") != std::string::npos ||
              statements.dump().find("CreateFunctionStmt") != std::string::npos,
          "only one statement is let through");
    return;
  }
  CheckPlainInsert(input, statements[0].at("stmt"));
  const auto node = statements[0].at("stmt").begin();
  const std::set<std::string> queries = {"SelectStmt", "InsertStmt", "UpdateStmt", "DeleteStmt",
                                         "MergeStmt"};
  const std::set<std::string> of_a_session = {
      "TransactionStmt",   "VariableSetStmt", "ConstraintsSetStmt", "ListenStmt",  "UnlistenStmt",
      "PrepareStmt",       "ExecuteStmt",     "DeallocateStmt",     "DiscardStmt", "LoadStmt",
      "DeclareCursorStmt", "FetchStmt",       "ClosePortalStmt"};
  const bool with_client = node.key() == "CopyStmt" && !node->contains("filename");
  const bool restricted = kind.scope == Scope::kRefused || kind.scope == Scope::kTransaction;
  if (node.key() == "CopyStmt" && input.find("''") != std::string::npos) return;  // "no" file name
  Holds(restricted == (of_a_session.contains(node.key()) || with_client),
        "exactly the statements that need a session are restricted");
  Holds(kind.is_query == queries.contains(node.key()), "exactly the queries are taken for queries");
  Holds(!kind.is_query || kind.scope == Scope::kAnywhere, "a query runs in a transaction");
}

}  // namespace pgkeel::fuzz
