#include "server/telemetry/log.h"

#include <spdlog/async.h>
#include <spdlog/sinks/base_sink.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <cstdio>
#include <mutex>
#include <semaphore>
#include <string>

#include "absl/time/clock.h"
#include "absl/time/time.h"
#include "nlohmann/json.hpp"
#include "server/telemetry/repeat_limiter.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr std::size_t kQueuedLines = 2048;
constexpr std::size_t kMaxTextBytes = 2000;

// Writes without stdio, whose lock a blocked write would hold against the process's exit.
class StderrSink final : public spdlog::sinks::base_sink<spdlog::details::null_mutex> {
 public:
  void AwaitFlush(Duration limit) { (void)flushed_.try_acquire_for(limit); }

 private:
  void sink_it_(const spdlog::details::log_msg& line) override {
    std::string_view rest(line.payload.data(), line.payload.size());
    while (!rest.empty()) {
      const ssize_t written = write(STDERR_FILENO, rest.data(), rest.size());
      if (written < 0 && errno != EINTR) return;
      if (written > 0) rest.remove_prefix(written);
    }
  }
  void flush_() override { flushed_.release(); }

  std::counting_semaphore<> flushed_{0};
};

nlohmann::ordered_json ToJson(std::string_view text) { return ClipUtf8(text, kMaxTextBytes); }
nlohmann::ordered_json ToJson(std::int64_t number) { return number; }
nlohmann::ordered_json ToJson(double number) { return number; }

void AddOrigin(const Origin& call, nlohmann::ordered_json& line) {
  if (call.id != 0) line["call"] = call.id;
  line["rpc"] = call.RpcName();
  line["request"] = ToJson(call.request_id);
  line["caller"] = ToJson(call.caller);
  line["peer"] = ToJson(call.peer);
  if (call.trace.known()) line["trace"] = call.trace.Id();
}

std::string AsText(const nlohmann::ordered_json& line) {
  std::string text;
  int position = 0;
  for (const auto& [key, value] : line.items()) {
    // Time, level, event and message come first, and need no labels.
    text += ++position <= 4 ? value.get<std::string>() : key + "=" + value.dump();
    text += position == 3 ? ": " : " ";
  }
  text.pop_back();
  return Printable(text);
}

}  // namespace

struct Log::State {
  bool json = false;
  std::mutex mutex;  // guards `repeats`
  RepeatLimiter repeats;
  std::shared_ptr<StderrSink> sink = std::make_shared<StderrSink>();
  std::shared_ptr<spdlog::details::thread_pool> writer =
      std::make_shared<spdlog::details::thread_pool>(kQueuedLines, 1);
  std::shared_ptr<spdlog::async_logger> logger = std::make_shared<spdlog::async_logger>(
      "pgkeel", sink, writer, spdlog::async_overflow_policy::overrun_oldest);
};

Log::Log(const LogConfig& config) : level_(config.level), state_(std::make_unique<State>()) {
  state_->json = config.format == LogFormat::kJson ||
                 (config.format == LogFormat::kAuto && isatty(STDERR_FILENO) == 0);
}

Log::~Log() = default;

void Log::CaptureStderr() {
  const auto write = [](void* log, const char* text, std::size_t size) {
    const std::string_view line(text, size);
    static_cast<Log*>(log)->Warn("library_message",
                                 line.substr(0, line.find_last_not_of('\n') + 1));
    return static_cast<ssize_t>(size);
  };
  FILE* captured = fopencookie(this, "w", {.write = write});
  if (captured != nullptr && std::setvbuf(captured, nullptr, _IOLBF, BUFSIZ) == 0)
    stderr = captured;
}

void Log::Flush(Duration limit) {
  state_->logger->flush();
  state_->sink->AwaitFlush(limit);
}

void Log::Write(LogLevel level, std::string_view event, std::string_view message, Fields fields,
                const Origin* call) {
  if (level < level_) return;
  std::uint64_t suppressed = 0;
  if (level != LogLevel::kDebug) {
    const std::lock_guard lock(state_->mutex);
    const auto admitted = state_->repeats.Admit(event, message, Clock::now());
    if (!admitted) return;
    suppressed = *admitted;
  }

  constexpr std::array kLevels = {"debug", "info", "warning", "error"};
  nlohmann::ordered_json line;
  line["time"] = absl::FormatTime("%Y-%m-%dT%H:%M:%E3SZ", absl::Now(), absl::UTCTimeZone());
  line["level"] = kLevels.at(static_cast<std::size_t>(level));
  line["event"] = event;
  line["message"] = ToJson(message);
  for (const LogField& field : fields) {
    line[std::string(field.key)] =
        std::visit([](auto value) { return ToJson(value); }, field.value);
  }
  if (call != nullptr) AddOrigin(*call, line);
  if (suppressed > 0) line["suppressed"] = suppressed;

  const std::string text =
      (state_->json ? line.dump(-1, ' ', /*ensure_ascii=*/true) : AsText(line)) + "\n";
  state_->logger->log(spdlog::level::info, spdlog::string_view_t(text));
}

}  // namespace pgkeel
