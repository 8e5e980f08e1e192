// What the files that define subcommands share while a command line is parsed.
#ifndef PGKEEL_CLIENT_COMMAND_ARGUMENTS_COMMAND_LINE_H_
#define PGKEEL_CLIENT_COMMAND_ARGUMENTS_COMMAND_LINE_H_

#include <CLI/CLI.hpp>
#include <chrono>
#include <cstdint>
#include <map>
#include <optional>
#include <string>

#include "client/command/arguments/arguments.h"
#include "client/command/arguments/connection.h"
#include "client/command/arguments/option_table.h"

namespace pgkeel::command {

// The options' handlers refer to it, so it stays where it is until they have run.
struct CommandLine {
  // A subcommand of `parent`, or of the program, with the connection's options.
  CLI::App& AddAction(Action action, const std::string& name, const std::string& help,
                      CLI::App* parent = nullptr);
  void AddConnectionOptions(CLI::App& subcommand);
  // --format table or json.
  void AddStatusFormat(CLI::App& subcommand);
  // --format table, csv or json, and --raw.
  void AddRowFormat(CLI::App& subcommand);
  CLI::Option* AddInterval(CLI::App& subcommand);

  CLI::App app{"Runs SQL through a pgkeel service, and operates the service.", "pgkeel"};
  OptionTable options;
  std::map<const CLI::App*, Action> actions;

  // What the handlers fill in.
  Arguments arguments;
  ConnectionFlags connection;
  std::optional<bool> retry;
  bool adaptive_window = false;
};

// These throw BadValue.
std::chrono::nanoseconds PositiveDuration(const std::string& option, const std::string& text);
std::uint64_t PositiveNumber(const std::string& option, const std::string& text);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_ARGUMENTS_COMMAND_LINE_H_
