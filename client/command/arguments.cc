#include "client/command/arguments.h"

#include <unistd.h>

#include <CLI/CLI.hpp>
#include <functional>
#include <map>
#include <utility>

#include "absl/strings/ascii.h"
#include "client/command/connection.h"
#include "client/command/copy_options.h"
#include "client/command/hints.h"
#include "client/command/option_table.h"
#include "client/command/parameter.h"
#include "client/command/parameter_type.h"
#include "client/command/report.h"
#include "client/command/source.h"
#include "pgkeel/statement.h"
#include "text/duration.h"
#include "text/number.h"
#include "text/transcoder.h"

namespace pgkeel::command {
namespace {

constexpr const char* kParameterGroup = "Parameters ($1, $2, ... in the order given)";

constexpr const char* kExamples = R"(Examples:
  pgkeel query 'SELECT * FROM users WHERE id = $1' -p 42
  pgkeel query -f report.sql --format csv > report.csv
  pgkeel query --key order-17 --buffer 'INSERT INTO orders VALUES (17)'
  pgkeel script migration.sql
  pgkeel copy in users users.csv
  pgkeel listen jobs --format json
  pgkeel stats --watch

Exit codes (after 1, 2, 3, 4 and 7 nothing was committed):
  0 success                       5 the outcome is unknown
  1 PostgreSQL rejected the SQL   6 committed, but the result was lost
  2 bad arguments or input        7 another failure
  3 unavailable; try again        8 the output could not be written
  4 timeout)";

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
    AddCopy();
    AddListen();
    AddGetWrite();
    AddStatusFormat(
        AddAction(Action::kHealth, "health", "Show how the service stands with its database"));
    AddStats();
    AddStatusFormat(AddAction(Action::kResetPool, "reset-pool", "Replace the pool's connections"));
    AddProbe();
    AddSpool();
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
      arguments_.action = ChosenAction(app_);
      options_.Apply(app_);
      TakeLeftovers(*app_.get_subcommands().front());
      Complete();
      return std::move(arguments_);
    } catch (const CLI::CallForHelp&) {
      return PrintOrReport(app_.help(), out, err);
    } catch (const CLI::CallForVersion& version) {
      return PrintOrReport(std::string(version.what()) + "\n", out, err);
    } catch (const CLI::ExtrasError&) {
      const std::vector<std::string> extras = app_.remaining(/*recurse=*/true);
      return Refuse(FindMisspelling(words, app_)
                        .value_or(extras.empty() ? "there are too many arguments"
                                                 : Unexpected(extras.front(), app_)),
                    err);
    } catch (const CLI::ParseError& error) {
      return Refuse(FindMisspelling(words, app_).value_or(error.what()), err);
    }
  }

 private:
  ExitCode Refuse(const std::string& problem, Output& err) const {
    ReportBadInput(problem, err);
    const auto chosen = app_.get_subcommands();
    err.Print("Run 'pgkeel " + (chosen.empty() ? "" : chosen.front()->get_name() + " ") +
              "--help' for usage.\n");
    return ExitCode::kBadInput;
  }

  Action ChosenAction(const CLI::App& app) const {
    const auto chosen = app.get_subcommands();
    return chosen.empty() ? actions_.at(&app) : ChosenAction(*chosen.front());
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
            Unexpected(word, app_) +
            (word.starts_with('-') ? "" : "; put the SQL in quotes, and -p before each parameter"));
      }
    }
  }

  CLI::App& AddAction(Action action, const std::string& name, const std::string& help,
                      CLI::App* parent = nullptr) {
    CLI::App& app = *(parent != nullptr ? *parent : app_).add_subcommand(name, help);
    actions_[&app] = action;
    AddConnectionOptions(app);
    return app;
  }

  void AddConnectionOptions(CLI::App& app) {
    options_.AddText(app, "-a,--address", "HOST:PORT[,...]",
                     "The service (default: $PGKEEL_ADDRESS, or " + arguments_.client.address + ")",
                     connection_.address);
    AddCredentialOptions(options_, app, connection_);
    options_.Add(app, "-t,--timeout", "DURATION", "The time limit, such as 5, 250ms or 2m",
                 [this](const std::string& text) {
                   arguments_.call.timeout = PositiveDuration("--timeout", text);
                 });
  }

  void AddFormat(CLI::App& app, const std::string& choices, std::map<std::string, Format> formats) {
    options_.Add(app, "--format", "FORMAT", choices,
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
    options_.AddFlag(app, "--raw", "CSV: put no ' before text that looks like a formula",
                     arguments_.raw);
    options_.AddFlag(app, "--quote-numbers", "JSON: write int8 and numeric as strings",
                     arguments_.quote_numbers);
    options_.Add(app, "--max-rows", "N", "Print at most N rows; a write still takes full effect",
                 [this](const std::string& text) {
                   arguments_.max_rows = PositiveNumber("--max-rows", text);
                 });
    AddRunOptions(app);
    AddTransactionOptions(app);
  }

  void AddRunOptions(CLI::App& app) {
    options_.Add(app, "--set", "NAME=VALUE", "A PostgreSQL setting for this run; may be repeated",
                 [this](const std::string& text) {
                   const std::size_t equals = text.find('=');
                   if (equals == 0 || equals == std::string::npos) {
                     throw BadValue("--set", "expected NAME=VALUE, such as search_path=app");
                   }
                   arguments_.call.settings[text.substr(0, equals)] = text.substr(equals + 1);
                 });
    options_.Add(app, "--retry", "", "Repeat a failure that is safe to repeat, as --key does",
                 [this](const std::string&) { retry_ = true; });
    options_.Add(app, "--no-retry", "", "Try once", [this](const std::string&) { retry_ = false; });
  }

  void AddTransactionOptions(CLI::App& app) {
    options_.AddFlag(app, "--read-only", "Run in a READ ONLY transaction",
                     arguments_.call.read_only);
    options_.Add(app, "--isolation", "LEVEL", "read-committed, repeatable-read or serializable",
                 [this](const std::string& text) { arguments_.call.isolation = Isolation(text); });
    options_.AddFlag(app, "--deferrable",
                     "If serializable and read-only: wait for a snapshot that cannot conflict",
                     arguments_.call.deferrable);
  }

  void AddParameter(CLI::App& app, const std::string& names, const std::string& value_name,
                    const std::string& help,
                    std::function<absl::StatusOr<v1::Value>(const std::string&)> parse) {
    options_
        .Add(app, names, value_name, help,
             [this, names, parse = std::move(parse)](const std::string& text) {
               absl::StatusOr<v1::Value> value = parse(text);
               if (!value.ok()) {
                 throw BadValue(names + " ($" + std::to_string(arguments_.params.size() + 1) + ")",
                                std::string(value.status().message()));
               }
               arguments_.params.push_back(*std::move(value));
             })
        ->group(kParameterGroup);
  }

  void SetLastParameterType(const std::string& text) {
    const std::size_t number = arguments_.params.size();
    if (number == 0) {
      throw BadValue("--param-type", "put it after its parameter, as in -p 42 --param-type int8");
    }
    const std::string option = "--param-type ($" + std::to_string(number) + ")";
    if (arguments_.param_types.size() == number) {
      throw BadValue(option, "the parameter already has a type");
    }
    const absl::StatusOr<TypeOid> type = ParseParameterType(text);
    if (!type.ok()) throw BadValue(option, std::string(type.status().message()));
    arguments_.param_types.resize(number);
    arguments_.param_types.back() = static_cast<std::uint32_t>(*type);
  }

  void AddQuery() {
    CLI::App& app = AddAction(Action::kQuery, "query", "Run one statement and print its result");
    app.allow_extras();
    CLI::Option* sql =
        options_.Add(app, "sql", "SQL", "The statement; without it, standard input is read",
                     [this](const std::string& text) {
                       if (text == "-") {
                         arguments_.file = text;
                       } else {
                         arguments_.sql = text;
                       }
                     });
    options_
        .Add(app, "-f,--file", "FILE", "Read the statement from a file",
             [this](const std::string& path) {
               if (!arguments_.file.empty()) throw BadValue("--file", "give only one file");
               SetFile(path);
             })
        ->excludes(sql);
    AddSqlOptions(app);
    options_.AddText(app, "--key", "KEY", "An idempotency key: the write is applied at most once",
                     arguments_.call.idempotency_key);
    options_.AddFlag(app, "--buffer",
                     "With --key: let the service keep the write while the database is away",
                     arguments_.call.buffer_if_unavailable);
    AddAdaptiveWindow(app);
    AddParameter(app, "-p,--param", "TEXT", "A value of any type, as PostgreSQL writes it",
                 ToValue<std::string>);
    AddParameter(app, "--param-null", "", "NULL", [](const std::string&) { return Null(); });
    AddParameter(app, "--param-array", "JSON", R"(An array, such as [1,2] or ["a",null])",
                 ParseArrayParameter);
    AddParameter(app, "--param-hex", "HEX", "Bytes, such as 00ff", ParseHexParameter);
    AddParameter(app, "--param-file", "FILE", "Bytes, from a file",
                 [](const std::string& path) -> absl::StatusOr<v1::Value> {
                   absl::StatusOr<std::string> bytes = ReadBytes(UserPath(path));
                   if (!bytes.ok()) return bytes.status();
                   return Bytes(*std::move(bytes));
                 });
    options_
        .Add(app, "--param-type", "TYPE",
             "The type of the parameter before it, such as int8, text[] or an OID",
             [this](const std::string& text) { SetLastParameterType(text); })
        ->group(kParameterGroup);
  }

  void AddScript() {
    CLI::App& app = AddAction(Action::kScript, "script", "Run a SQL file in one transaction");
    options_
        .Add(app, "file", "FILE", "The file, or - for standard input",
             [this](const std::string& path) { SetFile(path); })
        ->required();
    AddSqlOptions(app);
    AddEncoding(app, "The file's encoding, if it is not Unicode and the file does not say");
  }

  void AddCopy() {
    CLI::App& copy = *app_.add_subcommand("copy", "Load or export data in bulk");
    copy.require_subcommand(1);
    AddConnectionOptions(copy);
    const auto add = [&](Action action, const std::string& name, const std::string& help,
                         const std::string& subject, const std::string& stream) -> CLI::App& {
      CLI::App& app = AddAction(action, name, help, &copy);
      options_.AddText(app, "table", "TABLE", subject, arguments_.copy.subject)->required();
      options_.Add(app, "file", "FILE", "The file; without it, or with -, " + stream,
                   [this](const std::string& path) { SetFile(path); });
      AddCopyOptions(options_, app, arguments_.copy);
      AddEncoding(app, "The file's encoding, such as WIN1252 (default: Unicode)");
      AddRunOptions(app);
      return app;
    };
    AddCopyInOptions(options_,
                     add(Action::kCopyIn, "in", "Load a file into a table, all or nothing",
                         "The table, as SQL names it", "standard input"),
                     arguments_.copy);
    CLI::App& out = add(Action::kCopyOut, "out", "Export a table or a query's result",
                        "The table, as SQL names it, or a query", "standard output");
    AddCopyOutOptions(options_, out, arguments_.copy);
    AddTransactionOptions(out);
    AddAdaptiveWindow(out);
  }

  void AddListen() {
    CLI::App& app = AddAction(Action::kListen, "listen", "Print notifications, until Ctrl-C");
    options_
        .Add(app, "channels", "CHANNEL", "The channels, each exactly as pg_notify() is given it",
             [this](const std::string& name) { arguments_.channels.push_back(name); })
        ->required()
        ->expected(1, -1)
        ->allow_extra_args();
    AddStatusFormat(app);
    options_.Add(
        app, "--count", "N", "Stop after N notifications or gaps",
        [this](const std::string& text) { arguments_.count = PositiveNumber("--count", text); });
  }

  void AddEncoding(CLI::App& app, const std::string& help) {
    options_.Add(app, "--encoding", "NAME", help, [this](const std::string& name) {
      if (!NamesUtf8(name) && !Transcoder::ToUtf8From(name).has_value()) {
        throw BadValue("--encoding", "'" + name +
                                         "' is not a known encoding, such as WIN1252, LATIN1 or "
                                         "SJIS");
      }
      arguments_.encoding = name;
    });
  }

  void AddAdaptiveWindow(CLI::App& app) {
    options_.AddFlag(app, "--adaptive-window", "Faster over a distant link, at a cost in memory",
                     adaptive_window_);
  }

  void AddStats() {
    CLI::App& app = AddAction(Action::kStats, "stats", "Show the pool and the service's counters");
    AddStatusFormat(app);
    options_.AddFlag(app, "-w,--watch", "Keep showing them, until Ctrl-C", arguments_.watch);
    options_
        .Add(app, "--interval", "DURATION", "The time between updates (default: 1s)",
             [this](const std::string& text) {
               arguments_.interval = PositiveDuration("--interval", text);
             })
        ->needs("--watch");
  }

  void AddGetWrite() {
    CLI::App& app = AddAction(Action::kGetWrite, "get-write", "Say what became of a keyed write");
    options_.AddText(app, "key", "KEY", "The write's idempotency key", arguments_.key)->required();
    AddStatusFormat(app);
  }

  void AddProbe() {
    CLI::App& app =
        AddAction(Action::kProbe, "probe", "Exit with 0 if the service is serving; needs no token");
    options_.Add(app, "--service", "NAME",
                 "pgkeel.v1.DatabaseService also requires the database to be up",
                 [this](const std::string& name) { arguments_.service = name; });
  }

  void AddSpool() {
    CLI::App& spool =
        AddAction(Action::kSpoolStatus, "spool", "Show or manage a replica's buffered writes");
    spool.require_subcommand(0, 1);
    AddStatusFormat(spool);
    const auto add = [&](Action action, const std::string& name, const std::string& help) {
      CLI::App* app = &AddAction(action, name, help, &spool);
      AddStatusFormat(*app);
      return app;
    };
    add(Action::kSpoolStatus, "status", "Show the backlog (the default)");
    add(Action::kSpoolList, "list", "List the dead letters");
    CLI::App& retry = *add(Action::kSpoolRetry, "retry", "Put dead letters back in the backlog");
    AddDeadLetterChoice(retry);
    options_.AddFlag(retry, "--even-if-expired",
                     "Also those past the key retention, which could then be applied twice",
                     arguments_.even_if_expired);
    AddDeadLetterChoice(*add(Action::kSpoolDrop, "drop", "Delete dead letters for good"));
    add(Action::kSpoolAdopt, "adopt",
        "Replay a spool that was made for another database into this one");
  }

  void AddDeadLetterChoice(CLI::App& app) {
    options_
        .Add(app, "ids", "ID", "Dead letters, by the ids that 'spool list' shows",
             [this](const std::string& text) {
               const std::uint64_t id = ParseNumber<std::uint64_t>(text).value_or(0);
               if (id == 0) throw BadValue("'" + text + "' is not a dead letter's id");
               arguments_.ids.push_back(id);
             })
        ->expected(1, -1)
        ->allow_extra_args();
    options_.AddFlag(app, "--all", "Every dead letter", arguments_.all);
  }

  void SetFile(const std::string& path) {
    if (path.empty()) throw BadValue("the file's name is empty");
    arguments_.file = UserPath(path);
  }

  void Complete() {
    absl::StatusOr<ClientOptions> client = ResolveConnection(connection_, arguments_.action);
    if (!client.ok()) throw BadValue(std::string(client.status().message()));
    arguments_.client = *std::move(client);
    arguments_.client.adaptive_window = adaptive_window_;
    const bool keyed = !arguments_.call.idempotency_key.empty();
    // Someone at a terminal wants to hear at once that the service is down.
    arguments_.client.retry.enabled = retry_.value_or(keyed);
    if (arguments_.call.buffer_if_unavailable && !keyed) throw BadValue("--buffer needs --key");
    if ((arguments_.action == Action::kSpoolRetry || arguments_.action == Action::kSpoolDrop) &&
        arguments_.all != arguments_.ids.empty()) {
      throw BadValue("give either the ids of dead letters or --all");
    }
    if (arguments_.action == Action::kCopyIn || arguments_.action == Action::kCopyOut) {
      CompleteCopy(arguments_);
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
  OptionTable options_;
  std::map<const CLI::App*, Action> actions_;
  Arguments arguments_;
  ConnectionFlags connection_;
  std::optional<bool> retry_;
  bool adaptive_window_ = false;
};

}  // namespace

std::variant<Arguments, ExitCode> ParseArguments(std::span<const char* const> words, Output& out,
                                                 Output& err) {
  return Parser().Parse(words, out, err);
}

}  // namespace pgkeel::command
