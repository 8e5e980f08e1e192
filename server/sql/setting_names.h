// PostgreSQL cannot list custom settings such as app.tenant, so their names are looked for in text.
#ifndef PGKEEL_SERVER_SQL_SETTING_NAMES_H_
#define PGKEEL_SERVER_SQL_SETTING_NAMES_H_

#include <cstddef>
#include <set>
#include <string>
#include <string_view>

namespace pgkeel {

// Adds, in lower case, each dotted name that is all of `text` or of a string in it, or that follows
// SET. It stops once there are more than `most`.
void FindCustomSettingNames(std::string_view text, std::size_t most, std::set<std::string>& names);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_SETTING_NAMES_H_
