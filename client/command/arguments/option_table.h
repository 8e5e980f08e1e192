// Ties the command line's options to the code that takes their values.
#ifndef PGKEEL_CLIENT_COMMAND_ARGUMENTS_OPTION_TABLE_H_
#define PGKEEL_CLIENT_COMMAND_ARGUMENTS_OPTION_TABLE_H_

#include <CLI/CLI.hpp>
#include <functional>
#include <map>
#include <string>

namespace pgkeel::command {

// What is wrong with an option's value. CLI11 reports by exception, so handlers do too.
using BadValue = CLI::ValidationError;

// Values are taken as they were typed and in that order. CLI11's own conversions would group
// them by option, and give "{}" and "[a,b]" meanings of their own.
// Whatever an option writes to must outlive Apply().
class OptionTable {
 public:
  using Handler = std::function<void(const std::string&)>;

  // With no `value_name` the option is a flag.
  CLI::Option* Add(CLI::App& app, const std::string& names, const std::string& value_name,
                   const std::string& help, Handler handler);
  CLI::Option* AddFlag(CLI::App& app, const std::string& name, const std::string& help, bool& flag);
  // Refuses an empty value.
  CLI::Option* AddText(CLI::App& app, const std::string& name, const std::string& value_name,
                       const std::string& help, std::string& text);

  // Runs the handlers of what `app` and its chosen subcommands have parsed.
  void Apply(const CLI::App& app) const;

 private:
  std::map<const CLI::Option*, Handler> handlers_;
};

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_ARGUMENTS_OPTION_TABLE_H_
