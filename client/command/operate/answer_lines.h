// What each replica answered, as lines of text or JSON.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_ANSWER_LINES_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_ANSWER_LINES_H_

#include <string>
#include <vector>

#include "client/command/arguments/arguments.h"
#include "client/command/operate/replica_set.h"
#include "client/command/operate/status_view.h"
#include "text/utf8.h"

namespace pgkeel::command {

// For each replica that answered, the line or the vector of lines that `describe` gives. In JSON
// each replica has one line, for a failure too.
template <typename Response, typename Describer>
std::string AnswerLines(const std::vector<ReplicaAnswer<Response>>& answers, Format format,
                        const Describer& describe) {
  std::string lines;
  for (const auto& [replica, response] : answers) {
    if (format == Format::kJson) {
      lines +=
          ReplicaJson(replica, response.ok() ? R"("response":)" + JsonLine(*response)
                                             : R"("failure":)" + JsonLine(response.failure())) +
          "\n";
    } else if (response.ok()) {
      for (const std::string& line : std::vector<std::string>{describe(*response)})
        lines += Printable(replica) + ": " + Printable(line) + "\n";
    }
  }
  return lines;
}

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_ANSWER_LINES_H_
