// A pooled connection of the PostgreSQL port. libpq opens it, cancels on it and closes it, but in
// between only this reads and writes its socket.
#ifndef PGKEEL_SERVER_POSTGRES_RELAY_RELAY_CONNECTION_H_
#define PGKEEL_SERVER_POSTGRES_RELAY_RELAY_CONNECTION_H_

#include <algorithm>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "server/postgres/canceller.h"
#include "server/postgres/libpq/handle.h"
#include "server/postgres/own_query.h"
#include "server/postgres/pooled_connection.h"
#include "server/postgres/relay/message.h"
#include "server/postgres/relay/socket_stream.h"
#include "server/postgres/scan_rule.h"

namespace pgkeel {

// A message from the server, or a part of one that is longer than kInspectedBytes.
struct Piece {
  std::string_view body() const { return bytes.substr(kMessageHeadBytes); }  // of a first one

  char type;
  std::string_view bytes;
  bool first;
  bool last;
};

// Says of each named statement whether SQL prepared it.
inline constexpr const char* kScanStatements =
    "ARRAY(SELECT from_sql FROM pg_catalog.pg_prepared_statement())";

// What outlasts the reset on one connection: prepared statements, and plans.
struct BackendCache {
  struct Statement {
    std::string identity;      // the same for those that mean the same; empty if it serves nobody
    std::uint64_t serial = 0;  // the higher, the later it was parsed
  };

  // The flight of the last prepared reset, for as long as its statements are there.
  struct Reset {
    std::string context;
    bool scans = false;
    bool checks = false;  // for lasting state
    std::string messages;
    std::size_t seed_at = 0;
  };

  static constexpr std::string_view kResetPrefix = "pgkeel reset ";  // of those statements' names

  void Forget(const std::string& name) {
    if (statements.erase(name) > 0 && name.starts_with(kResetPrefix)) reset = {};
  }
  void ForgetNamed() {
    reset = {};
    std::erase_if(statements, [](const auto& entry) { return !entry.first.empty(); });
  }

  // Whether that answer to kScanStatements shows only these, and so many `more`.
  bool Matches(std::string_view scanned, std::size_t more = 0) const {
    return scanned.find('t') == std::string_view::npos &&
           std::cmp_equal(std::ranges::count(scanned, 'f'),
                          statements.size() - statements.count("") + more);
  }

  std::map<std::string, Statement, std::less<>> statements;  // the unnamed one too
  std::uint64_t client = 0;                                  // that last used them
  std::string context;  // the caller and settings under which all were made; empty if in doubt
  bool plans_in_doubt = false;
  ScanRule scan_rule;
  Reset reset;
};

// A caller and its settings. Leases of one context can follow each other cheaply.
struct LeaseContext {
  std::string key;
  Settings settings;
};

using ContextPtr = std::shared_ptr<const LeaseContext>;

// The cells of a DataRow's body.
std::vector<std::string> CellsOf(std::string_view body);

// Bind and Execute, for a statement that has been prepared from `query`.
std::string MessagesToRun(const OwnQuery& query, std::string_view statement,
                          std::string_view portal);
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
  // The next lease will probably be of this context, so the reset is to end with its settings in
  // force. Any other lease then needs a reset of its own first.
  void ResetFor(ContextPtr context);
  // Queues that reset now, behind the last flight of this use, if it is prepared as the last was.
  // Its replies are not the user's to poll.
  void QueueResetFor(const ContextPtr& context);
  bool reset_queued() const { return reset_queued_; }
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
  Task<Heard> Drain(Loop& loop, Duration stall_timeout);
  Task<Heard> Fly(Loop& loop, std::string messages, Duration stall_timeout);
  std::string Prepare(char label, const OwnQuery& query);
  std::string PrepareReset(const Settings& settings, bool scans);
  std::string ResetMessages();
  std::string ResetMessagesFor(const LeaseContext& context);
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
  ContextPtr reset_for_;
  char status_ = 'I';  // of the last ReadyForQuery
  char piece_type_ = 0;
  std::size_t piece_rest_ = 0;  // of a long message
  std::optional<int> owed_ = 0;
  bool owes_sync_on_error_ = false;
  bool read_only_by_default_ = false;
  bool reset_queued_ = false;
  bool in_use_ = false;
  bool flying_ = false;
  bool dirty_ = false;
  bool tainted_ = false;
  bool answered_ = false;
  bool may_have_lasting_state_ = false;
  bool trusted_names_ =
      false;  // a reset has run prepared statements, which SQL could have replaced
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_RELAY_RELAY_CONNECTION_H_
