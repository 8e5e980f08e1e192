#include "server/config/spelling.h"

#include <algorithm>
#include <array>
#include <map>
#include <optional>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "server/config/libpq_options.h"
#include "server/config/likeness.h"
#include "text/edit_distance.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxNameBytes = 80;

// The variables of the pgkeel command, each with the setting that it is mistaken for.
constexpr auto kOfTheCommand = std::to_array<std::pair<std::string_view, const char*>>(
    {{"PGKEEL_ADDRESS", "PGKEEL_LISTEN"},
     {"PGKEEL_TOKEN", "PGKEEL_TOKENS_FILE"},
     {"PGKEEL_TOKEN_FILE", "PGKEEL_TOKENS_FILE"},
     {"PGKEEL_CLIENT_TLS", "PGKEEL_TLS_CERT_FILE"},
     {"PGKEEL_CLIENT_CA_FILE", "PGKEEL_TLS_CLIENT_CA_FILE"},
     {"PGKEEL_CLIENT_CERT_FILE", "PGKEEL_TLS_CERT_FILE"},
     {"PGKEEL_CLIENT_KEY_FILE", "PGKEEL_TLS_KEY_FILE"},
     {"PGKEEL_CLIENT_SERVER_NAME", "PGKEEL_TLS_CERT_FILE"}});

// For a Service named pgkeel or pgkeel-metrics, Kubernetes sets PGKEEL_SERVICE_HOST, PGKEEL_PORT,
// PGKEEL_METRICS_SERVICE_PORT_HTTP, PGKEEL_PORT_50051_TCP_ADDR and so on. Its PGKEEL_PORT is a URL,
// so a number there is a person's.
bool IsFromKubernetes(const std::string& name, const std::string& value) {
  const bool number = !value.empty() && std::ranges::all_of(value, absl::ascii_isdigit);
  return name.ends_with("_SERVICE_HOST") || name.ends_with("_SERVICE_PORT") ||
         absl::StrContains(name, "_PORT_") || (name.ends_with("_PORT") && !number);
}

// The environment is full of other programs' variables, so a name there must be all but a
// setting's. A file that was handed to the server gets less benefit of the doubt.
bool SeemsMeant(const std::string& variable, const std::string& setting, bool in_file) {
  if (variable.starts_with("PGKEEL") || variable.starts_with("POOL_")) return true;
  const Likeness likeness = CompareNames(variable, setting);
  if (likeness.whole_slips <= 1) return true;
  if (in_file) {
    return likeness.bare_slips <= 1 || likeness.whole_slips <= 2 ||
           (likeness.shared_words >= 2 && likeness.shared_percent >= 66);
  }
  const bool common = !absl::StrContains(variable, "_") || variable.starts_with("LOG_");
  return likeness.slips <= 1 && !common;
}

std::optional<std::string> MeantName(const std::string& name, const GivenValues& values,
                                     const std::vector<Setting>& settings,
                                     const std::map<std::string, std::string>& of_libpq) {
  const Given& given = values.at(name);
  const bool in_file = given.source == Given::Source::kFile;
  if (std::ranges::find(settings, name, &Setting::name) != settings.end() ||
      of_libpq.contains(name) || IsFromKubernetes(name, given.text) ||
      name.starts_with("PGKEEL_TEST_")) {
    return std::nullopt;
  }
  for (const auto& [of_command, setting] : kOfTheCommand) {
    if (name != of_command) continue;
    // The command may share the server's environment, but it reads no env file. One of its
    // variables is a letter away from the setting that turns authentication on.
    const auto meant = values.find(setting);
    const bool unset = meant == values.end() || meant->second.text.empty();
    if (in_file || (unset && EditDistance(name, setting) <= 1)) return setting;
    return std::nullopt;
  }
  const std::string variable = AsVariable(name);
  const std::string& nearest = NearestSetting(name, settings).name;
  if (SeemsMeant(variable, nearest, in_file)) return nearest;
  for (const auto& [known, keyword] : of_libpq) {
    if (in_file && EditDistance(variable, known) <= 1) return known;
  }
  return std::nullopt;
}

}  // namespace

const Setting& NearestSetting(std::string_view name, const std::vector<Setting>& settings) {
  const std::string variable = AsVariable(name);
  std::vector<Likeness> likenesses;
  likenesses.reserve(settings.size());
  for (const Setting& setting : settings) {
    likenesses.push_back(CompareNames(variable, setting.name));
  }
  return settings[std::ranges::min_element(likenesses, &Likeness::Beats) - likenesses.begin()];
}

std::vector<std::string> SpellingWarnings(const GivenValues& values,
                                          const std::vector<Setting>& settings) {
  const std::map<std::string, std::string> of_libpq = LibpqVariables();
  std::vector<std::string> warnings;
  for (const auto& [name, given] : values) {
    const std::optional<std::string> meant = MeantName(name, values, settings, of_libpq);
    if (!meant) continue;
    warnings.push_back(absl::StrCat(Printable(ClipUtf8(name, kMaxNameBytes)),
                                    given.file.empty() ? "" : " in " + Printable(given.file),
                                    " is not a setting and is ignored; did you mean ", *meant,
                                    "?"));
  }
  return warnings;
}

}  // namespace pgkeel
