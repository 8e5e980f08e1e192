// Scans a text of any length a part at a time, since the scanner takes about a microsecond and a
// hundred bytes of memory for each token.
#ifndef PGKEEL_SERVER_SQL_WINDOWED_SCAN_H_
#define PGKEEL_SERVER_SQL_WINDOWED_SCAN_H_

#include <cstddef>
#include <string_view>
#include <vector>

#include "scanner/sql_scanner.h"

namespace pgkeel {

inline constexpr std::size_t kScanWindowBytes = std::size_t{32} << 10;

class WindowedScan {
 public:
  // `sql` must outlive it, and have no NUL.
  explicit WindowedScan(std::string_view sql) : sql_(sql) {}

  // The tokens of the next part, which may be none. Their offsets count from the start of `sql`.
  std::vector<SqlToken> Next();

  bool done() const { return scanned_ == sql_.size(); }
  std::string_view rest() const { return sql_.substr(scanned_); }
  // Once done: the tokens stop short of the end, as at a quote that is never closed.
  bool malformed() const { return malformed_; }

 private:
  bool StepOverLongToken(Scan& scan);

  std::string_view sql_;
  std::size_t scanned_ = 0;
  std::size_t window_ = kScanWindowBytes;
  bool malformed_ = false;
};

// What follows leading white space and comments. One that never ends is not skipped.
std::string_view SkipComments(std::string_view sql);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_WINDOWED_SCAN_H_
