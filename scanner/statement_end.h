// Finds the semicolons that end statements, in a text of several.
#ifndef PGKEEL_SCANNER_STATEMENT_END_H_
#define PGKEEL_SCANNER_STATEMENT_END_H_

#include <cstdint>

#include "scanner/sql_scanner.h"

namespace pgkeel {

// The grammar has inner semicolons in two places: CREATE RULE's parentheses and BEGIN ATOMIC.
class StatementEndFinder {
 public:
  // Takes each token in turn. True if this one ends a statement.
  bool Ends(const SqlToken& token);

 private:
  enum class Place : std::uint8_t {
    kStart,
    kAfterCreate,
    kOther,        // in any statement but the definition of a routine
    kRoutine,      // in that, outside its body
    kAfterBegin,   // in that, just after BEGIN
    kBodyBetween,  // in the body, where a statement or END may come
    kBody,
  };

  Place After(const SqlToken& token) const;

  Place place_ = Place::kStart;
  int depth_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SCANNER_STATEMENT_END_H_
