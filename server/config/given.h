// The variables that flags, the environment and env files give, and where each came from.
#ifndef PGKEEL_SERVER_CONFIG_GIVEN_H_
#define PGKEEL_SERVER_CONFIG_GIVEN_H_

#include <cstdint>
#include <map>
#include <string>

namespace pgkeel {

struct Given {
  enum class Source : std::uint8_t { kFlag, kEnvironment, kFile };

  std::string text;  // it may be a secret, whatever its name
  Source source = Source::kEnvironment;
  std::string file;  // the path, for kFile
};

// By name, each from the source that wins.
using GivenValues = std::map<std::string, Given>;

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_GIVEN_H_
