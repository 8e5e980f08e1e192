// Asks PostgreSQL, on a second socket, to cancel what a connection is running. PQcancel would
// block without limit on a frozen network; this runs on the loop, and destroying it gives up.
#ifndef PGKEEL_SERVER_POSTGRES_LIBPQ_CANCEL_REQUEST_H_
#define PGKEEL_SERVER_POSTGRES_LIBPQ_CANCEL_REQUEST_H_

#include <cstdint>
#include <functional>
#include <memory>

#include "server/runtime/loop.h"

struct pg_conn;

namespace pgkeel {

class CancelRequest {
 public:
  enum class State : std::uint8_t {
    kInFlight,
    kDelivered,  // the server has signalled the backend, so no later command can be hit
    kFailed,
  };

  // `ended` runs when the state leaves kInFlight, perhaps before this returns.
  CancelRequest(Loop& loop, pg_conn* connection, std::function<void()> ended);
  CancelRequest(const CancelRequest&) = delete;
  CancelRequest& operator=(const CancelRequest&) = delete;
  ~CancelRequest();

  State state() const { return state_; }

 private:
  struct Protocol;

  // With libpq 17 or later.
  void StartInLibpq(pg_conn* connection);
  void AdvanceInLibpq();
  // With an older one.
  void StartByHand(pg_conn* connection);
  void AdvanceByHand();
  void Await(int socket, SocketWatch::Event event);
  void End(State state);

  Loop& loop_;
  std::function<void()> ended_;
  State state_ = State::kInFlight;
  std::unique_ptr<Protocol> protocol_;
  std::unique_ptr<SocketWatch> watch_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_LIBPQ_CANCEL_REQUEST_H_
