// Structured logs on standard error. Safe on any thread, and never blocks: when whatever reads
// the log falls behind, the oldest lines are dropped.
#ifndef PGKEEL_SERVER_TELEMETRY_LOG_H_
#define PGKEEL_SERVER_TELEMETRY_LOG_H_

#include <atomic>
#include <concepts>
#include <cstdint>
#include <initializer_list>
#include <memory>
#include <string_view>
#include <variant>

#include "server/config/config.h"
#include "server/telemetry/origin.h"

namespace pgkeel {

struct LogField {
  LogField(std::string_view name, std::string_view text) : key(name), value(text) {}
  LogField(std::string_view name, std::integral auto number)
      : key(name), value(static_cast<std::int64_t>(number)) {}
  LogField(std::string_view name, Duration time)
      : key(name), value(std::chrono::duration<double>(time).count()) {}

  std::string_view key;
  std::variant<std::string_view, std::int64_t, double> value;
};

// `event` is a fixed name for programs, and `message` a sentence for people. Neither the message
// nor a field may hold a parameter, SQL other than its shape, or PostgreSQL's words about a
// caller's statement.
class Log {
 public:
  using Fields = std::initializer_list<LogField>;

  explicit Log(const LogConfig& config);
  ~Log();

  LogLevel level() const { return level_; }
  void set_level(LogLevel level) { level_ = level; }
  // Lets a hot path skip building a message that nobody will see.
  bool debugging() const { return level_ == LogLevel::kDebug; }

  void Debug(std::string_view event, std::string_view message, Fields fields = {}) {
    Write(LogLevel::kDebug, event, message, fields);
  }
  void Info(std::string_view event, std::string_view message, Fields fields = {}) {
    Write(LogLevel::kInfo, event, message, fields);
  }
  void Warn(std::string_view event, std::string_view message, Fields fields = {}) {
    Write(LogLevel::kWarning, event, message, fields);
  }
  void Error(std::string_view event, std::string_view message, Fields fields = {}) {
    Write(LogLevel::kError, event, message, fields);
  }

  // Any of those, about one call. Its origin comes after the other fields.
  void About(const Origin& call, LogLevel level, std::string_view event, std::string_view message,
             Fields fields = {}) {
    Write(level, event, message, fields, &call);
  }

  // Turns what libraries print to stdio's stderr, such as libpq's warnings, into log lines. The
  // log must then last as long as the process.
  void CaptureStderr();

  // Waits for the queued lines to be written.
  void Flush(Duration limit);

 private:
  struct State;

  void Write(LogLevel level, std::string_view event, std::string_view message, Fields fields,
             const Origin* call = nullptr);

  std::atomic<LogLevel> level_;
  std::unique_ptr<State> state_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TELEMETRY_LOG_H_
