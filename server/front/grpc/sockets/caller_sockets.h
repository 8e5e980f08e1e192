// The connections that callers have open: how many there may be, and the meter on each. It learns
// of their traffic and their end through socket_hooks.h. Safe on any thread.
#ifndef PGKEEL_SERVER_FRONT_GRPC_SOCKETS_CALLER_SOCKETS_H_
#define PGKEEL_SERVER_FRONT_GRPC_SOCKETS_CALLER_SOCKETS_H_

#include <cstddef>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <random>
#include <string>
#include <string_view>
#include <unordered_map>

#include "server/front/grpc/sockets/http2_meter.h"
#include "server/front/grpc/sockets/lingering_sockets.h"
#include "server/runtime/memory_budget.h"
#include "server/telemetry/log.h"
#include "server/telemetry/shared_stats.h"

namespace pgkeel {

class CallerSockets {
 public:
  // A descriptor, or the address of the TLS session on one.
  using Handle = std::uintptr_t;

  struct Port {
    int number = 0;
    std::size_t max_connections = 0;
    std::size_t max_streams = 0;  // of one connection
    bool encrypted = false;
    MemoryBudget* memory = nullptr;
    std::size_t open = 0;
    std::size_t leaving = 0;
  };

  // Connections that were told to make way, and are not yet closed, on each port.
  static constexpr std::size_t kMaxLeaving = 16;

  CallerSockets(const Port& main, const Port& probes, SharedStats& stats, Log& log)
      : main_(main), probes_(probes), stats_(stats), log_(log) {}

  // Calls `hand_over` unless it closes the socket. At a port's limit, its oldest connection that
  // has never made an authenticated call makes way; if there is none, the new one is closed.
  void Admit(int socket, bool for_probes, const std::function<void()>& hand_over);
  // gRPC is done with a socket or a TLS session. True if a socket is to be shut down only for
  // writing, as lingering_sockets.h says.
  bool Release(Handle handle);
  // Closes those that have lingered enough, or whose places are needed. Returns how many are left.
  std::size_t SweepLingering() { return lingering_.Sweep(RoomToLinger()); }

  // Logs a client that has opened with PostgreSQL's protocol.
  void NoteStranger(int socket);

  // Null unless the descriptor is a caller's, in plaintext.
  std::shared_ptr<Http2Meter> PlainMeter(int socket) const;
  std::shared_ptr<Http2Meter> SessionMeter(Handle session);

  // The stream that a call's kStreamHeader names, or null if that is over. `trusted_peer` is set
  // for an authenticated call, and gives its address as gRPC writes it.
  std::shared_ptr<StreamMeter> Claim(std::string_view label,
                                     const std::function<std::string()>& trusted_peer);

  // Drains the main port's connections, as Http2Meter::Drain says.
  void Drain();
  // Whether gRPC has been given streams there that have not yet become calls.
  bool has_unclaimed() const;

 private:
  struct Socket {
    Port* port;
    std::uint64_t inode;  // tells it from a later file with the same descriptor
    std::uint64_t serial;
    std::string peer_port;
    Reservation memory;
    bool trusted = false;
    bool leaving = false;
  };
  struct Metered {
    std::shared_ptr<Http2Meter> meter;
    Port* port;
    bool trusted = false;
  };

  bool Add(Port& port, int socket);
  bool MakeWay(Port& port);
  void AddMeter(Handle handle, Port& port);
  void Forget(int socket);
  std::size_t RoomToLinger() const;
  void Publish();

  Port main_;
  Port probes_;
  SharedStats& stats_;
  Log& log_;

  LingeringSockets lingering_;  // they take the main port's spare places

  mutable std::mutex mutex_;
  std::map<int, Socket> sockets_;
  std::unordered_map<Handle, Metered> meters_;
  std::uint64_t accepted_ = 0;
  std::uint64_t turned_away_ = 0;
  bool draining_ = false;
  std::mt19937_64 random_{std::random_device()()};
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_SOCKETS_CALLER_SOCKETS_H_
