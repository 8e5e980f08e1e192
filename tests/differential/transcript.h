// All that a caller is told, as text that is the same however the statements were sent.
#ifndef PGKEEL_TESTS_DIFFERENTIAL_TRANSCRIPT_H_
#define PGKEEL_TESTS_DIFFERENTIAL_TRANSCRIPT_H_

#include <google/protobuf/repeated_ptr_field.h>

#include <set>
#include <string>

#include "pgkeel/v1/failure.pb.h"
#include "pgkeel/v1/statement.pb.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {

using Notices = google::protobuf::RepeatedPtrField<v1::Diagnostic>;

// The step's failure, with the notices of the statements before it too.
v1::Failure WithEveryNotice(const StepAnswer& answer);

class Transcript {
 public:
  void Add(const v1::Result& result);
  // PostgreSQL's error and the notices before it; or, without one, pgkeel's own reason.
  void Add(const v1::Failure& failure);
  void Add(const Notices& notices);
  void AddLine(const std::string& line) { text_ += "    " + line + "\n"; }

  const std::string& text() const { return text_; }
  const std::set<std::string>& errors() const { return errors_; }  // SQLSTATEs

 private:
  std::string text_;
  std::set<std::string> errors_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_DIFFERENTIAL_TRANSCRIPT_H_
