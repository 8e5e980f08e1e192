#include "server/config/load.h"

#include <algorithm>
#include <set>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "server/config/command_line.h"
#include "server/config/env_file.h"
#include "server/config/listen_address.h"
#include "server/config/password_file.h"
#include "server/config/settings.h"
#include "server/config/spelling.h"
#include "text/text_file.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

using Problems = std::vector<std::string>;
using Names = std::set<std::string>;

constexpr std::size_t kMaxEnvFileBytes = std::size_t{1} << 20;

// `over` wins.
Environment Overlaid(Environment over, const Environment& under) {
  over.insert(under.begin(), under.end());
  return over;
}

Environment ReadEnvFiles(const std::vector<std::string>& paths, Problems& problems) {
  Environment variables;
  for (const std::string& path : paths) {
    const absl::StatusOr<std::string> text = ReadTextFile(path, kMaxEnvFileBytes);
    if (!text.ok()) {
      const bool may_be_secret = path.find_first_of(":=") != std::string::npos;
      problems.push_back(
          absl::StrCat("--env-file", may_be_secret ? "" : " ",
                       text.status().message().substr(may_be_secret ? Printable(path).size() : 0)));
      continue;
    }
    EnvFile file = ParseEnvFile(*text);
    for (const std::string& problem : file.problems) {
      problems.push_back(absl::StrCat("--env-file ", Printable(path), ": ", problem));
    }
    variables = Overlaid(std::move(file.variables), variables);
  }
  return variables;
}

// Returns the settings that were refused.
Names Apply(const std::vector<Setting>& settings, const Environment& values,
            const CommandLine& line, Problems& problems) {
  Names refused;
  for (const Setting& setting : settings) {
    const auto found = values.find(setting.name);
    std::string text = found == values.end() ? "" : found->second;
    absl::StripAsciiWhitespace(&text);  // secret stores often leave a line end
    if (text.empty()) {
      if (setting.required) {
        problems.push_back(absl::StrCat(setting.name, " is not set; set it, or pass ",
                                        setting.Flag(), ", with ", setting.field.allowed));
      }
    } else if (const absl::Status status = setting.field.read(text); !status.ok()) {
      refused.insert(setting.name);
      const std::string given_as =
          line.values.contains(setting.name) ? setting.Flag() : setting.name;
      problems.push_back(absl::StrCat(given_as, " ", status.message()));
    }
  }
  return refused;
}

// A refused setting still holds its default, so comparing it would report a problem that is not
// there.
void CheckOrder(const std::vector<Setting>& settings, const Names& refused, Problems& problems) {
  for (const Setting& low : settings) {
    const auto high = std::ranges::find(settings, low.at_most, &Setting::name);
    if (high == settings.end() || refused.contains(low.name) || refused.contains(high->name))
      continue;
    if (low.field.magnitude() > high->field.magnitude()) {
      problems.push_back(absl::StrCat(low.name, " (", low.field.show(), ") exceeds ", high->name,
                                      " (", high->field.show(),
                                      "); lower the first or raise the second"));
    }
  }
}

void CheckListening(const Config& config, const Names& refused, Problems& problems) {
  if (refused.contains("PGKEEL_LISTEN")) return;
  const bool authenticates =
      !config.access.tokens_file.empty() || !config.access.tls_client_ca_file.empty();
  if (!config.insecure && !authenticates && !IsLoopback(config.listen)) {
    problems.push_back(
        absl::StrCat("PGKEEL_LISTEN (", config.listen.ToString(),
                     ") would let anyone who can reach it run SQL; set PGKEEL_TOKENS_FILE or "
                     "PGKEEL_TLS_CLIENT_CA_FILE, listen on 127.0.0.1, or set "
                     "PGKEEL_INSECURE=true if the network keeps strangers out"));
  }
  if (!refused.contains("PGKEEL_METRICS_LISTEN") && config.listen.port != 0 &&
      config.listen.ToString() == config.metrics_listen.ToString()) {
    problems.push_back(absl::StrCat("PGKEEL_LISTEN and PGKEEL_METRICS_LISTEN are both ",
                                    config.listen.ToString(), "; change one of the ports"));
  }
}

void CheckAccess(const AccessConfig& access, Problems& problems) {
  const auto needs = [&](bool set, const char* setting, bool met, const char* other) {
    if (set && !met) problems.push_back(absl::StrCat(setting, " needs ", other, "; set that too"));
  };
  const bool cert = !access.tls_cert_file.empty();
  const bool key = !access.tls_key_file.empty();
  const bool authority = !access.tls_client_ca_file.empty();
  needs(cert, "PGKEEL_TLS_CERT_FILE", key, "PGKEEL_TLS_KEY_FILE");
  needs(key, "PGKEEL_TLS_KEY_FILE", cert, "PGKEEL_TLS_CERT_FILE");
  needs(authority, "PGKEEL_TLS_CLIENT_CA_FILE", cert, "PGKEEL_TLS_CERT_FILE");
  needs(!access.admin_certificates.empty(), "PGKEEL_ADMIN_CERTIFICATES", authority,
        "PGKEEL_TLS_CLIENT_CA_FILE");
  needs(access.max_connections_per_caller > 0, "PGKEEL_MAX_CONNECTIONS_PER_CALLER",
        authority || !access.tokens_file.empty(),
        "PGKEEL_TOKENS_FILE or PGKEEL_TLS_CLIENT_CA_FILE");
}

// Windows' `echo secret > file` leaves such a space, and the login error would not explain it.
bool PasswordHasOuterSpace(const std::string& path) {
  const std::string password = path.empty() ? "" : ReadPasswordFile(path).value_or("");
  return absl::StripAsciiWhitespace(password).size() != password.size();
}

}  // namespace

LoadedConfig LoadConfig(const std::vector<std::string>& arguments, const Environment& environment) {
  Config config;
  const std::vector<Setting> settings = BindSettings(config);
  const CommandLine line = ParseCommandLine(arguments, settings);
  LoadedConfig loaded{.problems = line.problems, .output = line.output};
  if (loaded.output) return loaded;

  const Environment file = ReadEnvFiles(line.env_files, loaded.problems);
  const Environment values = Overlaid(line.values, Overlaid(environment, file));
  const Names refused = Apply(settings, values, line, loaded.problems);
  CheckOrder(settings, refused, loaded.problems);
  CheckListening(config, refused, loaded.problems);
  CheckAccess(config.access, loaded.problems);
  loaded.config = config;

  if (!config.access.tokens_file.empty() && config.access.tls_cert_file.empty() &&
      !IsLoopback(config.listen)) {
    loaded.warnings.emplace_back(
        "tokens and data cross the network unencrypted; set PGKEEL_TLS_CERT_FILE unless a mesh "
        "encrypts them");
  }

  if (PasswordHasOuterSpace(config.database.password_file)) {
    loaded.warnings.emplace_back(
        "the line in PGKEEL_PASSWORD_FILE starts or ends with a space; remove it unless it belongs "
        "to the password");
  }
  for (const auto& [name, value] : values) {
    if (auto warning = SpellingWarning(name, settings)) loaded.warnings.push_back(*warning);
  }
  for (const auto& [name, value] : file) {
    if (name.starts_with("PG") && !name.starts_with("PGKEEL") && !environment.contains(name) &&
        !value.empty()) {
      loaded.libpq_variables[name] = value;
    }
  }
  return loaded;
}

}  // namespace pgkeel
