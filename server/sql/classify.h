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
#include "server/sql/suspicion.h"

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
  bool kind_in_doubt = false;  // words too far into a long text may make it another kind
  Effects effects;
  SessionEffects session;
  Suspicion suspicion;
  Complexity complexity;
  ShapePtr shape;  // null for pgkeel's own statements
};

// `sql` must be UTF-8 without NUL. This reads all of it at once; a Reading does it in parts.
Classification Classify(std::string_view sql, const FunctionNames& built_in = {});

// As far as these words show.
Classification ClassifyWords(const Words& s, const FunctionNames& built_in);
// Whether a DO block's code has a COMMIT or ROLLBACK statement. One that is missed here, or that
// sits in a procedure, is found when PostgreSQL objects to it.
bool CodeCommits(const Words& code);

// Remembers recent short texts in bounded memory.
class Classifier {
 public:
  // Null if it is not remembered. It lasts until the next change to the classifier.
  const Classification* Find(const std::string& given);
  // For a text of at most kScanWindowBytes.
  Classification Classify(const std::string& given);
  const FunctionNames& built_in() const { return built_in_; }
  void SetBuiltInFunctions(const std::string& lines);  // one name on each

 private:
  // What stands for all texts that differ from it only in numbers and comments.
  const std::string& KeyOf(const std::string& given);

  std::string built_in_lines_;
  FunctionNames built_in_;
  std::unordered_map<std::string, Classification> known_;
  std::size_t bytes_ = 0;
  std::string key_;  // kept for its buffer
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_CLASSIFY_H_
