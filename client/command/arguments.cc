#include "client/command/arguments.h"

#include <unistd.h>

#include <CLI/CLI.hpp>
#include <charconv>
#include <cstdlib>
#include <functional>
#include <map>
#include <utility>

#include "absl/strings/ascii.h"
#include "client/command/parameter.h"
#include "client/command/report.h"
#include "client/command/source.h"
#include "pgkeel/statement.h"
#include "text/duration.h"

namespace pgkeel::command {
namespace {

constexpr const char* kExamples = R"(Examples:
  pgkeel query 'SELECT * FROM users WHERE id = $1' -p 42
  pgkeel query -f report.sql --format csv > report.csv
  pgkeel script migration.sql
  pgkeel stats --watch

Exit codes (after 1, 2, 3, 4 and 7 nothing was committed):
  0 success                       5 the outcome is unknown
  1 PostgreSQL rejected the SQL   6 committed, but the result was lost
  2 bad arguments or input        7 another failure
  3 unavailable; try again        8 the output could not be written
  4 timeout)";

// What is wrong with an option's value. CLI11 reports by exception, so this file does too.
using BadValue = CLI::ValidationError;

std::chrono::nanoseconds PositiveDuration(const std::string& option, const std::string& text) {
  const auto duration = ParseDuration(text);
  if (!duration.has_value() || *duration == std::chrono::nanoseconds::zero()) {
    throw BadValue(option, "'" + text + "' is not a duration above zero, such as 5, 250ms or 2m");
  }
  return *duration;
}

std::optional<std::uint64_t> WholeNumber(std::string_view text) {
  std::uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc() || end != text.end()) return std::nullopt;
  return number;
}

// gRPC would take a bare host to mean port 443, and a URL to be a host's name.
std::string Address(const std::string& origin, std::string address) {
  absl::StripAsciiWhitespace(&address);
  if (address.starts_with("unix:") || address.starts_with("dns:/")) return address;
  const std::size_t colon = address.rfind(':');
  if (colon != std::string::npos && colon > 0 &&
      address.find_first_of("/@ ") == std::string::npos &&
      (address.find(':') == colon || address[colon - 1] == ']')) {
    const std::uint64_t port = WholeNumber(address.substr(colon + 1)).value_or(0);
    if (port >= 1 && port <= 65535) return address;
  }
  // The value is not quoted: it may be a database URL with a password.
  throw BadValue(origin, "expected pgkeel-server's host:port, such as 127.0.0.1:50051");
}

v1::Isolation Isolation(const std::string& text) {
  std::string name = absl::AsciiStrToLower(text);
  std::ranges::replace_if(name, [](char c) { return c == '_' || c == ' '; }, '-');
  if (name == "read-committed") return v1::ISOLATION_READ_COMMITTED;
  if (name == "repeatable-read") return v1::ISOLATION_REPEATABLE_READ;
  if (name == "serializable") return v1::ISOLATION_SERIALIZABLE;
  throw BadValue("--isolation",
                 "'" + text + "' is not read-committed, repeatable-read or serializable");
}

class Parser {
 public:
  Parser() : app_("Runs SQL through a pgkeel service, and shows how the service is.", "pgkeel") {
    app_.set_version_flag("--version", "pgkeel " PGKEEL_VERSION);
    app_.require_subcommand(0, 1);
    AddConnectionOptions(app_);
    AddQuery();
    AddScript();
    AddStatusFormat(
        AddAction(Action::kHealth, "health", "Show how the service stands with its database"));
    AddStats();
    AddStatusFormat(AddAction(Action::kResetPool, "reset-pool", "Replace the pool's connections"));
    app_.footer(kExamples);  // last, or every subcommand would inherit it
  }

  std::variant<Arguments, ExitCode> Parse(std::span<const char* const> words, Output& out,
                                          Output& err) && {
    try {
      app_.parse(static_cast<int>(words.size()), words.data());
      if (app_.get_subcommands().empty()) {
        err.Print(app_.help());
        return ExitCode::kBadInput;
      }
      Apply(app_);
      Apply(*app_.get_subcommands().front());
      TakeLeftovers(*app_.get_subcommands().front());
      Complete();
      return std::move(arguments_);
    } catch (const CLI::CallForHelp&) {
      return PrintOrReport(app_.help(), out, err);
    } catch (const CLI::CallForVersion& version) {
      return PrintOrReport(std::string(version.what()) + "\n", out, err);
    } catch (const CLI::ParseError& error) {
      ReportBadInput(error.what(), err);
      const auto chosen = app_.get_subcommands();
      err.Print("Run 'pgkeel " + (chosen.empty() ? "" : chosen.front()->get_name() + " ") +
                "--help' for usage.\n");
      return ExitCode::kBadInput;
    }
  }

