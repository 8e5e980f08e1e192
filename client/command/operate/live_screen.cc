#include "client/command/operate/live_screen.h"

#include <fmt/core.h>

#include <algorithm>
#include <condition_variable>
#include <cstdlib>
#include <mutex>

#include "absl/time/clock.h"
#include "absl/time/time.h"
#include "client/command/format/display_width.h"
#include "text/duration.h"
#include "text/utf8.h"

namespace pgkeel::command {

bool CanRedraw(const Output& out) {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): nothing changes the environment.
  const char* const terminal = std::getenv("TERM");
  return out.is_terminal() && terminal != nullptr && std::string_view(terminal) != "dumb";
}

void MakeRoom(Output& out) { out.buffer().append(out.TerminalSize().rows, '\n'); }

std::string Frame(std::string_view text, Output::Size size) {
  std::string frame = "\x1b[H";
  for (std::size_t row = 1; row < size.rows && !text.empty(); ++row) {
    const std::string_view line = text.substr(0, text.find('\n'));
    frame += FitWidth(line, size.columns - 1);
    frame += "\x1b[K\n";
    text.remove_prefix(std::min(line.size() + 1, text.size()));
  }
  return frame + "\x1b[J";
}

std::string SampleTime() {
  return absl::FormatTime("%Y-%m-%dT%H:%M:%SZ", absl::Now(), absl::UTCTimeZone());
}

std::string FrameTitle(const Arguments& arguments) {
  return fmt::format("{}  {}  every {}, Ctrl-C to stop\n", Printable(arguments.client.address),
                     SampleTime(), FormatDuration(arguments.interval));
}

void SleepUntil(std::chrono::steady_clock::time_point time, const std::stop_token& stop) {
  std::mutex mutex;
  std::unique_lock lock(mutex);
  std::condition_variable_any().wait_until(lock, stop, time, [] { return false; });
}

}  // namespace pgkeel::command
