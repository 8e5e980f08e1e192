// A pooled connection of the PostgreSQL port. libpq opens it, cancels on it and closes it, but in
// between only this reads and writes its socket.
#ifndef PGKEEL_SERVER_POSTGRES_RELAY_RELAY_CONNECTION_H_
#define PGKEEL_SERVER_POSTGRES_RELAY_RELAY_CONNECTION_H_

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "server/postgres/canceller.h"
#include "server/postgres/libpq/handle.h"
#include "server/postgres/own_query.h"
#include "server/postgres/pooled_connection.h"
#include "server/postgres/relay/message.h"
#include "server/postgres/relay/socket_stream.h"

namespace pgkeel {

// A message from the server, or a part of one that is longer than kInspectedBytes.
struct Piece {
  std::string_view body() const { return bytes.substr(kMessageHeadBytes); }  // of a first one

  char type;
  std::string_view bytes;
  bool first;
  bool last;
};

// What outlasts the reset on one connection: prepared statements, and plans.
struct BackendCache {
  struct Statement {
    std::string identity;      // the same for those that mean the same; empty if it serves nobody
    std::uint64_t serial = 0;  // the higher, the later it was parsed
  };

  void ForgetNamed() {
    std::erase_if(statements, [](const auto& entry) { return !entry.first.empty(); });
  }

  std::map<std::string, Statement, std::less<>> statements;  // the unnamed one too
  std::uint64_t client = 0;                                  // that last used them
  std::string context;  // the caller and settings under which all were made; empty if in doubt
  bool plans_in_doubt = false;
};

// The cells of a DataRow's body.
std::vector<std::string> CellsOf(std::string_view body);

// Parse, Bind and Execute, for a statement and a portal of that name.
std::string MessagesOf(const OwnQuery& query, std::string_view name);

class RelayConnection final : public PooledConnection {
 public:
  // `handle` must be at ReadyForQuery. Null when the process has run out of descriptors.
  static std::unique_ptr<RelayConnection> Create(Loop& loop, std::uint64_t id,
                                                 std::unique_ptr<Handle> handle,
                                                 SessionFacts facts);
  ~RelayConnection() override;

  std::uint64_t id() const override { return id_; }
  const SessionFacts& facts() const override { return facts_; }
  bool ServerIsReadOnly() const override;
  const std::optional<Breakage>& breakage() const override { return breakage_; }
  bool clean() const override;
  bool flying() const override { return flying_; }
  bool in_transaction() const override { return status_ != 'I'; }
  const std::string& unreset_for() const override { return unreset_for_; }
  bool TakeAnswered() override { return std::exchange(answered_, false); }
  std::size_t buffer_bytes() const override { return stream_->buffer_bytes(); }
  void set_listener(Wakeup* listener) override { listener_ = listener; }
  void Probe() override;
  Task<std::optional<Breakage>> Ping(Loop& loop, const std::string& sql, Duration limit) override;
  Task<Restored> Restore(Loop& loop, Duration stall_timeout) override;
  void Abandon() override { Break(Breakage::Kind::kAbandoned, "pgkeel closed the connection"); }

  // From here until EndUse, only the user polls it. It is dirty until it is reset.
  void BeginUse();
  // `owed` is the number of ReadyForQuery messages that will end all that was sent. Without one,
  // the connection is stopped and closed: a Sync might commit half of a client's work.
  void EndUse(std::optional<int> owed);
  // In place of the reset: the session is left as it is, for this `context`.
  void PutOffReset(std::string context);
  void set_flying(bool flying) { flying_ = flying; }

  // The next of what has come, apart from ParameterStatus and an error that ends the session. It
  // lasts until the next call.
  std::optional<Piece> Poll();
  SocketStream& stream() { return *stream_; }
  Canceller& canceller() { return canceller_; }
  pg_conn* raw() const { return handle_->raw(); }
  void Break(Breakage::Kind kind, std::string cause);
  // The whole error with which the server ended the session, if it did.
  const std::string& last_words() const { return last_words_; }

  // The settings whose changes the server announces, the latest to change last.
  const Settings& reported() const { return reported_; }
  std::string_view Reported(std::string_view name) const;
  // As of the last reset.
  bool HasSynchronousStandby() const;
  BackendCache& cache() { return cache_; }
  // As in Connection.
  void ExpectLastingState() { may_have_lasting_state_ = true; }
  void Taint() { tainted_ = true; }

 private:
  // What came of one of its own flights.
  struct Heard {
    Restored settled = Restored::kClean;
    std::string error;
    TextRows rows;
  };

  RelayConnection(Loop& loop, std::uint64_t id, std::unique_ptr<Handle> handle, SessionFacts facts,
                  std::unique_ptr<SocketStream> stream);

  void OnReady();
  std::optional<Piece> NextPiece();
  bool Absorb(const Piece& piece);

  // These are in relay_upkeep.cc.
  void Hear(const Piece& piece, Heard& heard);
  Task<Heard> Settle(Loop& loop, TimePoint cancel_at, TimePoint give_up);
  Task<Heard> Fly(Loop& loop, std::string messages, Duration stall_timeout);
  std::string ResetMessages() const;
  bool ResetPassed(const Heard& heard);

  std::uint64_t id_;
  std::unique_ptr<Handle> handle_;
  SessionFacts facts_;
  std::unique_ptr<SocketStream> stream_;
  Canceller canceller_;
  Wakeup* listener_ = nullptr;
  std::optional<Breakage> breakage_;
  std::string last_words_;
  Settings reported_;
  BackendCache cache_;
  std::string unreset_for_;
  char status_ = 'I';  // of the last ReadyForQuery
  char piece_type_ = 0;
  std::size_t piece_rest_ = 0;  // of a long message
  std::optional<int> owed_ = 0;
  bool owes_sync_on_error_ = false;
  bool read_only_by_default_ = false;
  bool in_use_ = false;
  bool flying_ = false;
  bool dirty_ = false;
  bool tainted_ = false;
  bool answered_ = false;
  bool may_have_lasting_state_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_RELAY_RELAY_CONNECTION_H_
