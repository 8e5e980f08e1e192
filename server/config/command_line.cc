#include "server/config/command_line.h"

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <algorithm>
#include <utility>

#include "absl/strings/str_cat.h"
#include "server/config/likeness.h"
#include "server/config/spelling.h"

namespace pgkeel {
namespace {

// Stands for the value of a flag that was given none.
constexpr const char* kNoValue = "\x01";

constexpr const char* kFooter =
    "Flags beat variables, which beat the env file. A duration is seconds (0.25) or has a unit\n"
    "(250ms, 5min). A size is bytes or has a unit (16MiB).";

// The value is optional to CLI11, which would otherwise take the next flag for it, or stop at the
// first problem.
CLI::Option* AddFlagWithValue(CLI::App& app, const std::string& flag,
                              const std::string& placeholder, const std::string& description) {
  return app.add_option(flag)
      ->description(description)
      ->option_text(placeholder)
      ->expected(0, 1)
      ->default_str(kNoValue)
      ->multi_option_policy(CLI::MultiOptionPolicy::TakeAll);
}

void Declare(CLI::App& app, const std::vector<Setting>& settings) {
  app.allow_extras()->footer(kFooter);
  app.get_formatter()->column_width(36);
  app.set_help_flag("-h,--help", "Print this help and exit.");
  app.set_version_flag("--version", "pgkeel-server " PGKEEL_VERSION)
      ->description("Print the version and exit.");
  app.add_flag("--print-settings")->description("Print the settings as Markdown and exit.");
  app.add_flag("--check-config")
      ->description("Check the configuration, print each value and its source, and exit.");
  AddFlagWithValue(app, "--env-file", "PATH", "Read variables from a file; may be repeated.");
  for (const Setting& setting : settings) {
    const std::string shown = setting.field.show();
    const std::string note = setting.required ? ", required"
                             : shown.empty()  ? ""
                                              : ", default " + shown;
    AddFlagWithValue(app, setting.Flag(), setting.field.placeholder,
                     absl::StrCat(setting.description, "\n[", setting.name, note, "]"))
        ->group(setting.section);
  }
}

// CLI11 wants the arguments last first, and reads "--flag=" as a flag without a value.
std::vector<std::string> ForCli11(const std::vector<std::string>& arguments, const CLI::App& app) {
  std::vector<std::string> words;
  for (const std::string& argument : arguments) {
    const std::string flag = argument.substr(0, argument.find('='));
    if (argument == flag + "=" && flag.starts_with("--") &&
        app.get_option_no_throw(flag) != nullptr) {
      words.insert(words.end(), {flag, " "});
    } else {
      words.push_back(argument);
    }
  }
  std::ranges::reverse(words);
  return words;
}

std::vector<std::string> ValuesOf(const CLI::App& app, const std::string& flag, bool is_switch,
                                  std::vector<std::string>& problems) {
  std::vector<std::string> values = app.get_option(flag)->results();
  if (is_switch) std::ranges::replace(values, std::string(kNoValue), std::string("true"));
  if (std::erase(values, kNoValue) > 0) problems.push_back(flag + " needs a value");
  return values;
}

std::string NearestFlag(const std::string& written, const std::vector<Setting>& settings) {
  const std::string variable = AsVariable(written);
  const Setting& setting = NearestSetting(written, settings);
  std::string nearest = setting.Flag();
  Likeness best = CompareNames(variable, setting.name);
  for (const char* flag :
       {"--check-config", "--env-file", "--print-settings", "--version", "--help"}) {
    const Likeness likeness = CompareNames(variable, AsVariable(flag));
    if (!likeness.Beats(best)) continue;
    best = likeness;
    nearest = flag;
  }
  return nearest;
}

void ReportStrays(const std::vector<std::string>& arguments, std::vector<std::string> strays,
                  const std::vector<Setting>& settings, std::vector<std::string>& problems) {
  bool after_unknown_flag = false;
  for (std::size_t i = 0; i < arguments.size(); ++i) {
    const std::string& argument = arguments[i];
    const bool may_be_its_value = std::exchange(after_unknown_flag, false);
    const auto stray = std::ranges::find(strays, argument);
    if (stray == strays.end()) continue;
    strays.erase(stray);
    if (argument.starts_with('-')) {
      after_unknown_flag = true;
      const std::string nearest = NearestFlag(argument.substr(0, argument.find('=')), settings);
      problems.push_back(absl::StrCat("argument ", i + 1, " is not a known flag; did you mean ",
                                      nearest, "? --help lists them all"));
    } else if (!may_be_its_value) {
      problems.push_back(absl::StrCat("argument ", i + 1,
                                      " belongs to no flag; put one before it, such as "
                                      "--database-url, and quote a value that has spaces"));
    }
  }
  // CLI11 takes a word such as "-abc" apart.
  if (!strays.empty()) problems.emplace_back("an argument is not a known flag; --help lists them");
}

}  // namespace

CommandLine ParseCommandLine(const std::vector<std::string>& arguments,
                             const std::vector<Setting>& settings) {
  CLI::App app("Serves a PostgreSQL database over gRPC, and over its own protocol.",
               "pgkeel-server");
  Declare(app, settings);
  try {
    app.parse(ForCli11(arguments, app));
  } catch (const CLI::CallForHelp&) {
    return {.output = app.help()};
  } catch (const CLI::CallForVersion& version) {
    return {.output = absl::StrCat(version.what(), "\n")};
  } catch (const CLI::Error&) {  // its message may quote an argument
    return {.problems = {"the command line cannot be read; --help lists the flags"}};
  }
  if (app.count("--print-settings") > 0) return {.output = SettingsAsMarkdown()};

  CommandLine line{.check_only = app.count("--check-config") > 0};
  ReportStrays(arguments, app.remaining(), settings, line.problems);
  line.env_files = ValuesOf(app, "--env-file", /*is_switch=*/false, line.problems);
  for (const Setting& setting : settings) {
    const auto values = ValuesOf(app, setting.Flag(), setting.field.is_switch, line.problems);
    if (!values.empty()) line.values[setting.name] = values.back();
  }
  return line;
}

}  // namespace pgkeel
