// Moves the bytes of one client, and of the connection that it has now, and watches the time. All
// of a session's waiting is done here, so replies pass and limits hold whatever it waits for.
#ifndef PGKEEL_SERVER_FRONT_POSTGRES_PUMP_H_
#define PGKEEL_SERVER_FRONT_POSTGRES_PUMP_H_

#include <optional>
#include <string>

#include "server/front/postgres/relay.h"

namespace pgkeel {

// As much of one as has been taken, which is all of it or kInspectedBytes.
struct ClientMessage {
  char type() const { return bytes.front(); }
  std::string_view body() const { return std::string_view(bytes).substr(kMessageHeadBytes); }
  bool ends_flight() const { return type() == 'S' || type() == 'Q' || type() == 'F'; }

  std::string bytes;
  std::size_t rest = 0;  // that the client has yet to be asked for
  TimePoint arrival;
  SqlPtr sql;  // once that is known
  Reservation memory;
};

class Pump {
 public:
  // What an idle client counts as, in the memory budget.
  static constexpr std::size_t kClientBytes = std::size_t{8} << 10;

  Pump(PortClient& client, Reservation memory) : client_(client), memory_(std::move(memory)) {}

  PortClient& client() const { return client_; }
  // Null without a lease.
  Relay* relay() { return relay_ ? &*relay_ : nullptr; }
  Relay& Hold(Lease lease);
  void Release();

  // Returns after something may have changed. Call it again until `trouble` or what is wanted.
  Task<> Wait();
  // Until PostgreSQL has answered all that was sent. False after trouble.
  Task<bool> Land();
  // Why the lease, if there is one, must be given up at once.
  const std::optional<Failure>& trouble() const { return trouble_; }
  // Whether that ends the session too, whatever it holds.
  bool ends_session() const { return ends_session_; }
  void ForgetTrouble() { trouble_.reset(); }
  // Nothing is under way between the client's messages, not even a cancel.
  bool quiet();
  // The client has closed its connection, and nothing that it sent is left.
  bool gone();

  // The next message, if it may be dealt with now.
  std::optional<ClientMessage> Next();
  // Takes the rest of it.
  Task<std::optional<Failure>> Complete(ClientMessage& message);
  // The rest of it goes to the server, or else nowhere.
  void PassRest(ClientMessage& message, bool to_server);
  void NoteTerminate();

  // For a client's cancel request. It reaches what is running or else waiting, and nothing later.
  void Cancel(bool handling_message);
  bool TakeQueuedCancel() { return std::exchange(cancel_queued_, false); }
  // While the session waits in the pool's queue: whether to leave it.
  bool WantsToLeaveQueue();

 private:
  bool MayTake(char type);
  bool MoveRest();
  void Move();
  void Fail(Failure failure, bool ends_session);
  void Account();

  // These are in pump_time.cc. Each returns when to look again.
  TimePoint WatchTime(TimePoint now);
  TimePoint WatchWork(Relay& relay, TimePoint now);
  TimePoint WatchSilence(Relay& relay, TimePoint now);
  TimePoint WatchCancel(Relay& relay, TimePoint now);
  void Stop(Relay& relay, Failure cause, TimePoint now, bool ends_session);

  PortClient& client_;
  Reservation memory_;
  std::optional<Relay> relay_;
  std::optional<Failure> trouble_;
  bool ends_session_ = false;

  std::size_t rest_ = 0;  // of a message that is passing
  bool rest_to_server_ = false;
  std::size_t spent_ = 0;  // in bytes, since others last had a turn on the loop
  bool terminated_ = false;
  TimePoint heard_at_;  // when the client last sent anything
  TimePoint gone_at_ = kNever;
  TimePoint turn_ends_ = kNever;

  bool cancel_wanted_ = false;
  bool cancel_queued_ = false;
  std::optional<Failure> stop_cause_;  // while pgkeel is cancelling for a reason of its own
  TimePoint stop_began_;
  TimePoint grace_ends_ = kLongAgo;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_POSTGRES_PUMP_H_
