#include "client/command/arguments/command_line.h"

#include <utility>

#include "absl/strings/ascii.h"
#include "text/duration.h"
#include "text/number.h"

namespace pgkeel::command {
namespace {

void AddFormat(CommandLine& line, CLI::App& app, const std::string& choices,
               std::map<std::string, Format> formats) {
  line.options.Add(app, "--format", "FORMAT", choices,
                   [&line, choices, formats = std::move(formats)](const std::string& text) {
                     const auto found = formats.find(absl::AsciiStrToLower(text));
                     if (found == formats.end())
                       throw BadValue("--format", "'" + text + "' is not " + choices);
                     line.arguments.format = found->second;
                   });
}

}  // namespace

CLI::App& CommandLine::AddAction(Action action, const std::string& name, const std::string& help,
                                 CLI::App* parent) {
  CLI::App& subcommand = *(parent != nullptr ? *parent : app).add_subcommand(name, help);
  actions[&subcommand] = action;
  AddConnectionOptions(subcommand);
  return subcommand;
}

void CommandLine::AddConnectionOptions(CLI::App& subcommand) {
  options.AddText(subcommand, "-a,--address", "HOST:PORT[,...]",
                  "The service (default: $PGKEEL_ADDRESS, or " + arguments.client.address + ")",
                  connection.address);
  AddCredentialOptions(options, subcommand, connection);
  options.Add(subcommand, "-t,--timeout", "DURATION", "The time limit, such as 5, 250ms or 2m",
              [this](const std::string& text) {
                arguments.call.timeout = PositiveDuration("--timeout", text);
              });
}

void CommandLine::AddStatusFormat(CLI::App& subcommand) {
  AddFormat(*this, subcommand, "table (default) or json",
            {{"table", Format::kTable}, {"json", Format::kJson}});
}

void CommandLine::AddRowFormat(CLI::App& subcommand) {
  AddFormat(*this, subcommand, "table (default), csv or json",
            {{"table", Format::kTable}, {"csv", Format::kCsv}, {"json", Format::kJson}});
  options.AddFlag(subcommand, "--raw", "CSV: put no ' before text that looks like a formula",
                  arguments.raw);
}

CLI::Option* CommandLine::AddInterval(CLI::App& subcommand) {
  return options.Add(subcommand, "--interval", "DURATION", "The time between updates (default: 1s)",
                     [this](const std::string& text) {
                       arguments.interval = PositiveDuration("--interval", text);
                     });
}

std::chrono::nanoseconds PositiveDuration(const std::string& option, const std::string& text) {
  const auto duration = ParseDuration(text);
  if (!duration.has_value() || *duration == std::chrono::nanoseconds::zero()) {
    throw BadValue(option, "'" + text + "' is not a duration above zero, such as 5, 250ms or 2m");
  }
  return *duration;
}

std::uint64_t PositiveNumber(const std::string& option, const std::string& text) {
  const std::uint64_t number = ParseNumber<std::uint64_t>(text).value_or(0);
  if (number == 0) throw BadValue(option, "'" + text + "' is not a whole number above zero");
  return number;
}

}  // namespace pgkeel::command
