// What each parser must do with any input. The fuzzer looks for inputs that break these, and the
// unit tests run them on all that is kept in tests/fuzz/inputs/NAME/.
#ifndef PGKEEL_TESTS_FUZZ_PROPERTIES_H_
#define PGKEEL_TESTS_FUZZ_PROPERTIES_H_

#include <map>
#include <stdexcept>
#include <string>

namespace pgkeel::fuzz {

// Each throws std::logic_error for a property that does not hold.
void CheckArray(const std::string& input);
void CheckArrayParameter(const std::string& input);
void CheckClassification(const std::string& input);
void CheckEnvFile(const std::string& input);
void CheckTokensFile(const std::string& input);
void CheckUrl(const std::string& input);

inline std::map<std::string, void (*)(const std::string&)> Checks() {
  return {{"array", CheckArray},
          {"array_parameter", CheckArrayParameter},
          {"sql", CheckClassification},
          {"env_file", CheckEnvFile},
          {"tokens_file", CheckTokensFile},
          {"url", CheckUrl}};
}

inline void Holds(bool holds, const char* property) {
  if (!holds) throw std::logic_error(property);
}

}  // namespace pgkeel::fuzz

#endif  // PGKEEL_TESTS_FUZZ_PROPERTIES_H_
