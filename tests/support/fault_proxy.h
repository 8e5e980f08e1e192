// A TCP proxy in front of PostgreSQL that misbehaves on request.
#ifndef PGKEEL_TESTS_SUPPORT_FAULT_PROXY_H_
#define PGKEEL_TESTS_SUPPORT_FAULT_PROXY_H_

#include <chrono>
#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "tests/support/wire_splitter.h"

namespace pgkeel::test {

enum class Direction : std::uint8_t { kToServer, kToClient };

enum class Fault : std::uint8_t {
  kCutBefore,     // earlier messages arrive, this one does not, and both sockets close
  kCutAfter,      // this message is the last to arrive
  kFreezeBefore,  // as the cuts, but the connection freezes until Thaw()
  kFreezeAfter,
  // All that the client sends arrives, and nothing more goes back. The connection is cut once
  // the server has answered every Sync and Query.
  kLoseReply,
};

// Fires once, at the nth matching message on any connection. Here and in the counts, a Bind ('B')
// is followed by the start of its statement's SQL.
struct FaultRule {
  Direction direction = Direction::kToServer;
  char type = 0;           // the protocol's type byte, such as 'P' for Parse; zero for any
  std::string containing;  // within the first 64 KiB of the payload
  int nth = 1;
  Fault fault = Fault::kCutBefore;
};

struct ProxyCounters {
  int connections = 0;  // accepted, those of cancel requests included
  int cancel_requests = 0;
  int round_trips = 0;  // times that a client spoke after the server had, on one connection
  int faults = 0;       // cuts and freezes that rules have carried out
};

// Listens on 127.0.0.1 and forwards to a port there. It reads the protocol, so connections must
// not be encrypted. Its buffers are bounded: a slow reader slows the writer. Methods may be called
// from any thread, and are in force when they return.
class FaultProxy {
 public:
  explicit FaultProxy(int target_port);
  FaultProxy(const FaultProxy&) = delete;
  FaultProxy& operator=(const FaultProxy&) = delete;
  ~FaultProxy();

  int port() const;

  void Refuse();  // stops listening; open connections go on
  void Accept();
  void ResetAll();                 // sends RST both ways on every open connection
  void Retarget(int target_port);  // for new connections

  // A frozen connection keeps its sockets open and forwards nothing, not even a close.
  void Freeze();  // FreezeExisting and FreezeNew at one instant
  void FreezeExisting();
  void FreezeNew();
  void FreezeCancels();  // only connections that carry a cancel request
  void ThawNew();        // later connections work; the frozen stay frozen
  void Thaw();           // ends every freeze, and delivers what was held

  // Zero ends a delay. A delayed cancel request is delivered even if its sender has gone.
  void Delay(Direction direction, std::chrono::nanoseconds delay);
  void DelayCancels(std::chrono::nanoseconds delay);

  void Arm(const FaultRule& rule);

  // Messages count when the proxy reads them, forwarded or not. A type of zero means any.
  ProxyCounters Counters() const;
  int Count(Direction direction, char type, const std::string& containing = "") const;
  // The first 64 KiB of each. A search throws after 32 MiB in that direction.
  std::vector<std::string> Payloads(Direction direction, char type) const;
  void ResetCounters();  // and forget the messages

  int OpenConnections() const;

 private:
  class Loop;
  std::unique_ptr<Loop> loop_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_FAULT_PROXY_H_
