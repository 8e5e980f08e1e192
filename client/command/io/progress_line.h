// One line on a terminal's standard error, rewritten in place and erased at the end.
#ifndef PGKEEL_CLIENT_COMMAND_IO_PROGRESS_LINE_H_
#define PGKEEL_CLIENT_COMMAND_IO_PROGRESS_LINE_H_

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <string>

#include "client/command/io/output.h"

namespace pgkeel::command {

class ProgressLine {
 public:
  explicit ProgressLine(Output& err) : err_(err) {}

  // Shows `what` and the time so far.
  void Show(const std::string& what);
  // Shows a count of bytes, after the first second and then four times a second. `total` is zero
  // if it is not known.
  void ShowBytes(std::uint64_t bytes, std::uint64_t total);
  void Erase();

 private:
  Output& err_;
  std::chrono::steady_clock::time_point started_ = std::chrono::steady_clock::now();
  std::chrono::steady_clock::time_point next_ = started_ + std::chrono::seconds(1);
  std::size_t width_ = 0;
};

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_IO_PROGRESS_LINE_H_
