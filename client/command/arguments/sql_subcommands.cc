#include "client/command/arguments/sql_subcommands.h"

#include <algorithm>
#include <functional>
#include <utility>

#include "absl/strings/ascii.h"
#include "client/command/arguments/copy_options.h"
#include "client/command/arguments/parameter.h"
#include "client/command/arguments/parameter_type.h"
#include "client/command/io/source.h"
#include "pgkeel/statement.h"
#include "text/transcoder.h"

namespace pgkeel::command {
namespace {

constexpr const char* kParameterGroup = "Parameters ($1, $2, ... in the order given)";

v1::Isolation Isolation(const std::string& text) {
  std::string name = absl::AsciiStrToLower(text);
  std::ranges::replace_if(name, [](char c) { return c == '_' || c == ' '; }, '-');
  if (name == "read-committed") return v1::ISOLATION_READ_COMMITTED;
  if (name == "repeatable-read") return v1::ISOLATION_REPEATABLE_READ;
  if (name == "serializable") return v1::ISOLATION_SERIALIZABLE;
  throw BadValue("--isolation",
                 "'" + text + "' is not read-committed, repeatable-read or serializable");
}

void SetFile(CommandLine& line, const std::string& path) {
  if (path.empty()) throw BadValue("the file's name is empty");
  line.arguments.file = UserPath(path);
}

void AddEncoding(CommandLine& line, CLI::App& app, const std::string& help) {
  line.options.Add(app, "--encoding", "NAME", help, [&line](const std::string& name) {
    if (!NamesUtf8(name) && !Transcoder::ToUtf8From(name).has_value()) {
      throw BadValue("--encoding", "'" + name +
                                       "' is not a known encoding, such as WIN1252, LATIN1 or "
                                       "SJIS");
    }
    line.arguments.encoding = name;
  });
}

void AddAdaptiveWindow(CommandLine& line, CLI::App& app) {
  line.options.AddFlag(app, "--adaptive-window", "Faster over a distant link, at a cost in memory",
                       line.adaptive_window);
}

void AddRunOptions(CommandLine& line, CLI::App& app) {
  line.options.Add(app, "--set", "NAME=VALUE", "A PostgreSQL setting for this run; may be repeated",
                   [&line](const std::string& text) {
                     const std::size_t equals = text.find('=');
                     if (equals == 0 || equals == std::string::npos) {
                       throw BadValue("--set", "expected NAME=VALUE, such as search_path=app");
                     }
                     line.arguments.call.settings[text.substr(0, equals)] = text.substr(equals + 1);
                   });
  line.options.Add(app, "--retry", "", "Repeat a failure that is safe to repeat, as --key does",
                   [&line](const std::string&) { line.retry = true; });
  line.options.Add(app, "--no-retry", "", "Try once",
                   [&line](const std::string&) { line.retry = false; });
  line.options.Add(app, "--wait-for-database", "",
                   "While the database is away, wait for it within the timeout",
                   [&line](const std::string&) { line.arguments.call.wait_for_database = true; });
  line.options.Add(app, "--no-wait-for-database", "",
                   "Fail at once instead, whatever the service's default",
                   [&line](const std::string&) { line.arguments.call.wait_for_database = false; });
}

void AddTransactionOptions(CommandLine& line, CLI::App& app) {
  line.options.AddFlag(app, "--read-only", "Run in a READ ONLY transaction",
                       line.arguments.call.read_only);
  line.options.Add(
      app, "--isolation", "LEVEL", "read-committed, repeatable-read or serializable",
      [&line](const std::string& text) { line.arguments.call.isolation = Isolation(text); });
  line.options.AddFlag(app, "--deferrable",
                       "If serializable and read-only: wait for a snapshot that cannot conflict",
                       line.arguments.call.deferrable);
}

void AddSqlOptions(CommandLine& line, CLI::App& app) {
  line.AddRowFormat(app);
  line.options.AddFlag(app, "--quote-numbers", "JSON: write int8 and numeric as strings",
                       line.arguments.quote_numbers);
  line.options.Add(app, "--max-rows", "N", "Print at most N rows; a write still takes full effect",
                   [&line](const std::string& text) {
                     line.arguments.max_rows = PositiveNumber("--max-rows", text);
                   });
  AddRunOptions(line, app);
  AddTransactionOptions(line, app);
}

void AddParameter(CommandLine& line, CLI::App& app, const std::string& names,
                  const std::string& value_name, const std::string& help,
                  std::function<absl::StatusOr<v1::Value>(const std::string&)> parse) {
  line.options
      .Add(app, names, value_name, help,
           [&line, names, parse = std::move(parse)](const std::string& text) {
             absl::StatusOr<v1::Value> value = parse(text);
             if (!value.ok()) {
               throw BadValue(
                   names + " ($" + std::to_string(line.arguments.params.size() + 1) + ")",
                   std::string(value.status().message()));
             }
             line.arguments.params.push_back(*std::move(value));
           })
      ->group(kParameterGroup);
}

void SetLastParameterType(CommandLine& line, const std::string& text) {
  const std::size_t number = line.arguments.params.size();
  if (number == 0) {
    throw BadValue("--param-type", "put it after its parameter, as in -p 42 --param-type int8");
  }
  const std::string option = "--param-type ($" + std::to_string(number) + ")";
  if (line.arguments.param_types.size() == number) {
    throw BadValue(option, "the parameter already has a type");
  }
  const absl::StatusOr<TypeOid> type = ParseParameterType(text);
  if (!type.ok()) throw BadValue(option, std::string(type.status().message()));
  line.arguments.param_types.resize(number);
  line.arguments.param_types.back() = static_cast<std::uint32_t>(*type);
}

void AddQuery(CommandLine& line) {
  CLI::App& app = line.AddAction(Action::kQuery, "query", "Run one statement and print its result");
  app.allow_extras();
  CLI::Option* sql =
      line.options.Add(app, "sql", "SQL", "The statement; without it, standard input is read",
                       [&line](const std::string& text) {
                         if (text == "-") {
                           line.arguments.file = text;
                         } else {
                           line.arguments.sql = text;
                         }
                       });
  line.options
      .Add(app, "-f,--file", "FILE", "Read the statement from a file",
           [&line](const std::string& path) {
             if (!line.arguments.file.empty()) throw BadValue("--file", "give only one file");
             SetFile(line, path);
           })
      ->excludes(sql);
  AddSqlOptions(line, app);
  line.options.AddText(app, "--key", "KEY", "An idempotency key: the write is applied at most once",
                       line.arguments.call.idempotency_key);
  line.options.AddFlag(app, "--buffer",
                       "With --key: let the service keep the write while the database is away",
                       line.arguments.call.buffer_if_unavailable);
  AddAdaptiveWindow(line, app);
  AddParameter(line, app, "-p,--param", "TEXT", "A value of any type, as PostgreSQL writes it",
               ToValue<std::string>);
  AddParameter(line, app, "--param-null", "", "NULL", [](const std::string&) { return Null(); });
  AddParameter(line, app, "--param-array", "JSON", R"(An array, such as [1,2] or ["a",null])",
               ParseArrayParameter);
  AddParameter(line, app, "--param-hex", "HEX", "Bytes, such as 00ff", ParseHexParameter);
  AddParameter(line, app, "--param-file", "FILE", "Bytes, from a file",
               [](const std::string& path) -> absl::StatusOr<v1::Value> {
                 absl::StatusOr<std::string> bytes = ReadBytes(UserPath(path));
                 if (!bytes.ok()) return bytes.status();
                 return Bytes(*std::move(bytes));
               });
  line.options
      .Add(app, "--param-type", "TYPE",
           "The type of the parameter before it, such as int8, text[] or an OID",
           [&line](const std::string& text) { SetLastParameterType(line, text); })
      ->group(kParameterGroup);
}

void AddScript(CommandLine& line) {
  CLI::App& app = line.AddAction(Action::kScript, "script", "Run a SQL file in one transaction");
  line.options
      .Add(app, "file", "FILE", "The file, or - for standard input",
           [&line](const std::string& path) { SetFile(line, path); })
      ->required();
  AddSqlOptions(line, app);
  line.options.AddFlag(app, "--no-transaction",
                       "Commit each statement by itself, as VACUUM and CONCURRENTLY need",
                       line.arguments.no_transaction);
  AddEncoding(line, app, "The file's encoding, if it is not Unicode and the file does not say");
}

void AddCopy(CommandLine& line) {
  CLI::App& copy = *line.app.add_subcommand("copy", "Load or export data in bulk");
  copy.require_subcommand(1);
  line.AddConnectionOptions(copy);
  const auto add = [&](Action action, const std::string& name, const std::string& help,
                       const std::string& subject, const std::string& stream) -> CLI::App& {
    CLI::App& app = line.AddAction(action, name, help, &copy);
    line.options.AddText(app, "table", "TABLE", subject, line.arguments.copy.subject)->required();
    line.options.Add(app, "file", "FILE", "The file; without it, or with -, " + stream,
                     [&line](const std::string& path) { SetFile(line, path); });
    AddCopyOptions(line.options, app, line.arguments.copy);
    AddEncoding(line, app, "The file's encoding, such as WIN1252 (default: Unicode)");
    AddRunOptions(line, app);
    return app;
  };
  AddCopyInOptions(line.options,
                   add(Action::kCopyIn, "in", "Load a file into a table, all or nothing",
                       "The table, as SQL names it", "standard input"),
                   line.arguments.copy);
  CLI::App& out = add(Action::kCopyOut, "out", "Export a table or a query's result",
                      "The table, as SQL names it, or a query", "standard output");
  AddCopyOutOptions(line.options, out, line.arguments.copy);
  AddTransactionOptions(line, out);
  AddAdaptiveWindow(line, out);
}

void AddListen(CommandLine& line) {
  CLI::App& app = line.AddAction(Action::kListen, "listen", "Print notifications, until Ctrl-C");
  line.options
      .Add(app, "channels", "CHANNEL", "The channels, each exactly as pg_notify() is given it",
           [&line](const std::string& name) { line.arguments.channels.push_back(name); })
      ->required()
      ->expected(1, -1)
      ->allow_extra_args();
  line.AddStatusFormat(app);
  line.options.Add(
      app, "--count", "N", "Stop after N notifications or gaps",
      [&line](const std::string& text) { line.arguments.count = PositiveNumber("--count", text); });
}

}  // namespace

void AddSqlSubcommands(CommandLine& line) {
  AddQuery(line);
  AddScript(line);
  AddCopy(line);
  AddListen(line);
}

}  // namespace pgkeel::command