 private:
  using Handler = std::function<void(const std::string&)>;

  // Values are taken as they were typed and in that order. CLI11's own conversions would group
  // them by option, and give "{}" and "[a,b]" meanings of their own.
  CLI::Option* Add(CLI::App& app, const std::string& names, const std::string& value_name,
                   const std::string& help, Handler handler) {
    CLI::Option* option = value_name.empty() ? app.add_flag(names) : app.add_option(names);
    option->description(help);
    if (!value_name.empty()) option->type_name(value_name);
    if (names.starts_with('-')) option->multi_option_policy(CLI::MultiOptionPolicy::TakeAll);
    if (value_name.empty()) option->disable_flag_override();
    handlers_[option] = std::move(handler);
    return option;
  }

  void AddFlag(CLI::App& app, const std::string& name, const std::string& help, bool& flag) {
    Add(app, name, "", help, [&flag](const std::string&) { flag = true; });
  }

  void Apply(const CLI::App& app) {
    std::map<const CLI::Option*, std::size_t> used;
    for (const CLI::Option* option : app.parse_order()) {
      handlers_.at(option)(option->results().at(used[option]++));
    }
  }

  // SQL that opens with a comment looks like an unknown option, but for its second line.
  void TakeLeftovers(const CLI::App& app) {
    for (const std::string& word : app.remaining()) {
      if (word == "--") continue;
      if (word.starts_with("--") && word.find('\n') != std::string::npos &&
          !arguments_.sql.has_value() && arguments_.file.empty()) {
        arguments_.sql = word;
      } else {
        throw BadValue(
            "'" + word + "' was not expected" +
            (word.starts_with('-') ? "" : "; put the SQL in quotes, and -p before each parameter"));
      }
    }
  }

  CLI::App& AddAction(Action action, const std::string& name, const std::string& help) {
    CLI::App& app = *app_.add_subcommand(name, help);
    app.callback([this, action] { arguments_.action = action; });
    AddConnectionOptions(app);
    return app;
  }

  void AddConnectionOptions(CLI::App& app) {
    Add(app, "-a,--address", "HOST:PORT",
        "The service (default: $PGKEEL_ADDRESS, or " + arguments_.client.address + ")",
        [this](const std::string& text) {
          arguments_.client.address = Address("--address", text);
          has_address_ = true;
        });
    Add(app, "-t,--timeout", "DURATION", "The time limit, such as 5, 250ms or 2m",
        [this](const std::string& text) {
          arguments_.call.timeout = PositiveDuration("--timeout", text);
        });
  }

  void AddFormat(CLI::App& app, const std::string& choices, std::map<std::string, Format> formats) {
    Add(app, "--format", "FORMAT", choices,
        [this, choices, formats = std::move(formats)](const std::string& text) {
          const auto found = formats.find(absl::AsciiStrToLower(text));
          if (found == formats.end())
            throw BadValue("--format", "'" + text + "' is not " + choices);
          arguments_.format = found->second;
        });
  }

  void AddStatusFormat(CLI::App& app) {
    AddFormat(app, "table (default) or json", {{"table", Format::kTable}, {"json", Format::kJson}});
  }

  void AddSqlOptions(CLI::App& app) {
    AddFormat(app, "table (default), csv or json",
              {{"table", Format::kTable}, {"csv", Format::kCsv}, {"json", Format::kJson}});
    AddFlag(app, "--raw", "CSV: put no ' before text that looks like a formula", arguments_.raw);
    AddFlag(app, "--quote-numbers", "JSON: write int8 and numeric as strings",
            arguments_.quote_numbers);
    Add(app, "--max-rows", "N", "Print at most N rows; a write still takes full effect",
        [this](const std::string& text) {
          arguments_.max_rows = WholeNumber(text).value_or(0);
          if (arguments_.max_rows == 0) {
            throw BadValue("--max-rows", "'" + text + "' is not a whole number above zero");
          }
        });
    AddFlag(app, "--read-only", "Run in a READ ONLY transaction", arguments_.call.read_only);
    Add(app, "--isolation", "LEVEL", "read-committed, repeatable-read or serializable",
        [this](const std::string& text) { arguments_.call.isolation = Isolation(text); });
    Add(app, "--set", "NAME=VALUE", "A PostgreSQL setting for this run; may be repeated",
        [this](const std::string& text) {
          const std::size_t equals = text.find('=');
          if (equals == 0 || equals == std::string::npos) {
            throw BadValue("--set", "expected NAME=VALUE, such as search_path=app");
          }
          arguments_.call.settings[text.substr(0, equals)] = text.substr(equals + 1);
        });
  }

