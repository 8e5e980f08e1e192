// Files of NAME=value lines.
#ifndef PGKEEL_SERVER_CONFIG_ENV_FILE_H_
#define PGKEEL_SERVER_CONFIG_ENV_FILE_H_

#include <map>
#include <string>
#include <string_view>
#include <vector>

namespace pgkeel {

// A "NAME=" inside a value, as in "export A=1 NAME=2" and systemd's "Environment=NAME=2".
struct BuriedName {
  int line;
  std::string name;  // may be part of a secret
};

struct EnvFile {
  std::map<std::string, std::string> variables;  // of two lines with one name, the later wins
  std::vector<std::string> problems;             // each names its line, and never quotes it
  std::vector<BuriedName> buried;
};

// Takes `export`, comments, any line ends, and values in single or double quotes. Nothing is
// expanded, and a value ends with its line.
EnvFile ParseEnvFile(std::string_view text);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_ENV_FILE_H_
