#include "server/config/load.h"

#include <algorithm>
#include <array>
#include <iterator>
#include <map>
#include <set>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "server/config/callers_file.h"
#include "server/config/command_line.h"
#include "server/config/env_file.h"
#include "server/config/given.h"
#include "server/config/libpq_options.h"
#include "server/config/listen_address.h"
#include "server/config/listing.h"
#include "server/config/password_file.h"
#include "server/config/paths.h"
#include "server/config/settings.h"
#include "server/config/spelling.h"
#include "server/config/trace_variables.h"
#include "text/given_value.h"
#include "text/secret_path.h"
#include "text/text_file.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

using Problems = std::vector<std::string>;
using Names = std::set<std::string>;

constexpr std::size_t kMaxEnvFileBytes = std::size_t{1} << 20;

void Overlay(GivenValues& values, const Environment& over, Given::Source source,
             const std::string& file = "") {
  for (const auto& [name, text] : over)
    values[name] = {.text = text, .source = source, .file = file};
}

GivenValues ReadEnvFiles(const std::vector<std::string>& paths,
                         const std::vector<Setting>& settings, const std::string& home,
                         LoadedConfig& loaded) {
  GivenValues values;
  const Environment of_libpq = LibpqVariables();
  for (const std::string& written : paths) {
    const std::string path = ResolveSettingPath("--env-file", written, home, loaded.warnings);
    const std::string name = PathMayBeSecret(path, PathEvidence::kNoAssignment)
                                 ? "--env-file"
                                 : "--env-file " + Printable(path);
    const absl::StatusOr<std::string> text = ReadTextFile(path, kMaxEnvFileBytes, name);
    if (!text.ok()) {
      loaded.problems.emplace_back(text.status().message());
      continue;
    }
    const EnvFile file = ParseEnvFile(*text);
    for (const std::string& problem : file.problems) {
      loaded.problems.push_back(absl::StrCat("--env-file ", Printable(path), ": ", problem));
    }
    for (const auto& [line, buried] : file.buried) {
      if (std::ranges::count(settings, buried, &Setting::name) == 0 && !of_libpq.contains(buried)) {
        continue;
      }
      loaded.warnings.push_back(absl::StrCat(
          "--env-file ", Printable(path), ": line ", line, " has ", buried,
          " inside another variable's value, which does not set it; start a line with it"));
    }
    Overlay(values, file.variables, Given::Source::kFile, path);
  }
  return values;
}

// They come with text that was pasted from a web page or a document.
bool HasInvisibleCharacter(const std::string& text) {
  constexpr std::array kInvisible = {"\u00a0", "\u200b", "\u202f", "\u2060", "\ufeff"};
  return std::ranges::any_of(kInvisible,
                             [&](const char* one) { return absl::StrContains(text, one); });
}

absl::Status ReadSetting(const Field& field, const std::string& name, std::string text,
                         const std::string& home, std::vector<std::string>& warnings) {
  // A number or a word with one is refused, and its error says why.
  if (field.kind != Field::Kind::kPlain && HasInvisibleCharacter(text)) {
    warnings.push_back(name +
                       " has a no-break or zero-width space, which counts as a letter; retype it");
  }
  if (field.kind == Field::Kind::kFile || field.kind == Field::Kind::kFolder) {
    return field.read(ResolveSettingPath(name, text, home, warnings));
  }
  absl::Status status = field.read(text);
  // Docker's --env-file and Compose's lists leave the quotes on a value.
  if (!status.ok() && WithoutQuotes(text) != text) {
    text = std::string(WithoutQuotes(text));
    status = field.read(text);
  }
  if (status.ok() && field.doubt) {
    if (const auto doubt = field.doubt(text)) warnings.push_back(absl::StrCat(name, " ", *doubt));
  }
  return status;
}