  void AddParameter(CLI::App& app, const std::string& names, const std::string& value_name,
                    const std::string& help,
                    std::function<absl::StatusOr<v1::Value>(const std::string&)> parse) {
    Add(app, names, value_name, help,
        [this, names, parse = std::move(parse)](const std::string& text) {
          absl::StatusOr<v1::Value> value = parse(text);
          if (!value.ok()) {
            throw BadValue(names + " ($" + std::to_string(arguments_.params.size() + 1) + ")",
                           std::string(value.status().message()));
          }
          arguments_.params.push_back(*std::move(value));
        })
        ->group("Parameters ($1, $2, ... in the order given)");
  }

  void AddQuery() {
    CLI::App& app = AddAction(Action::kQuery, "query", "Run one statement and print its result");
    app.allow_extras();
    CLI::Option* sql = Add(app, "sql", "SQL", "The statement; without it, standard input is read",
                           [this](const std::string& text) {
                             if (text == "-") {
                               arguments_.file = text;
                             } else {
                               arguments_.sql = text;
                             }
                           });
    Add(app, "-f,--file", "FILE", "Read the statement from a file",
        [this](const std::string& path) {
          if (!arguments_.file.empty()) throw BadValue("--file", "give only one file");
          SetFile(path);
        })
        ->excludes(sql);
    AddSqlOptions(app);
    AddParameter(app, "-p,--param", "TEXT", "A value of any type, as PostgreSQL writes it",
                 ToValue<std::string>);
    AddParameter(app, "--param-null", "", "NULL", [](const std::string&) { return Null(); });
    AddParameter(app, "--param-array", "JSON", R"(An array, such as [1,2] or ["a",null])",
                 ParseArrayParameter);
    AddParameter(app, "--param-hex", "HEX", "Bytes, such as 00ff", ParseHexParameter);
    AddParameter(app, "--param-file", "FILE", "Bytes, from a file",
                 [](const std::string& path) -> absl::StatusOr<v1::Value> {
                   absl::StatusOr<std::string> bytes = ReadBytes(path);
                   if (!bytes.ok()) return bytes.status();
                   return Bytes(*std::move(bytes));
                 });
  }

  void AddScript() {
    CLI::App& app = AddAction(Action::kScript, "script", "Run a SQL file in one transaction");
    Add(app, "file", "FILE", "The file, or - for standard input", [this](const std::string& path) {
      SetFile(path);
    })->required();
    AddSqlOptions(app);
  }

  void AddStats() {
    CLI::App& app = AddAction(Action::kStats, "stats", "Show the pool and the service's counters");
    AddStatusFormat(app);
    AddFlag(app, "-w,--watch", "Keep showing them, until Ctrl-C", arguments_.watch);
    Add(app, "--interval", "DURATION", "The time between updates (default: 1s)",
        [this](const std::string& text) {
          arguments_.interval = PositiveDuration("--interval", text);
        })
        ->needs("--watch");
  }

  void SetFile(const std::string& path) {
    if (path.empty()) throw BadValue("the file's name is empty");
    arguments_.file = path;
  }

  void Complete() {
    // NOLINTNEXTLINE(concurrency-mt-unsafe): no other thread has started.
    const char* const address = std::getenv("PGKEEL_ADDRESS");
    if (!has_address_ && address != nullptr && *address != '\0') {
      arguments_.client.address = Address("PGKEEL_ADDRESS", address);
    }
    if (arguments_.raw && arguments_.format != Format::kCsv) {
      throw BadValue("--raw needs --format csv");
    }
    if (arguments_.quote_numbers && arguments_.format != Format::kJson) {
      throw BadValue("--quote-numbers needs --format json");
    }
    if (arguments_.action == Action::kQuery && !arguments_.sql && arguments_.file.empty()) {
      if (isatty(STDIN_FILENO) == 1) {
        throw BadValue("no SQL: give it as an argument, with --file, or on standard input");
      }
      arguments_.file = "-";
    }
  }

  CLI::App app_;
  std::map<const CLI::Option*, Handler> handlers_;
  Arguments arguments_;
  bool has_address_ = false;
};

}  // namespace

std::variant<Arguments, ExitCode> ParseArguments(std::span<const char* const> words, Output& out,
                                                 Output& err) {
  return Parser().Parse(words, out, err);
}

}  // namespace pgkeel::command
