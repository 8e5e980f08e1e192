// Finds the setting that someone meant.
#ifndef PGKEEL_SERVER_CONFIG_SPELLING_H_
#define PGKEEL_SERVER_CONFIG_SPELLING_H_

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "server/config/settings.h"

namespace pgkeel {

// The setting whose name is closest to a variable or flag, whatever its case and prefix.
const Setting& NearestSetting(std::string_view name, const std::vector<Setting>& settings);

// A warning, if the variable `name` is no setting but seems meant as one.
std::optional<std::string> SpellingWarning(const std::string& name,
                                           const std::vector<Setting>& settings);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_SPELLING_H_
