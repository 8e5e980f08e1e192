#include "client/command/io/progress_line.h"

#include <fmt/core.h>

#include <algorithm>

namespace pgkeel::command {

void ProgressLine::Show(const std::string& what) {
  if (!err_.is_terminal()) return;
  const auto elapsed = std::chrono::steady_clock::now() - started_;
  const std::string text =
      fmt::format("{}, {}s", what, std::chrono::round<std::chrono::seconds>(elapsed).count());
  width_ = std::max(width_, text.size());
  err_.Print(fmt::format("\r{:<{}}", text, width_));
}

void ProgressLine::ShowBytes(std::uint64_t bytes, std::uint64_t total) {
  const auto now = std::chrono::steady_clock::now();
  if (now < next_) return;
  next_ = now + std::chrono::milliseconds(250);
  const std::string amount = fmt::format("{:.1f} MB", static_cast<double>(bytes) / 1e6);
  Show(total == 0 ? amount : fmt::format("{} ({}%)", amount, bytes * 100 / total));
}

void ProgressLine::Erase() {
  // Two more for the "^C" that a terminal echoes.
  if (width_ > 0) err_.Print("\r" + std::string(width_ + 2, ' ') + "\r");
  width_ = 0;
}

}  // namespace pgkeel::command
