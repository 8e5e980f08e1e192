// Turns flags, the environment and an env file into a Config.
#ifndef PGKEEL_SERVER_CONFIG_LOAD_H_
#define PGKEEL_SERVER_CONFIG_LOAD_H_

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "server/config/config.h"

namespace pgkeel {

using Environment = std::map<std::string, std::string>;

// It holds no secret.
struct ShownSetting {
  std::string name;
  std::string value;
  std::string source;
  bool needs_restart = false;  // a reload has found another value, which is not in force
};

struct LoadedConfig {
  Config config;                       // with `problems`, not fit to serve; with `output`, unread
  std::vector<std::string> problems;   // each stops the start, and says what to change
  std::vector<std::string> warnings;   // misspelt variables and the like
  std::optional<std::string> output;   // --help and its kin: print this and exit
  std::optional<std::string> listing;  // --check-config: print this and do not serve
  std::vector<ShownSetting> shown;
  bool has_connect_timeout = false;  // PGKEEL_CONNECT_TIMEOUT is given
  Environment libpq_variables;       // PG* variables to set: the env file's, and expanded paths
  Environment trace_variables;       // as given, so that a reload can tell which have changed
};

// Flags beat the environment, which beats the file. `arguments` lacks the program's name.
LoadedConfig LoadConfig(const std::vector<std::string>& arguments, const Environment& environment);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_LOAD_H_
