#include "server/postgres/connection_string.h"

#include <libpq-fe.h>

#include <memory>

#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"

namespace pgkeel {
namespace {

std::string Milliseconds(Duration time) {
  return std::to_string(std::chrono::ceil<std::chrono::milliseconds>(time).count());
}

std::map<std::string, std::string> LibpqDefaults() {
  const std::unique_ptr<PQconninfoOption, decltype(&PQconninfoFree)> options(PQconndefaults(),
                                                                             PQconninfoFree);
  std::map<std::string, std::string> defaults;
  for (const auto* option = options.get(); option != nullptr && option->keyword != nullptr;
       ++option) {
    if (option->val != nullptr) defaults[option->keyword] = option->val;
  }
  return defaults;
}

bool IsName(const std::string& host) {
  return !host.starts_with('/') && host.find(':') == std::string::npos &&
         host.find_first_not_of("0123456789.") != std::string::npos;
}

}  // namespace

Duration BaselineTimeLimit(const Config& config) {
  return std::chrono::floor<std::chrono::milliseconds>(config.time.max_timeout) + 1ms;
}

Settings Baseline(const Config& config) {
  const DatabaseConfig& database = config.database;
  Settings settings = {
      {"TimeZone", "UTC"},
      {"IntervalStyle", "postgres"},
      {"extra_float_digits", "3"},
      {"bytea_output", "hex"},
      {"array_nulls", "on"},
      // Calls set their own; this one bounds pgkeel's housekeeping.
      {"statement_timeout", Milliseconds(BaselineTimeLimit(config))},
      {"idle_in_transaction_session_timeout", Milliseconds(database.idle_in_transaction_timeout)},
      // Without it, a backend that ignores cancels runs on after its socket is closed.
      {"client_connection_check_interval", Milliseconds(database.client_check_interval)},
  };
  if (database.lock_timeout > 0s) {
    settings.emplace_back("lock_timeout", Milliseconds(database.lock_timeout));
  }
  if (!database.search_path.empty()) settings.emplace_back("search_path", database.search_path);
  return settings;
}

ConnectionString::ConnectionString(const Config& config) : parameters_(config.database.parameters) {
  std::map<std::string, std::string> effective = parameters_;
  effective.merge(LibpqDefaults());

  std::string options = effective["options"];
  for (const auto& [name, value] : Baseline(config)) {
    options += " -c " + name + "=" +
               absl::StrReplaceAll(value, {{"\\", "\\\\"}, {" ", "\\ "}, {"\t", "\\\t"}});
  }
  // A pooler refuses start-up options. Each transaction then sets the baseline for itself.
  if (!config.database.behind_pooler) parameters_["options"] = options;
  parameters_["client_encoding"] = "UTF8";
  parameters_["connect_timeout"] = std::to_string(
      std::chrono::ceil<std::chrono::seconds>(config.database.connect_timeout).count());
  parameters_.insert({{"fallback_application_name", "pgkeel"},
                      {"keepalives_idle", "15"},
                      {"keepalives_interval", "5"},
                      {"keepalives_count", "3"}});

  const std::string& list = effective[effective["hostaddr"].empty() ? "host" : "hostaddr"];
  const std::vector<std::string> hosts = absl::StrSplit(list, ',');
  for (const std::string& host : hosts) addresses_ += IsName(host) ? 3 : 1;
  target_ = list + ":" + effective["port"] + "/" +
            effective[effective["dbname"].empty() ? "user" : "dbname"];
  prefers_writable_ = hosts.size() > 1 && !parameters_.contains("target_session_attrs") &&
                      effective["target_session_attrs"] == "any";
}

std::string ConnectionString::Build(const std::string& password, bool writable_only) const {
  std::map<std::string, std::string> parameters = parameters_;
  if (!password.empty()) parameters["password"] = password;
  if (writable_only) parameters["target_session_attrs"] = "read-write";
  std::string text;
  for (const auto& [keyword, value] : parameters) {
    text += keyword + "='" + absl::StrReplaceAll(value, {{"\\", "\\\\"}, {"'", "\\'"}}) + "' ";
  }
  return text;
}

}  // namespace pgkeel
