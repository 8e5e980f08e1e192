// How a client connects, and how it runs a call.
#ifndef PGKEEL_OPTIONS_H_
#define PGKEEL_OPTIONS_H_

#include <chrono>
#include <map>
#include <optional>
#include <stop_token>
#include <string>

#include "pgkeel/v1/call.pb.h"

namespace pgkeel {

struct ClientOptions {
  // "host:port", or any other gRPC target.
  std::string address = "127.0.0.1:50051";
  // The longest wait for a connection to the service.
  std::chrono::nanoseconds connect_timeout = std::chrono::seconds(2);
  // After this much silence a call asks whether the service is alive, and fails if that question
  // too goes unanswered for as long.
  std::chrono::nanoseconds liveness_interval = std::chrono::seconds(5);
  // The longest silence that a call with no timeout accepts from a service that seems alive.
  // It is above the service's default limits, so that those fire first and say why.
  std::chrono::nanoseconds max_silence = std::chrono::minutes(11);
};

struct CallOptions {
  // For the whole call, stream or transaction, connecting included. Unset: the service chooses.
  std::optional<std::chrono::nanoseconds> timeout;
  bool read_only = false;
  v1::Isolation isolation = v1::ISOLATION_UNSPECIFIED;
  // PostgreSQL settings for this call alone.
  std::map<std::string, std::string> settings;
  // The service logs the call as a possible leak when it holds a connection for longer.
  std::optional<std::chrono::nanoseconds> leak_detection_timeout;
  // Cancels the call from any thread.
  std::stop_token stop;
};

// How Client::RunInTransaction repeats a transaction that lost a conflict. Each wait is random,
// up to a limit that doubles from `first_delay` to `max_delay`.
struct RerunPolicy {
  int max_attempts = 32;
  std::chrono::nanoseconds first_delay = std::chrono::milliseconds(4);
  std::chrono::nanoseconds max_delay = std::chrono::milliseconds(500);
};

}  // namespace pgkeel

#endif  // PGKEEL_OPTIONS_H_
