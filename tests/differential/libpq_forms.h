// Statements as libpq takes them, and its answers as the API's messages.
#ifndef PGKEEL_TESTS_DIFFERENTIAL_LIBPQ_FORMS_H_
#define PGKEEL_TESTS_DIFFERENTIAL_LIBPQ_FORMS_H_

#include <libpq-fe.h>

#include <string>
#include <vector>

#include "tests/differential/call.h"
#include "tests/differential/direct_values.h"
#include "tests/differential/transcript.h"
#include "tests/support/sql.h"

namespace pgkeel::test {

class BoundParams {
 public:
  explicit BoundParams(const Step& step);
  BoundParams(const BoundParams&) = delete;
  BoundParams& operator=(const BoundParams&) = delete;

  int count() const { return static_cast<int>(types_.size()); }
  const Oid* types() const { return types_.data(); }
  const char* const* values() const { return values_.data(); }

 private:
  std::vector<std::string> texts_;
  std::vector<const char*> values_;
  std::vector<Oid> types_;
};

v1::Diagnostic DiagnosticOf(const PGresult* result);
// Without its notices.
v1::Result ResultOf(PGresult* raw, Catalogue& catalogue);
// `notices` must outlive the connection.
void CollectNotices(const Sql& sql, Notices& notices);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_DIFFERENTIAL_LIBPQ_FORMS_H_
