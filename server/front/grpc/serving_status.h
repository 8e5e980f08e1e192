// grpc.health.v1. gRPC's own implementation starts threads that take turns at polling every
// socket, which costs each call of every service several hand-overs between threads.
#ifndef PGKEEL_SERVER_FRONT_GRPC_SERVING_STATUS_H_
#define PGKEEL_SERVER_FRONT_GRPC_SERVING_STATUS_H_

#include <atomic>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "server/front/grpc/transport.h"

namespace pgkeel {

// The empty name stands for the whole server. It and the database service start as not serving,
// and "liveness" is serving unless connections cannot be accepted.
class ServingStatus {
 public:
  explicit ServingStatus(Loop& loop) : loop_(loop) {}

  std::vector<Route> Routes();

  // These belong to the loop.
  void Set(bool server, bool database);
  void SetAlive(bool alive);
  void EndWatches();

 private:
  int StatusOf(const std::string& service) const;
  void Check(Wire& wire) const;
  Task<> Watch(std::shared_ptr<Wire> wire);

  Loop& loop_;
  std::atomic<bool> server_ = false;
  std::atomic<bool> database_ = false;
  std::atomic<bool> alive_ = true;
  std::set<Call*> watchers_;
  bool ended_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_SERVING_STATUS_H_
