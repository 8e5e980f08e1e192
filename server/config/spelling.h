// Finds the setting that someone meant.
#ifndef PGKEEL_SERVER_CONFIG_SPELLING_H_
#define PGKEEL_SERVER_CONFIG_SPELLING_H_

#include <string>
#include <string_view>
#include <vector>

#include "server/config/given.h"
#include "server/config/settings.h"

namespace pgkeel {

// The setting whose name is closest to a variable or flag, whatever its case, its prefix and the
// order of its words.
const Setting& NearestSetting(std::string_view name, const std::vector<Setting>& settings);

// A warning for each variable that is no setting but seems meant as one. A name that is like no
// setting is never repeated: it may be part of a secret that runs over several lines.
std::vector<std::string> SpellingWarnings(const GivenValues& values,
                                          const std::vector<Setting>& settings);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_SPELLING_H_
