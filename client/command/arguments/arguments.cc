#include "client/command/arguments/arguments.h"

#include <unistd.h>

#include <CLI/CLI.hpp>
#include <utility>

#include "client/command/arguments/command_line.h"
#include "client/command/arguments/copy_options.h"
#include "client/command/arguments/hints.h"
#include "client/command/arguments/service_subcommands.h"
#include "client/command/arguments/sql_subcommands.h"
#include "client/command/format/report.h"

namespace pgkeel::command {
namespace {

constexpr const char* kExamples = R"(Examples:
  pgkeel query 'SELECT * FROM users WHERE id = $1' -p 42
  pgkeel query -f report.sql --format csv > report.csv
  pgkeel query --key order-17 --buffer 'INSERT INTO orders VALUES (17)'
  pgkeel script migration.sql
  pgkeel copy in users users.csv
  pgkeel listen jobs --format json
  pgkeel stats --watch
  pgkeel top
  pgkeel pause --limit 2m

Exit codes (after 1, 2, 3, 4 and 7 nothing was committed):
  0 success                       6 committed, but the result was lost
  1 PostgreSQL rejected the SQL   7 another failure
  2 bad arguments or input        8 the output could not be written
  3 unavailable; try again        9 the write is still buffered
  4 timeout                      10 no such write or call was found
  5 the outcome is unknown       11 a script without a transaction stopped part-way)";

class Parser {
 public:
  Parser() {
    line_.app.set_version_flag("--version", "pgkeel " PGKEEL_VERSION);
    line_.app.require_subcommand(0, 1);
    line_.AddConnectionOptions(line_.app);
    AddSqlSubcommands(line_);
    AddServiceSubcommands(line_);
    line_.app.footer(kExamples);  // last, or every subcommand would inherit it
  }

  std::variant<Arguments, ExitCode> Parse(std::span<const char* const> words, Output& out,
                                          Output& err) && {
    try {
      line_.app.parse(static_cast<int>(words.size()), words.data());
      if (line_.app.get_subcommands().empty()) {
        err.Print(line_.app.help());
        return ExitCode::kBadInput;
      }
      line_.arguments.action = ChosenAction(line_.app);
      line_.options.Apply(line_.app);
      TakeLeftovers(*line_.app.get_subcommands().front());
      Complete();
      return std::move(line_.arguments);
    } catch (const CLI::CallForHelp&) {
      return PrintOrReport(line_.app.help(), out, err);
    } catch (const CLI::CallForVersion& version) {
      return PrintOrReport(std::string(version.what()) + "\n", out, err);
    } catch (const CLI::ExtrasError&) {
      const std::vector<std::string> extras = line_.app.remaining(/*recurse=*/true);
      return Refuse(FindMisspelling(words, line_.app)
                        .value_or(extras.empty() ? "there are too many arguments"
                                                 : Unexpected(extras.front(), line_.app)),
                    err);
    } catch (const CLI::ParseError& error) {
      return Refuse(FindMisspelling(words, line_.app).value_or(error.what()), err);
    }
  }

 private:
  ExitCode Refuse(const std::string& problem, Output& err) const {
    ReportBadInput(problem, err);
    const auto chosen = line_.app.get_subcommands();
    err.Print("Run 'pgkeel " + (chosen.empty() ? "" : chosen.front()->get_name() + " ") +
              "--help' for usage.\n");
    return ExitCode::kBadInput;
  }

  Action ChosenAction(const CLI::App& app) const {
    const auto chosen = app.get_subcommands();
    return chosen.empty() ? line_.actions.at(&app) : ChosenAction(*chosen.front());
  }

  // SQL that opens with a comment looks like an unknown option, but for its second line.
  void TakeLeftovers(const CLI::App& app) {
    for (const std::string& word : app.remaining()) {
      if (word == "--") continue;
      if (word.starts_with("--") && word.find('\n') != std::string::npos &&
          !line_.arguments.sql.has_value() && line_.arguments.file.empty()) {
        line_.arguments.sql = word;
      } else {
        throw BadValue(
            Unexpected(word, line_.app) +
            (word.starts_with('-') ? "" : "; put the SQL in quotes, and -p before each parameter"));
      }
    }
  }

  void Complete() {
    Arguments& arguments = line_.arguments;
    absl::StatusOr<ClientOptions> client = ResolveConnection(line_.connection, arguments.action);
    if (!client.ok()) throw BadValue(std::string(client.status().message()));
    arguments.client = *std::move(client);
    arguments.client.adaptive_window = line_.adaptive_window;
    const bool keyed = !arguments.call.idempotency_key.empty();
    // Someone at a terminal wants to hear at once that the service is down.
    arguments.client.retry.enabled = line_.retry.value_or(keyed);
    if (arguments.call.buffer_if_unavailable && !keyed) throw BadValue("--buffer needs --key");
    if ((arguments.action == Action::kSpoolRetry || arguments.action == Action::kSpoolDrop) &&
        arguments.all != arguments.ids.empty()) {
      throw BadValue("give either the ids of dead letters or --all");
    }
    if (arguments.action == Action::kCopyIn || arguments.action == Action::kCopyOut) {
      CompleteCopy(arguments);
    }
    const CallOptions& call = arguments.call;
    if (arguments.no_transaction &&
        (call.read_only || call.deferrable || call.isolation != v1::ISOLATION_UNSPECIFIED)) {
      throw BadValue("--no-transaction does not go with --read-only, --isolation or --deferrable");
    }
    if (arguments.raw && arguments.format != Format::kCsv) {
      throw BadValue("--raw needs --format csv");
    }
    if (arguments.quote_numbers && arguments.format != Format::kJson) {
      throw BadValue("--quote-numbers needs --format json");
    }
    if (arguments.action == Action::kQuery && !arguments.sql && arguments.file.empty()) {
      if (isatty(STDIN_FILENO) == 1) {
        throw BadValue("no SQL: give it as an argument, with --file, or on standard input");
      }
      arguments.file = "-";
    }
  }

  CommandLine line_;
};

}  // namespace

std::variant<Arguments, ExitCode> ParseArguments(std::span<const char* const> words, Output& out,
                                                 Output& err) {
  return Parser().Parse(words, out, err);
}

}  // namespace pgkeel::command
