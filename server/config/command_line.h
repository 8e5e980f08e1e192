// The server's flags.
#ifndef PGKEEL_SERVER_CONFIG_COMMAND_LINE_H_
#define PGKEEL_SERVER_CONFIG_COMMAND_LINE_H_

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "server/config/settings.h"

namespace pgkeel {

struct CommandLine {
  std::map<std::string, std::string> values;  // by the setting's variable name
  std::vector<std::string> env_files;
  bool check_only = false;            // --check-config
  std::optional<std::string> output;  // of --help, --version or --print-settings
  std::vector<std::string> problems;  // they never quote an argument, which may be a password
};

// `settings` must still hold their defaults, which --help shows.
CommandLine ParseCommandLine(const std::vector<std::string>& arguments,
                             const std::vector<Setting>& settings);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_COMMAND_LINE_H_
