// Which settings a running service takes from a configuration that was read again.
#ifndef PGKEEL_SERVER_CONFIG_RELOAD_H_
#define PGKEEL_SERVER_CONFIG_RELOAD_H_

#include <string>
#include <vector>

#include "server/config/load.h"

namespace pgkeel {

struct Reloaded {
  std::vector<std::string> applied;       // as "POOL_MAX_SIZE=20"
  std::vector<std::string> need_restart;  // names alone, since their values may be secret
};

// Changes the settings of `live` that can change while it is in use. `fresh` has no problems.
Reloaded ApplyReload(const LoadedConfig& fresh, LoadedConfig& live);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_RELOAD_H_
