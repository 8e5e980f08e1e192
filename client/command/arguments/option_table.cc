#include "client/command/arguments/option_table.h"

#include <cstddef>
#include <utility>

namespace pgkeel::command {

CLI::Option* OptionTable::Add(CLI::App& app, const std::string& names,
                              const std::string& value_name, const std::string& help,
                              Handler handler) {
  CLI::Option* option = value_name.empty() ? app.add_flag(names) : app.add_option(names);
  option->description(help);
  if (!value_name.empty()) option->type_name(value_name);
  if (names.starts_with('-')) option->multi_option_policy(CLI::MultiOptionPolicy::TakeAll);
  if (value_name.empty()) option->disable_flag_override();
  handlers_[option] = std::move(handler);
  return option;
}

CLI::Option* OptionTable::AddFlag(CLI::App& app, const std::string& name, const std::string& help,
                                  bool& flag) {
  return Add(app, name, "", help, [&flag](const std::string&) { flag = true; });
}

CLI::Option* OptionTable::AddText(CLI::App& app, const std::string& name,
                                  const std::string& value_name, const std::string& help,
                                  std::string& text) {
  return Add(app, name, value_name, help, [name, &text](const std::string& given) {
    // An unset shell variable must not quietly turn a key or a credential off.
    if (given.empty()) throw BadValue(name, "the value is empty");
    text = given;
  });
}

void OptionTable::Apply(const CLI::App& app) const {
  std::map<const CLI::Option*, std::size_t> used;
  for (const CLI::Option* option : app.parse_order()) {
    handlers_.at(option)(option->results().at(used[option]++));
  }
  for (const CLI::App* chosen : app.get_subcommands()) Apply(*chosen);
}

}  // namespace pgkeel::command
