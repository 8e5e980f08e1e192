// The server's JSON log, read back.
#ifndef PGKEEL_TESTS_SUPPORT_LOG_EVENT_H_
#define PGKEEL_TESTS_SUPPORT_LOG_EVENT_H_

#include <map>
#include <ostream>
#include <string>
#include <vector>

namespace pgkeel::test {

struct LogEvent {
  std::string level;
  std::string event;
  std::string message;
  std::map<std::string, std::string> fields;  // the rest; what is not a string stays JSON
};

std::ostream& operator<<(std::ostream& stream, const LogEvent& event);

// The lines of `log` whose event is `name`, oldest first.
std::vector<LogEvent> FindLogEvents(const std::string& log, const std::string& name);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_LOG_EVENT_H_
