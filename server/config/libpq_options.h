// libpq's options, which come as DATABASE_URL's keywords and as PG* variables.
#ifndef PGKEEL_SERVER_CONFIG_LIBPQ_OPTIONS_H_
#define PGKEEL_SERVER_CONFIG_LIBPQ_OPTIONS_H_

#include <map>
#include <string>

namespace pgkeel {

// The variables of the libpq that is loaded, each with its keyword, as PGUSER with "user".
std::map<std::string, std::string> LibpqVariables();

bool IsPathOption(const std::string& keyword);

// The value if it is known to be no secret, and otherwise "(hidden)".
std::string ShownOption(const std::string& keyword, const std::string& value);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_LIBPQ_OPTIONS_H_
