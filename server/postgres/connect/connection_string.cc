#include "server/postgres/connect/connection_string.h"

#include <libpq-fe.h>

#include <algorithm>
#include <memory>
#include <tuple>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "server/postgres/pooled_connection.h"
#include "text/number.h"

namespace pgkeel {
namespace {

std::string Milliseconds(Duration time) {
  return std::to_string(std::chrono::ceil<std::chrono::milliseconds>(time).count());
}

using Keywords = std::map<std::string, std::string>;

std::string Joined(const Keywords& parameters) {
  std::string text;
  for (const auto& [keyword, value] : parameters) {
    text += keyword + "='" + absl::StrReplaceAll(value, {{"\\", "\\\\"}, {"'", "\\'"}}) + "' ";
  }
  return text;
}

// `given`, with what libpq would add from the service's entry, its variables and its defaults.
// libpq reads a named service only for a connection, so one is begun with a value that libpq
// refuses before it looks a host up. Of the two values put in here, the result says nothing.
Keywords Resolved(Keywords given) {
  given["channel_binding"] = "refuse-this";
  given["password"] = "unused";  // or it would read .pgpass
  const std::unique_ptr<PGconn, decltype(&PQfinish)> refused(PQconnectStart(Joined(given).c_str()),
                                                             PQfinish);
  const std::unique_ptr<PQconninfoOption, decltype(&PQconninfoFree)> options(
      PQconninfo(refused.get()), PQconninfoFree);
  for (const auto* option = options.get(); option != nullptr && option->keyword != nullptr;
       ++option) {
    if (option->val != nullptr) given.emplace(option->keyword, option->val);
  }
  return given;
}

// Whether `options` has -c name=..., -cname=... or --name=..., which may have dashes for
// underscores.
bool SetsInOptions(const std::string& options, const std::string& name) {
  const std::string text = absl::StrReplaceAll(absl::AsciiStrToLower(" " + options),
                                               {{" -c", " "}, {" --", " "}, {"-", "_"}});
  return absl::StrContains(text, " " + absl::AsciiStrToLower(name) + "=");
}

bool IsName(const std::string& host) {
  return !host.starts_with('/') && host.find(':') == std::string::npos &&
         host.find_first_not_of("0123456789.") != std::string::npos;
}

// Those of the baseline that the PostgreSQL port's connections have too, since they shape no answer
// unless the operator has asked for that.
Settings SharedBaseline(const DatabaseConfig& database) {
  // Without it, a backend that ignores cancels runs on after its socket is closed.
  Settings settings = {
      {"client_connection_check_interval", Milliseconds(database.client_check_interval)}};
  if (database.lock_timeout > 0s) {
    settings.emplace_back("lock_timeout", Milliseconds(database.lock_timeout));
  }
  if (!database.search_path.empty()) settings.emplace_back("search_path", database.search_path);
  return settings;
}

}  // namespace

void PutRoleLast(Settings& settings) {
  std::ranges::sort(settings, {}, [](const auto& setting) {
    const std::string_view name = setting.first;
    return std::tuple(name == "role", name == "session_authorization", name);
  });
}

Duration BaselineTimeLimit(const Config& config) {
  return std::chrono::floor<std::chrono::milliseconds>(config.time.max_timeout) + 1ms;
}

Settings Baseline(const Config& config) {
  Settings settings = {
      {"TimeZone", "UTC"},
      {"IntervalStyle", "postgres"},
      {"extra_float_digits", "3"},
      {"bytea_output", "hex"},
      {"array_nulls", "on"},
      // Calls set their own; this one bounds pgkeel's housekeeping.
      {"statement_timeout", Milliseconds(BaselineTimeLimit(config))},
      {"idle_in_transaction_session_timeout", Milliseconds(config.IdleInTransactionTimeout())},
  };
  for (auto& setting : SharedBaseline(config.database)) settings.push_back(std::move(setting));
  return settings;
}

std::optional<Duration> LibpqConnectTimeout(const DatabaseConfig& database) {
  const int seconds =
      ParseNumber<int>(Resolved(database.parameters)["connect_timeout"]).value_or(0);
  if (seconds <= 0) return std::nullopt;
  return std::min<Duration>(std::chrono::seconds(seconds), 24h);
}

ConnectionString::ConnectionString(const Config& config) : parameters_(config.database.parameters) {
  Keywords effective = Resolved(parameters_);

  for (const auto& [name, value] : Baseline(config)) {
    if (SetsInOptions(effective["options"], name)) overruled_.push_back(name);
  }
  parameters_["client_encoding"] = "UTF8";
  parameters_["connect_timeout"] = std::to_string(
      std::chrono::ceil<std::chrono::seconds>(config.database.connect_timeout).count());

  const std::string& list = effective[effective["hostaddr"].empty() ? "host" : "hostaddr"];
  const std::vector<std::string> hosts = absl::StrSplit(list, ',');
  for (const std::string& host : hosts) addresses_ += IsName(host) ? 3 : 1;
  database_ = effective[effective["dbname"].empty() ? "user" : "dbname"];
  target_ = list + ":" + effective["port"] + "/" + database_;
  prefers_writable_ = hosts.size() > 1 && !parameters_.contains("target_session_attrs") &&
                      effective["target_session_attrs"] == "any";
}

std::string ConnectionString::Build(const Config& config, const SlotKey& key,
                                    const std::string& password, bool writable_only) const {
  // Whatever is written here outranks the service's entry and the variables, so it starts from
  // them.
  Keywords effective = Resolved(parameters_);
  Keywords parameters = parameters_;
  std::string options = effective["options"];
  const std::string& login = key.login;
  for (const auto& [name, value] :
       key.relayed ? SharedBaseline(config.database) : Baseline(config)) {
    options += " -c " + name + "=" +
               absl::StrReplaceAll(value, {{"\\", "\\\\"}, {" ", "\\ "}, {"\t", "\\\t"}});
  }
  // A pooler refuses start-up options. Each transaction then sets the baseline for itself.
  if (!config.database.behind_pooler) parameters["options"] = options;
  for (const auto& [keyword, value] : {std::pair("fallback_application_name", "pgkeel"),
                                       {"keepalives_idle", "15"},
                                       {"keepalives_interval", "5"},
                                       {"keepalives_count", "3"}}) {
    if (!effective.contains(keyword)) parameters[keyword] = value;
  }
  if (!login.empty()) {
    // Left unnamed, the database would be the one that has this user's name.
    parameters["dbname"] = effective[effective["dbname"].empty() ? "user" : "dbname"];
    parameters["user"] = login;
  }
  if (!login.empty() || !password.empty()) parameters["password"] = password;
  if (key.relayed) {
    // libpq sends no empty value. The relay can speak TLS on libpq's socket, but not GSS.
    for (const char* keyword : {"client_encoding", "application_name", "fallback_application_name"})
      parameters[keyword] = "";
    parameters["gssencmode"] = "disable";
  }
  if (writable_only) parameters["target_session_attrs"] = "read-write";
  return Joined(parameters);
}

}  // namespace pgkeel
