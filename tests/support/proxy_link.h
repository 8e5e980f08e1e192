// One connection through a FaultProxy.
#ifndef PGKEEL_TESTS_SUPPORT_PROXY_LINK_H_
#define PGKEEL_TESTS_SUPPORT_PROXY_LINK_H_

#include <poll.h>

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "tests/support/loopback.h"
#include "tests/support/proxy_plan.h"
#include "tests/support/wire_splitter.h"

namespace pgkeel::test {

// Used on the proxy's thread only. `plan` outlives it.
class ProxyLink {
 public:
  using Time = std::chrono::steady_clock::time_point;

  ProxyLink(Descriptor client, int target_port, ProxyPlan& plan);

  // Does whatever can be done without blocking.
  void Advance(Time now);
  // Adds the sockets to wait for, and returns when to advance even if they stay quiet.
  Time Watch(Time now, std::vector<pollfd>& sockets);

  void Reset();
  void set_frozen(bool frozen) { frozen_ = frozen; }
  bool closed() const { return !client_; }

 private:
  enum class Then : std::uint8_t { kContinue, kShutDown, kCut, kFreeze };

  // Bytes to write once they are due, and what to do after them.
  struct Parcel {
    std::string bytes;
    Time due;
    Then then = Then::kContinue;
  };

  struct Flow {
    Direction direction;
    WireSplitter splitter;
    std::deque<Parcel> parcels;
    std::size_t queued_bytes = 0;
    Then after_message = Then::kContinue;
    bool reading = true;
  };

  Descriptor& Source(const Flow& flow) { return &flow == &up_ ? client_ : server_; }
  Descriptor& Sink(const Flow& flow) { return &flow == &up_ ? server_ : client_; }

  bool WantsInput(const Flow& flow);
  void Read(Flow& flow, Time now);
  std::string Annotated(const Flow& flow, const WirePiece& piece);
  void BeginMessage(Flow& flow, const WirePiece& piece, Time now);
  void TrackExchange(const Flow& flow, char type, Time now);
  void Queue(Flow& flow, std::string_view bytes, Then then, Time now);
  void Write(Flow& flow, Time now);
  bool Send(Flow& flow, std::string& bytes);

  ProxyPlan& plan_;
  std::map<std::string, std::string> statements_;  // the start of their SQL, by name
  int target_port_;
  Descriptor client_;
  Descriptor server_;  // opened when there is first something to deliver
  Flow up_{.direction = Direction::kToServer, .splitter = WireSplitter(true)};
  Flow down_{.direction = Direction::kToClient, .splitter = WireSplitter(false)};
  bool frozen_ = false;
  bool cancel_ = false;
  bool server_spoke_last_ = false;
  bool losing_replies_ = false;
  int unanswered_ = 0;  // ReadyForQuery messages that the server owes
  Time cut_at_ = Time::max();
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_PROXY_LINK_H_
