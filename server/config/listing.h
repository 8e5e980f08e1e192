// The settings as --check-config and GetConfig show them.
#ifndef PGKEEL_SERVER_CONFIG_LISTING_H_
#define PGKEEL_SERVER_CONFIG_LISTING_H_

#include <set>
#include <string>
#include <vector>

#include "server/config/given.h"
#include "server/config/load.h"
#include "server/config/settings.h"

namespace pgkeel {

// Each setting, and each of libpq's and OpenTelemetry's variables that is set.
std::vector<ShownSetting> ShowSettings(const std::vector<Setting>& settings,
                                       const GivenValues& values,
                                       const std::set<std::string>& refused);

// A table of those, which is safe on a terminal.
std::string ListSettings(const std::vector<ShownSetting>& shown);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_LISTING_H_