// Returns the settings that were refused.
Names Apply(const std::vector<Setting>& settings, const GivenValues& values,
            const std::string& home, LoadedConfig& loaded) {
  Names refused;
  for (const Setting& setting : settings) {
    const auto found = values.find(setting.name);
    std::string text = found == values.end() ? "" : found->second.text;
    absl::StripAsciiWhitespace(&text);  // secret stores often leave a line end
    if (text.empty()) {
      if (setting.required) {
        loaded.problems.push_back(absl::StrCat(setting.name, " is not set; set it, or pass ",
                                               setting.Flag(), ", with ", setting.field.allowed));
      }
      continue;
    }
    const std::string given_as =
        found->second.source == Given::Source::kFlag ? setting.Flag() : setting.name;
    const absl::Status status = ReadSetting(setting.field, given_as, text, home, loaded.warnings);
    if (status.ok()) continue;
    refused.insert(setting.name);
    loaded.problems.push_back(absl::StrCat(given_as, " ", status.message()));
  }
  return refused;
}

// libpq expands no path itself, and reads no env file.
void PrepareForLibpq(DatabaseConfig& database, GivenValues& values, const std::string& home,
                     LoadedConfig& loaded) {
  for (auto& [keyword, value] : database.parameters) {
    if (!IsPathOption(keyword)) continue;
    value = ResolveSettingPath("DATABASE_URL's " + keyword, value, home, loaded.warnings);
  }
  const Environment keywords = LibpqVariables();
  for (auto& [name, given] : values) {
    if (!name.starts_with("PG") || name.starts_with("PGKEEL") || given.text.empty()) continue;
    const std::string written = given.text;
    if (keywords.contains(name) && IsPathOption(keywords.at(name))) {
      given.text = ResolveSettingPath(name, written, home, loaded.warnings);
    }
    if (given.source == Given::Source::kFile || given.text != written) {
      loaded.libpq_variables[name] = given.text;
    }
  }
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

bool IsExposed(const ListenAddress& address) {
  return !address.host.empty() && !IsLoopback(address);
}

void CheckListening(const Config& config, const Names& refused, Problems& problems) {
  const bool authenticates =
      !config.access.tokens_file.empty() || !config.access.tls_client_ca_file.empty();
  for (const auto& [name, address] :
       {std::pair("PGKEEL_LISTEN", config.listen),
        std::pair("PGKEEL_POSTGRES_LISTEN", config.postgres_listen)}) {
    if (refused.contains(name) || config.insecure || authenticates || !IsExposed(address)) continue;
    problems.push_back(
        absl::StrCat(name, " (", address.ToString(),
                     ") would let anyone who can reach it run SQL; set PGKEEL_TOKENS_FILE or "
                     "PGKEEL_TLS_CLIENT_CA_FILE, listen on 127.0.0.1, or set "
                     "PGKEEL_INSECURE=true if the network keeps strangers out"));
  }
  if (!config.postgres_listen.host.empty() && config.database.behind_pooler) {
    problems.emplace_back(
        "PGKEEL_POSTGRES_LISTEN cannot be combined with PGKEEL_BEHIND_POOLER; point DATABASE_URL "
        "at PostgreSQL itself");
  }
}

void CheckPorts(const Config& config, const Names& refused, Problems& problems) {
  std::map<std::string, const char*> taken;
  for (const auto& [name, address] : {std::pair("PGKEEL_LISTEN", config.listen),
                                      std::pair("PGKEEL_POSTGRES_LISTEN", config.postgres_listen),
                                      std::pair("PGKEEL_METRICS_LISTEN", config.metrics_listen),
                                      std::pair("PGKEEL_HEALTH_LISTEN", config.health_listen)}) {
    if (refused.contains(name) || address.port == 0) continue;
    const auto [first, is_new] = taken.emplace(address.ToString(), name);
    if (is_new) continue;
    problems.push_back(absl::StrCat(first->second, " and ", name, " are both ", first->first,
                                    "; change one of the ports"));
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
  needs(!access.read_only_certificates.empty(), "PGKEEL_READ_ONLY_CERTIFICATES", authority,
        "PGKEEL_TLS_CLIENT_CA_FILE");
  needs(access.max_connections_per_caller > 0, "PGKEEL_MAX_CONNECTIONS_PER_CALLER",
        authority || !access.tokens_file.empty(),
        "PGKEEL_TOKENS_FILE or PGKEEL_TLS_CLIENT_CA_FILE");
}

// PostgreSQL's limit on an idle transaction only backs pgkeel's own up, so unless it is given it
// stays above them. To PostgreSQL, a transaction whose caller is slow to read can be idle too.
void FitIdleLimit(Config& config, const GivenValues& values, LoadedConfig& loaded) {
  const auto given = [&](const char* name) {
    return values.contains(name) && !absl::StripAsciiWhitespace(values.at(name).text).empty();
  };
  Duration& limit = config.database.idle_in_transaction_timeout;
  const TimeConfig& time = config.time;
  if (!given("PGKEEL_IDLE_IN_TRANSACTION_TIMEOUT")) {
    limit = std::max({limit, 2 * time.transaction_idle_timeout, time.stream_idle_timeout});
  } else if (given("PGKEEL_TRANSACTION_IDLE_TIMEOUT") && limit > 0s &&
             limit < time.transaction_idle_timeout) {
    loaded.warnings.emplace_back(
        "PGKEEL_IDLE_IN_TRANSACTION_TIMEOUT ends a silent transaction before "
        "PGKEEL_TRANSACTION_IDLE_TIMEOUT would; unset the first, and it follows the second");
  }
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

  const std::string home = environment.contains("HOME") ? environment.at("HOME") : "";
  GivenValues values = ReadEnvFiles(line.env_files, settings, home, loaded);
  Overlay(values, environment, Given::Source::kEnvironment);
  Overlay(values, line.values, Given::Source::kFlag);
  const Names refused = Apply(settings, values, home, loaded);
  PrepareForLibpq(config.database, values, home, loaded);
  FitIdleLimit(config, values, loaded);
  CheckOrder(settings, refused, loaded.problems);
  CheckListening(config, refused, loaded.problems);
  CheckPorts(config, refused, loaded.problems);
  CheckAccess(config.access, loaded.problems);
  if (!config.access.callers_file.empty()) {
    absl::StatusOr<Callers> callers =
        ReadCallers(config.access.callers_file, config.pool.max_size, loaded.warnings);
    if (!callers.ok()) loaded.problems.emplace_back(callers.status().message());
    config.callers = std::move(callers).value_or(Callers());
  }
  config.traces = ReadTraceVariables(values, loaded.warnings);
  for (const auto& [name, given] : values) {
    if (IsTraceVariable(name)) loaded.trace_variables[name] = given.text;
  }
  loaded.config = config;
  loaded.has_connect_timeout =
      values.contains("PGKEEL_CONNECT_TIMEOUT") && !values["PGKEEL_CONNECT_TIMEOUT"].text.empty();

  if (!config.access.tokens_file.empty() && config.access.tls_cert_file.empty() &&
      (IsExposed(config.listen) || IsExposed(config.postgres_listen))) {
    loaded.warnings.emplace_back(
        "tokens and data cross the network unencrypted; set PGKEEL_TLS_CERT_FILE unless a mesh "
        "encrypts them");
  }

  if (PasswordHasOuterSpace(config.database.password_file)) {
    loaded.warnings.emplace_back(
        "the line in PGKEEL_PASSWORD_FILE starts or ends with a space; remove it unless it belongs "
        "to the password");
  }
  std::ranges::move(SpellingWarnings(values, settings), std::back_inserter(loaded.warnings));
  loaded.shown = ShowSettings(settings, values, refused);
  if (line.check_only) loaded.listing = ListSettings(loaded.shown);
  return loaded;
}

}  // namespace pgkeel
