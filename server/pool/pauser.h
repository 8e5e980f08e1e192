// Holds calls back and closes the pool, so that the database can be restarted or switched over.
// With no connection and no attempt to open one, there is no evidence against the database either.
#ifndef PGKEEL_SERVER_POOL_PAUSER_H_
#define PGKEEL_SERVER_POOL_PAUSER_H_

#include <cstdint>
#include <string>

#include "pgkeel/v1/admin_service.pb.h"
#include "server/pool/connection_opener.h"
#include "server/pool/lease_queue.h"

namespace pgkeel {

class Pauser {
 public:
  Pauser(Loop& loop, Pool& pool, LeaseQueue& queue, ConnectionOpener& opener, SharedStats& stats,
         Log& log)
      : pool_(pool), queue_(queue), opener_(opener), stats_(stats), log_(log), wakeup_(loop) {}

  // Ends a pause at its limit.
  Task<> Run();
  // A pause that is in force stays so, since the database may be in mid-switchover.
  void Stop();

  // Succeeds once no call holds a connection. Otherwise calls go on as before.
  Task<Fallible<v1::PauseResponse>> Pause(Call& call, TimePoint deadline, Duration limit);
  // Fills in what it knows of the response.
  void Resume(const Call& call, v1::ResumeResponse& response);
  bool paused() const { return state_ == State::kPaused; }

 private:
  enum class State : std::uint8_t {
    kRunning,
    kDraining,  // new calls wait, and some still hold connections
    kPaused,
  };

  void Hold();
  void Complete(const Call& call);
  void End(PauseEnd how);
  // The calls that keep a pause from completing; empty if there are none.
  std::string Holders() const;

  Pool& pool_;
  LeaseQueue& queue_;
  ConnectionOpener& opener_;
  SharedStats& stats_;
  Log& log_;
  Wakeup wakeup_;
  State state_ = State::kRunning;
  TimePoint held_since_;  // which also tells one pause from the next
  TimePoint ends_at_ = kNever;
  int askers_ = 0;  // Pause calls that are waiting
  bool stopped_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_PAUSER_H_
