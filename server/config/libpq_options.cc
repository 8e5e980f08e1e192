#include "server/config/libpq_options.h"

#include <libpq-fe.h>

#include <algorithm>
#include <array>
#include <memory>
#include <string_view>

#include "text/given_value.h"

namespace pgkeel {
namespace {

constexpr auto kPathOptions =
    std::to_array<std::string_view>({"passfile", "servicefile", "sslcert", "sslcrl", "sslcrldir",
                                     "sslkey", "sslrootcert", "sysconfdir"});

// A list of what may be shown, since each version of libpq adds secrets of its own.
constexpr auto kPublicOptions = std::to_array<std::string_view>({"application_name",
                                                                 "channel_binding",
                                                                 "client_encoding",
                                                                 "connect_timeout",
                                                                 "dbname",
                                                                 "gssencmode",
                                                                 "host",
                                                                 "hostaddr",
                                                                 "keepalives",
                                                                 "keepalives_count",
                                                                 "keepalives_idle",
                                                                 "keepalives_interval",
                                                                 "load_balance_hosts",
                                                                 "port",
                                                                 "require_auth",
                                                                 "service",
                                                                 "sslmode",
                                                                 "sslnegotiation",
                                                                 "target_session_attrs",
                                                                 "tcp_user_timeout",
                                                                 "user"});

}  // namespace

std::map<std::string, std::string> LibpqVariables() {
  // These two have no keyword in the versions of libpq that pgkeel runs on.
  std::map<std::string, std::string> variables = {{"PGSERVICEFILE", "servicefile"},
                                                  {"PGSYSCONFDIR", "sysconfdir"}};
  const std::unique_ptr<PQconninfoOption, decltype(&PQconninfoFree)> all(
      PQconninfoParse("", nullptr), PQconninfoFree);
  for (const auto* option = all.get(); option != nullptr && option->keyword != nullptr; ++option) {
    if (option->envvar != nullptr) variables[option->envvar] = option->keyword;
  }
  return variables;
}

bool IsPathOption(const std::string& keyword) {
  return std::ranges::count(kPathOptions, keyword) > 0;
}

std::string ShownOption(const std::string& keyword, const std::string& value) {
  const bool shown = IsPathOption(keyword) ? PathExists(value) || value == "system"
                                           : std::ranges::count(kPublicOptions, keyword) > 0;
  return shown && !MayHoldPassword(value) ? value : "(hidden)";
}

}  // namespace pgkeel
