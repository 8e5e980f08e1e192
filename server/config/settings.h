// The table of settings, from which the flags, variables, checks, help and manual all come.
#ifndef PGKEEL_SERVER_CONFIG_SETTINGS_H_
#define PGKEEL_SERVER_CONFIG_SETTINGS_H_

#include <string>
#include <vector>

#include "server/config/config.h"
#include "server/config/field.h"

namespace pgkeel {

struct Setting {
  // "--pool-max-size" for POOL_MAX_SIZE, and "--listen" for PGKEEL_LISTEN.
  std::string Flag() const;

  std::string name;  // the variable
  Field field;
  std::string description;  // one short line
  std::string at_most;      // another setting, of the same kind, that this one may not exceed
  bool required = false;
  std::string section;
};

// Every setting, bound to the members of `config`.
std::vector<Setting> BindSettings(Config& config);

// The settings and their defaults as Markdown, one table a section.
std::string SettingsAsMarkdown();

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_SETTINGS_H_
