// Cuts a text of several statements at their semicolons, a little at a time.
#ifndef PGKEEL_SERVER_SQL_SCRIPT_SPLITTER_H_
#define PGKEEL_SERVER_SQL_SCRIPT_SPLITTER_H_

#include <cstddef>
#include <string_view>
#include <vector>

#include "scanner/statement_end.h"
#include "server/sql/windowed_scan.h"

namespace pgkeel {

class ScriptSplitter {
 public:
  // `script` must outlive it, and have no NUL.
  explicit ScriptSplitter(std::string_view script) : script_(script), scan_(script) {}

  // Scans a bounded part, and returns the statements that ended in it.
  std::vector<std::string_view> Advance();
  bool done() const { return scan_.done(); }
  // Once done: a quote or comment never ends, so the statements are not to be trusted.
  bool malformed() const { return scan_.malformed(); }
  // A string has \' in it, and ends elsewhere on a server without standard_conforming_strings.
  bool has_doubtful_string() const { return has_doubtful_string_; }

 private:
  std::string_view script_;
  WindowedScan scan_;
  StatementEndFinder finder_;
  std::size_t start_ = std::string_view::npos;  // of the statement that has begun
  bool has_doubtful_string_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_SCRIPT_SPLITTER_H_
