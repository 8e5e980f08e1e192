// The env file and the tokens file, from their bytes on.
#include <optional>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "server/access/tokens.h"
#include "server/config/env_file.h"
#include "tests/fuzz/properties.h"
#include "text/text_file.h"
#include "text/utf8.h"

namespace pgkeel::fuzz {
namespace {

// The seeds have this where a secret would be.
void HidesSecrets(const std::string& message) {
  Holds(message.find("s3cret") == std::string::npos && Printable(message) == message,
        "an error quotes nothing from the file");
}

std::optional<std::string> TextOf(const std::string& bytes) {
  const absl::StatusOr<std::string> text = DecodeText(bytes);
  HidesSecrets(std::string(text.status().message()));
  if (!text.ok()) return std::nullopt;
  Holds(IsUtf8(*text) && text->find('\0') == std::string::npos,
        "decoded text is UTF-8 with no NUL");
  return *text;
}

}  // namespace

void CheckEnvFile(const std::string& input) {
  const std::optional<std::string> text = TextOf(input);
  if (!text) return;
  const EnvFile file = ParseEnvFile(*text);
  for (const std::string& problem : file.problems) HidesSecrets(problem);
  std::string quoted;
  for (const auto& [name, value] : file.variables) {
    Holds(IsUtf8(value), "a value is cut between characters");
    quoted += name + "=\"" + absl::StrReplaceAll(value, {{"\\", "\\\\"}, {"\"", "\\\""}}) + "\"\n";
  }
  const EnvFile again = ParseEnvFile(quoted);
  Holds(again.problems.empty() && again.variables == file.variables, "quoting keeps every value");
}

void CheckTokensFile(const std::string& input) {
  const std::optional<std::string> text = TextOf(input);
  if (!text) return;
  const absl::StatusOr<Tokens> tokens = Tokens::Parse(*text);
  HidesSecrets(std::string(tokens.status().message()));
  if (!tokens.ok()) return;
  Holds(!tokens->Find(""), "the empty token is nobody's");
  for (const absl::string_view line :
       absl::StrSplit(*text, absl::ByAnyChar("\r\n"), absl::SkipWhitespace())) {
    std::vector<std::string> fields = absl::StrSplit(line, ':');
    for (std::string& field : fields) absl::StripAsciiWhitespace(&field);
    if (fields[0].starts_with('#')) continue;
    const std::optional<Caller> caller = tokens->Find(fields.at(1));
    Holds(caller && caller->name == fields[0] && caller->admin == (fields.size() == 3),
          "each token finds the caller on its own line");
  }
}

}  // namespace pgkeel::fuzz
