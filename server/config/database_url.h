// Reads DATABASE_URL without ever letting its password out.
#ifndef PGKEEL_SERVER_CONFIG_DATABASE_URL_H_
#define PGKEEL_SERVER_CONFIG_DATABASE_URL_H_

#include <map>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"

namespace pgkeel {

// libpq's keywords and values, from a URL or a keyword=value string. SQLAlchemy's "+driver"
// schemes are accepted. Text is refused when libpq would take part of its password for a host,
// port, user or database, because connection errors print those.
//
// An error's message completes "DATABASE_URL ...", and holds nothing from `text`.
absl::StatusOr<std::map<std::string, std::string>> ParseDatabaseUrl(std::string_view text);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_DATABASE_URL_H_
