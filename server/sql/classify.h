// What kind of statement a text is. Whatever is not recognised goes to PostgreSQL as it is.
#ifndef PGKEEL_SERVER_SQL_CLASSIFY_H_
#define PGKEEL_SERVER_SQL_CLASSIFY_H_

#include <cstdint>
#include <string>
#include <string_view>
#include <unordered_map>

#include "server/policy/budget.h"
#include "server/sql/effects.h"
#include "server/sql/session_effects.h"
#include "server/sql/shape.h"

namespace pgkeel {

struct Classification {
  enum class Scope : std::uint8_t {
    kAnywhere,
    kStandalone,   // refuses a transaction block, or commits by itself
    kTransaction,  // pointless unless other statements follow in the same transaction
    kRefused,      // needs a session, or is not one statement
  };

  Scope scope = Scope::kAnywhere;
  // For kTransaction and kRefused: why not, and what to use instead. Static text.
  std::string_view objection;
  std::string_view alternative;

  bool is_query = false;            // SELECT or DML, rather than a utility statement
  bool cacheable = false;           // a prepared copy means the same later
  bool casts_parameters = false;    // every $n is followed by ::
  bool searches_tables = false;     // so that its best plan may depend on its parameters
  bool returns_user_types = false;  // it may, that is
  bool explain_analyze = false;
  bool partly_read = false;  // it is too long for all of this to be sure
  Effects effects;
  SessionEffects session;
  Complexity complexity;
  ShapePtr shape;  // null for pgkeel's own statements
};

// `sql` must be UTF-8 without NUL.
Classification Classify(std::string_view sql, const FunctionNames& built_in = {});

// Classify, remembering recent texts in bounded memory.
class Classifier {
 public:
  Classification Classify(const std::string& sql);
  void SetBuiltInFunctions(const std::string& lines);  // one name on each

 private:
  std::string built_in_lines_;
  FunctionNames built_in_;
  std::unordered_map<std::string, Classification> known_;
  std::size_t bytes_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_CLASSIFY_H_
