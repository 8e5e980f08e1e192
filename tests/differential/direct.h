// The oracle: a call made with plain libpq. It shares no code with the server.
#ifndef PGKEEL_TESTS_DIFFERENTIAL_DIRECT_H_
#define PGKEEL_TESTS_DIFFERENTIAL_DIRECT_H_

#include <string>

#include "tests/differential/call.h"
#include "tests/differential/direct_values.h"
#include "tests/differential/transcript.h"

namespace pgkeel::test {

class Direct {
 public:
  explicit Direct(const std::string& url) : url_(url), catalogue_(url) {}

  // Opens a fresh connection wherever that route makes a call. The connection is given the output
  // settings that docs/values.md promises and the call's own options, and nothing else.
  Transcript Run(const Call& call, Route route);

 private:
  std::string url_;
  Catalogue catalogue_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_DIFFERENTIAL_DIRECT_H_
