// What each parser must do with any input. The fuzzer looks for inputs that break these, and the
// unit tests run them on all that is kept in tests/fuzz/inputs/NAME/.
#ifndef PGKEEL_TESTS_FUZZ_PROPERTIES_H_
#define PGKEEL_TESTS_FUZZ_PROPERTIES_H_

#include <map>
#include <stdexcept>
#include <string>
#include <string_view>

namespace pgkeel::fuzz {

// Each throws std::logic_error for a property that does not hold.
void CheckArray(const std::string& input);
void CheckArrayParameter(const std::string& input);
void CheckClassification(const std::string& input);
void CheckCopyReplies(const std::string& input);
void CheckCopyRows(const std::string& input);
void CheckEnvFile(const std::string& input);
void CheckHttp2(const std::string& input);
void CheckPackedRows(const std::string& input);
void CheckPortMessage(const std::string& input);
void CheckPortSql(const std::string& input);
void CheckRequest(const std::string& input);
void CheckScram(const std::string& input);
void CheckStartup(const std::string& input);
void CheckTokensFile(const std::string& input);
void CheckTraceparent(const std::string& input);
void CheckUrl(const std::string& input);

inline std::map<std::string, void (*)(const std::string&)> Checks() {
  return {{"array", CheckArray},
          {"array_parameter", CheckArrayParameter},
          {"sql", CheckClassification},
          {"copy_replies", CheckCopyReplies},
          {"copy_rows", CheckCopyRows},
          {"env_file", CheckEnvFile},
          {"http2", CheckHttp2},
          {"packed_rows", CheckPackedRows},
          {"port_message", CheckPortMessage},
          {"port_sql", CheckPortSql},
          {"request", CheckRequest},
          {"scram", CheckScram},
          {"startup", CheckStartup},
          {"tokens_file", CheckTokensFile},
          {"traceparent", CheckTraceparent},
          {"url", CheckUrl}};
}

inline void Holds(bool holds, const char* property) {
  if (!holds) throw std::logic_error(property);
}

template <typename Take>
void InPieces(std::string_view bytes, std::size_t piece, Take take) {
  for (std::size_t at = 0; at < bytes.size(); at += piece) take(bytes.substr(at, piece));
}

}  // namespace pgkeel::fuzz

#endif  // PGKEEL_TESTS_FUZZ_PROPERTIES_H_
