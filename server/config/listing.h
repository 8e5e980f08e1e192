// What --check-config prints.
#ifndef PGKEEL_SERVER_CONFIG_LISTING_H_
#define PGKEEL_SERVER_CONFIG_LISTING_H_

#include <set>
#include <string>
#include <vector>

#include "server/config/given.h"
#include "server/config/settings.h"

namespace pgkeel {

// A line for each setting, and for each of libpq's variables that is set: its name, the value in
// force and where that came from. It holds no secret, and is safe on a terminal.
std::string ListSettings(const std::vector<Setting>& settings, const GivenValues& values,
                         const std::set<std::string>& refused);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_LISTING_H_
