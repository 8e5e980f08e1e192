#include "tests/support/log_event.h"

#include <nlohmann/json.hpp>
#include <sstream>

namespace pgkeel::test {

std::ostream& operator<<(std::ostream& stream, const LogEvent& event) {
  stream << event.level << " " << event.event << ": " << event.message;
  for (const auto& [name, value] : event.fields) stream << " " << name << "=" << value;
  return stream;
}

std::vector<LogEvent> FindLogEvents(const std::string& log, const std::string& name) {
  std::vector<LogEvent> events;
  std::istringstream lines(log);
  for (std::string line; std::getline(lines, line);) {
    if (line.find(name) == std::string::npos) continue;
    const auto object = nlohmann::json::parse(line, nullptr, /*allow_exceptions=*/false);
    if (!object.is_object() || object.value("event", "") != name) continue;
    LogEvent& event = events.emplace_back(LogEvent{
        .level = object.value("level", ""), .event = name, .message = object.value("message", "")});
    for (const auto& [key, value] : object.items()) {
      if (key == "level" || key == "event" || key == "message") continue;
      event.fields[key] = value.is_string() ? value.get<std::string>() : value.dump();
    }
  }
  return events;
}

}  // namespace pgkeel::test
