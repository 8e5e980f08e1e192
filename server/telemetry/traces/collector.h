// Sends one OTLP request at a time, and waits for its answer.
//
// libcurl carries gRPC as well as HTTP here. A thread that waited in gRPC's own client would take
// turns at polling the callers' sockets, so a slow collector would slow their calls.
#ifndef PGKEEL_SERVER_TELEMETRY_TRACES_COLLECTOR_H_
#define PGKEEL_SERVER_TELEMETRY_TRACES_COLLECTOR_H_

#include <memory>
#include <stop_token>
#include <string>

#include "server/config/config.h"

namespace pgkeel {

class Collector {
 public:
  struct Answer {
    std::string
        problem;  // empty for a success; it has nothing of the URL's or the headers' secrets
    bool may_pass = false;  // OTLP lets the request be sent again
    std::string response;
  };

  explicit Collector(const TraceConfig& config);

  Answer Send(std::string request, Duration limit, std::stop_token stop);

 private:
  const TraceConfig& config_;
  std::unique_ptr<void, void (*)(void*)> handle_;  // which keeps the connection
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TELEMETRY_TRACES_COLLECTOR_H_
