// The command line.
#ifndef PGKEEL_CLIENT_COMMAND_ARGUMENTS_ARGUMENTS_H_
#define PGKEEL_CLIENT_COMMAND_ARGUMENTS_ARGUMENTS_H_

#include <chrono>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <variant>
#include <vector>

#include "client/command/arguments/copy_arguments.h"
#include "client/command/exit_code.h"
#include "client/command/io/output.h"
#include "pgkeel/options.h"
#include "pgkeel/v1/value.pb.h"

namespace pgkeel::command {

enum class Action : std::uint8_t {
  kQuery,
  kScript,
  kCopyIn,
  kCopyOut,
  kListen,
  kGetWrite,
  kHealth,
  kStats,
  kTop,
  kCalls,
  kCancel,
  kCallers,
  kConfig,
  kReload,
  kPause,
  kResume,
  kProbe,
  kResetPool,
  kSpoolStatus,
  kSpoolList,
  kSpoolRetry,
  kSpoolDrop,
  kSpoolAdopt,
};
enum class Format : std::uint8_t { kTable, kCsv, kJson };

struct Arguments {
  Action action = Action::kQuery;
  ClientOptions client;
  CallOptions call;
  Format format = Format::kTable;

  // query, script and copy
  std::optional<std::string> sql;
  std::string file;  // used when there is no `sql`; "-" is standard input
  std::vector<v1::Value> params;
  std::vector<std::uint32_t> param_types;  // as in a Statement: up to the last one given
  std::uint64_t max_rows = 0;              // also for top
  bool raw = false;
  bool quote_numbers = false;
  bool no_transaction = false;

  std::string encoding;  // of the file; empty: Unicode
  CopyArguments copy;

  // listen
  std::vector<std::string> channels;

  // listen and top
  std::uint64_t count = 0;  // zero: not given

  // stats and top
  bool watch = false;
  std::chrono::nanoseconds interval = std::chrono::seconds(1);

  // get-write
  std::string key;
  std::string caller;  // empty: the one who asks

  // cancel
  std::uint64_t call_id = 0;

  // pause
  std::optional<std::chrono::nanoseconds> pause_limit;

  // probe
  std::string service;

  // spool retry and spool drop
  std::vector<std::uint64_t> ids;
  bool all = false;
  bool even_if_expired = false;
};

// `words` starts with the program's name. An exit code means that there is nothing more to do:
// the help, the version or an error has been printed.
std::variant<Arguments, ExitCode> ParseArguments(std::span<const char* const> words, Output& out,
                                                 Output& err);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_ARGUMENTS_ARGUMENTS_H_
