// Classifies a text of any length, a bounded part at a time. The kind of a statement shows in its
// first words, but what it does to its session, and where a COPY's data go, may stand anywhere.
#ifndef PGKEEL_SERVER_SQL_READING_H_
#define PGKEEL_SERVER_SQL_READING_H_

#include <string_view>
#include <vector>

#include "server/sql/classify.h"
#include "server/sql/windowed_scan.h"

namespace pgkeel {

class Reading {
 public:
  // Reads the first part. Both arguments must outlive it.
  Reading(std::string_view sql, const FunctionNames& built_in);

  bool done() const { return scan_.done(); }
  void Advance();

  // Complete once it is done.
  Classification& kind() { return kind_; }

 private:
  void TakeStatementPart(const Words& part);
  void TakeCodePart(const Words& part);
  void FollowCopy(const std::vector<SqlToken>& tokens);

  const FunctionNames& built_in_;
  Classification kind_;
  WindowedScan scan_{""};
  bool in_code_ = false;  // of a DO block
  // Each part begins with these, so that it is read as a part of this kind of statement.
  std::vector<SqlToken> opening_;
  // And goes on with the last of the part before, so that no phrase is cut in two.
  std::vector<SqlToken> overlap_;
  // Of a COPY: its first tokens outside brackets, which is where its direction stands.
  std::vector<SqlToken> outline_;
  int depth_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_READING_H_
