// Finds the addresses of a host's name, in bounded time.
#ifndef PGKEEL_CLIENT_LIBRARY_NAME_LOOKUP_H_
#define PGKEEL_CLIENT_LIBRARY_NAME_LOOKUP_H_

#include <chrono>
#include <memory>
#include <stop_token>
#include <string>
#include <vector>

#include "client/library/target.h"
#include "pgkeel/expected.h"

namespace pgkeel::inline client_library {

// Each is "10.0.0.7:50051" or "[fd00::7]:50051". They are sorted, and at least one is there.
struct HostAddresses {
  std::vector<std::string> ipv4;
  std::vector<std::string> ipv6;
};

// It starts when it is made, so that several can run at once.
class NameLookup {
 public:
  explicit NameLookup(HostAndPort target);

  // Waits until `limit` after the start at the latest.
  Expected<HostAddresses> Wait(std::chrono::nanoseconds limit, const std::stop_token& stop) const;

 private:
  struct Answer;

  Expected<HostAddresses> AwaitAnswer(std::chrono::nanoseconds limit,
                                      const std::stop_token& stop) const;

  HostAndPort target_;
  std::chrono::steady_clock::time_point started_ = std::chrono::steady_clock::now();
  std::shared_ptr<Answer> answer_;
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_NAME_LOOKUP_H_
