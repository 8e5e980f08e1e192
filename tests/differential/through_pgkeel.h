// A call made through the server.
#ifndef PGKEEL_TESTS_DIFFERENTIAL_THROUGH_PGKEEL_H_
#define PGKEEL_TESTS_DIFFERENTIAL_THROUGH_PGKEEL_H_

#include "tests/differential/call.h"
#include "tests/differential/transcript.h"
#include "tests/support/server.h"

namespace pgkeel::test {

Transcript ThroughPgkeel(const Server& server, const Call& call, Route route);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_DIFFERENTIAL_THROUGH_PGKEEL_H_
