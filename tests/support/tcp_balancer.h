// A balancer that knows nothing of gRPC, and has no health checks.
#ifndef PGKEEL_TESTS_SUPPORT_TCP_BALANCER_H_
#define PGKEEL_TESTS_SUPPORT_TCP_BALANCER_H_

#include <cstddef>
#include <string>
#include <thread>
#include <vector>

#include "tests/support/loopback.h"

namespace pgkeel::test {

// Gives each connection to the next of the loopback ports that accepts it.
class TcpBalancer {
 public:
  explicit TcpBalancer(std::vector<int> ports);

  std::string address() const { return "127.0.0.1:" + std::to_string(port_.number()); }

 private:
  void Serve(const std::stop_token& stop);
  Descriptor ConnectToNext();

  std::vector<int> ports_;
  std::size_t next_ = 0;
  ReservedPort port_;
  Descriptor listener_;
  std::jthread thread_;
};

// Waits for the connection. No descriptor if it is refused.
Descriptor ConnectAndWait(int port);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_TCP_BALANCER_H_
