// Splits a SQL file into the statements of one transaction.
#ifndef PGKEEL_CLIENT_COMMAND_SCRIPT_H_
#define PGKEEL_CLIENT_COMMAND_SCRIPT_H_

#include <cstddef>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "pgkeel/v1/call.pb.h"
#include "scanner/sql_scanner.h"

namespace pgkeel::command {

struct ScriptStatement {
  std::string sql;
  std::size_t offset = 0;  // of its first token in the file
  std::size_t added = 0;   // characters that were put in near its start, to make SET local
};

struct Script {
  std::vector<ScriptStatement> statements;
  // From a BEGIN and a COMMIT or ROLLBACK around the file, which are not among the statements.
  v1::Isolation isolation = v1::ISOLATION_UNSPECIFIED;
  bool read_only = false;
  bool deferrable = false;
  bool roll_back = false;
};

// A problem is anything that keeps the file from running as one transaction and can be seen
// without running it: an open quote, a psql command, COPY data, a COMMIT half-way.
std::variant<Script, SqlProblem> ParseScript(std::string_view text);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_SCRIPT_H_
