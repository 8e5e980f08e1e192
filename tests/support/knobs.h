// Numbers that whoever runs the tests may choose.
#ifndef PGKEEL_TESTS_SUPPORT_KNOBS_H_
#define PGKEEL_TESTS_SUPPORT_KNOBS_H_

#include <cstdlib>
#include <string>

namespace pgkeel::test {

// The environment variable's value, or `otherwise` if it is unset. Throws if it is no number.
inline int Knob(const char* variable, int otherwise) {
  const char* value = std::getenv(variable);  // NOLINT(concurrency-mt-unsafe): only main() sets any
  return value == nullptr ? otherwise : std::stoi(value);
}

// Where seeded tests start.
inline int FirstSeed() { return Knob("PGKEEL_TEST_SEED", 1); }

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_KNOBS_H_
