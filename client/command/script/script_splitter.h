// Finds the statements and the COPY data of a SQL file of any size, in bounded memory.
#ifndef PGKEEL_CLIENT_COMMAND_SCRIPT_SCRIPT_SPLITTER_H_
#define PGKEEL_CLIENT_COMMAND_SCRIPT_SCRIPT_SPLITTER_H_

#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "client/command/io/source.h"
#include "scanner/sql_scanner.h"

namespace pgkeel::command {

using Tokens = std::span<const SqlToken>;

// Gives the next text, and none at the end.
using TextSupply = std::function<absl::StatusOr<std::string>()>;
TextSupply WholeText(std::string text);

struct ScriptProblem {
  std::string message;
  // As Source gives them. Empty if the text could not be read.
  std::string place;
  std::string excerpt;
  bool cancelled = false;
};

// Offsets are into window(). They, the tokens and the data hold until the next Next() or
// NextCopyData(). After a problem there is nothing more.
class ScriptSplitter {
 public:
  struct Statement {
    Tokens tokens;  // at least one
    std::size_t end;
  };

  ScriptSplitter(std::string name, TextSupply supply);

  // Skips any COPY data that is left, and the psql commands that change nothing.
  std::optional<Statement> Next();

  // The lines after the last statement, which starts at that offset, are data up to a line "\.".
  void ExpectCopyData(std::size_t statement);
  // Empty at the end of the data.
  std::string_view NextCopyData();

  // The part of the file around the place being read.
  const Source& window() const { return window_; }

  ScriptProblem ProblemAt(std::size_t offset, std::string message) const;
  // The first problem is the one that is kept.
  void Fail(std::size_t offset, std::string message);
  void Fail(ScriptProblem problem);
  const std::optional<ScriptProblem>& problem() const { return problem_; }

  // These are about the text so far.
  std::uint64_t size() const { return size_; }
  bool blank() const { return blank_; }
  // It has the comment that pg_dump writes first, but not the one that it writes last. Dumps may
  // follow other text, or one another.
  bool has_unfinished_dump() const { return open_dumps_ > 0; }

 private:
  void ScanMore();
  void ForgetScan();
  // Drops text that is done with, and gets at least `ahead` bytes more unless the text ends.
  void Advance(std::size_t ahead);
  void Survey(std::size_t start);
  void CountDumps(std::size_t start);
  std::string_view TakeRestOfLine();
  void SkipPsqlCommand(std::size_t offset, bool alone);

  TextSupply supply_;
  bool supplied_all_ = false;
  Source window_;
  std::size_t done_ = 0;
  std::optional<ScriptProblem> problem_;

  Scan scan_;
  std::size_t next_token_ = 0;
  std::size_t scan_bytes_ = 0;
  bool scanned_to_end_ = false;

  std::optional<ScriptProblem> unended_copy_;  // set while there is data to come
  bool at_copy_start_ = false;

  std::uint64_t size_ = 0;
  bool blank_ = true;
  std::uint64_t open_dumps_ = 0;
};

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_SCRIPT_SCRIPT_SPLITTER_H_
