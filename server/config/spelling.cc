#include "server/config/spelling.h"

#include <algorithm>
#include <array>
#include <numeric>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxNameBytes = 80;

// Levenshtein's.
std::size_t EditDistance(const std::string& from, const std::string& to) {
  std::vector<std::size_t> row(to.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char c : from) {
    std::size_t diagonal = row[0]++;
    for (std::size_t i = 1; i < row.size(); ++i) {
      const std::size_t best =
          std::min({row[i] + 1, row[i - 1] + 1, diagonal + (c == to[i - 1] ? 0 : 1)});
      diagonal = std::exchange(row[i], best);
    }
  }
  return row.back();
}

std::string AsVariable(std::string_view name) {
  name.remove_prefix(std::min(name.find_first_not_of('-'), name.size()));
  std::string variable = absl::AsciiStrToUpper(std::string(name.substr(0, kMaxNameBytes)));
  std::ranges::replace(variable, '-', '_');
  return variable;
}

std::string WithoutPrefix(const std::string& variable) {
  return std::string(absl::StripPrefix(absl::StripPrefix(variable, "PGKEEL_"), "POOL_"));
}

// For a Service named pgkeel or pgkeel-metrics, Kubernetes sets PGKEEL_SERVICE_HOST, PGKEEL_PORT,
// PGKEEL_METRICS_SERVICE_PORT_HTTP, PGKEEL_PORT_50051_TCP_ADDR and so on.
bool IsFromKubernetes(const std::string& name) {
  return name.ends_with("_SERVICE_HOST") || name.ends_with("_PORT") ||
         absl::StrContains(name, "_PORT_");
}

// The pgkeel command and the tests may share an environment with the server.
bool IsForAnotherProgram(const std::string& name) {
  constexpr std::array<std::string_view, 8> kOfTheCommand = {
      "PGKEEL_ADDRESS",         "PGKEEL_TOKEN",
      "PGKEEL_TOKEN_FILE",      "PGKEEL_CLIENT_TLS",
      "PGKEEL_CLIENT_CA_FILE",  "PGKEEL_CLIENT_CERT_FILE",
      "PGKEEL_CLIENT_KEY_FILE", "PGKEEL_CLIENT_SERVER_NAME"};
  return std::ranges::count(kOfTheCommand, name) > 0 || name.starts_with("PGKEEL_TEST_");
}

}  // namespace

const Setting& NearestSetting(std::string_view name, const std::vector<Setting>& settings) {
  const std::string variable = AsVariable(name);
  return *std::ranges::min_element(settings, {}, [&](const Setting& setting) {
    const std::size_t whole = EditDistance(variable, setting.name);
    const std::size_t bare = EditDistance(WithoutPrefix(variable), WithoutPrefix(setting.name));
    return std::pair(std::min(whole, bare), whole);
  });
}

std::optional<std::string> SpellingWarning(const std::string& name,
                                           const std::vector<Setting>& settings) {
  if (std::ranges::find(settings, name, &Setting::name) != settings.end() ||
      IsFromKubernetes(name) || IsForAnotherProgram(name)) {
    return std::nullopt;
  }
  const std::string variable = AsVariable(name);
  const bool ours = variable.starts_with("PGKEEL_") || variable.starts_with("POOL_");
  // The slip may be in the prefix itself, as in PGKEL_LISTEN.
  const auto one_slip_away = [&](const Setting& setting) {
    return EditDistance(variable, setting.name) <= 1;
  };
  if (!ours && std::ranges::none_of(settings, one_slip_away)) return std::nullopt;
  return absl::StrCat(Printable(ClipUtf8(name, kMaxNameBytes)),
                      " is not a setting and is ignored; did you mean ",
                      NearestSetting(name, settings).name, "?");
}

}  // namespace pgkeel
