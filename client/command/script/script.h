// Reads a SQL file as statements, which are those of one transaction unless it makes its own.
#ifndef PGKEEL_CLIENT_COMMAND_SCRIPT_SCRIPT_H_
#define PGKEEL_CLIENT_COMMAND_SCRIPT_SCRIPT_H_

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "client/command/script/script_splitter.h"
#include "pgkeel/v1/call.pb.h"

namespace pgkeel::command {

struct ScriptStatement {
  std::string sql;
  std::size_t offset = 0;  // of its first token in the reader's window
  std::size_t added = 0;   // characters that were put in near its start, to make SET local
  bool has_copy_data = false;
};

// How to run a file, which is known once all of it has been read.
struct ScriptPlan {
  std::uint64_t statements = 0;
  bool blank = false;
  bool needs_session = false;  // the Transaction RPC cannot run it
  std::string encoding;        // that one of its first statements names
  // From a BEGIN and a COMMIT or ROLLBACK around the file, which are not among the statements.
  v1::Isolation isolation = v1::ISOLATION_UNSPECIFIED;
  bool read_only = false;
  bool deferrable = false;
  bool roll_back = false;
};

enum class ScriptMode : std::uint8_t {
  kOneTransaction,
  kAsWritten,  // BEGIN, COMMIT and SET are statements like any other
};

// A problem is anything that keeps the file from running in that mode and can be seen
// without running it: an open quote, a psql command, a COMMIT half-way, a dump that is cut short.
class ScriptReader {
 public:
  ScriptReader(std::string name, TextSupply supply, ScriptMode mode = ScriptMode::kOneTransaction);

  // Nothing at the end, or after a problem.
  std::optional<ScriptStatement> Next();
  void ReadToEnd();

  // As ScriptSplitter's.
  std::string_view NextCopyData() { return splitter_.NextCopyData(); }
  const Source& window() const { return splitter_.window(); }
  const std::optional<ScriptProblem>& problem() const { return splitter_.problem(); }

  const ScriptPlan& plan() const { return plan_; }
  // A statement other than SET has been seen.
  bool has_work() const { return has_work_; }

 private:
  // True if the statement controls the transaction, and so is not to be run.
  bool TakeControl(Tokens tokens);
  void Begin(Tokens tokens);
  void FollowBlocks(Tokens tokens);
  ScriptStatement Prepare(Tokens tokens, std::size_t end);
  void CheckEnd();

  ScriptSplitter splitter_;
  const bool one_transaction_;
  ScriptPlan plan_;
  bool has_work_ = false;
  // Each of these becomes the problem if the rest of the file turns out so.
  std::optional<ScriptProblem> unended_;        // set by the opening BEGIN
  std::optional<ScriptProblem> after_end_;      // set by the closing COMMIT or ROLLBACK
  std::optional<ScriptProblem> large_objects_;  // set between their BEGIN and COMMIT
  std::optional<ScriptProblem> unfit_for_session_;
};

// The encoding that a file's first bytes declare, as pg_dump's do. Empty if they declare none.
std::string DeclaredEncoding(std::string_view head);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_SCRIPT_SCRIPT_H_
