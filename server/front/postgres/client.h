// All that a client of the PostgreSQL port has between leases, and what it has been told.
#ifndef PGKEEL_SERVER_FRONT_POSTGRES_CLIENT_H_
#define PGKEEL_SERVER_FRONT_POSTGRES_CLIENT_H_

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>

#include "server/exchange/engine.h"
#include "server/front/postgres/client_sql.h"
#include "server/front/postgres/errors.h"
#include "server/postgres/relay/relay_connection.h"
#include "server/session/session_state.h"

namespace pgkeel {

// What the port's clients share.
struct PortContext {
  Engine& engine;
  SharedSql texts;
  std::uint64_t last_serial = 0;  // of clients, and of statements as they are parsed
};

// One that a Parse message made.
struct PreparedStatement {
  SqlPtr sql;
  std::string types;  // as Parse has them, and once it is described, as PostgreSQL chose them
  std::optional<std::string> columns;  // their names and types, once it is described
  // The client encoding and standard_conforming_strings, if they decide how its text is read.
  std::string dialect;
  std::string identity;  // as in BackendCache
  std::uint64_t serial = 0;
  Reservation memory;
};

using StatementPtr = std::shared_ptr<PreparedStatement>;

struct PortClient {
  PortClient(PortContext& shared, Call& its_call, SocketStream& its_stream, SessionState its_state)
      : port(shared), call(its_call), stream(its_stream), state(std::move(its_state)) {}

  const Config& config() const { return port.engine.config(); }
  const CallerTerms& terms() const { return *call.origin().terms; }
  StatementPtr Statement(std::string_view name) const;  // null if it has none of that name
  std::string_view Told(std::string_view setting) const;
  Suspicion::Of SuspicionOf(const ClientSql& sql, const Classification& kind) const;
  bool Suspects(const ClientSql& sql) const;
  void NoteContext();

  // The work up to the next ReadyForQuery is listed and counted as one call.
  void BeginWork(TimePoint now);
  void AddWork(const ClientSql& sql);
  void NoteFailure(Failure found);  // the first stands
  void EndWork();

  // Follows a statement that has succeeded.
  void NoteDone(const ClientSql::Statement& statement);
  enum class Undoing : std::uint8_t { kNone, kRollback, kCommit };
  void NoteUndone(Undoing by);
  // Whether commands of pgkeel's own must come before the client's next flight.
  bool has_follow_ups() const { return !resets.empty() || limits_touched || statements_in_doubt; }

  // Sends an error of pgkeel's own, and notes it.
  void SendFailure(const Failure& own, Moment moment);
  // Tells the client those of these settings that it does not know.
  void SendNews(const Settings& reported);
  // Ends the work, with that and the ReadyForQuery.
  void SendReady(const Settings& reported);

  PortContext& port;
  const std::uint64_t serial = ++port.last_serial;
  Call& call;
  SocketStream& stream;
  SessionState state;
  ContextPtr context;  // as of the end of its last lease
  Settings told;       // by ParameterStatus
  // As ReadyForQuery has it. It is 'E' without a connection once a BEGIN could not be served, so
  // that the statements which were meant for that transaction do not run outside one.
  char status = 'I';
  bool skipping = false;           // its messages, up to the next Sync, since one has failed
  bool relies_on_lease = false;    // it has been told of state that is only there
  std::optional<Failure> failure;  // of the work that is open

  std::map<std::string, StatementPtr, std::less<>> statements;
  std::map<std::string, SqlPtr, std::less<>> portals;

  // PostgreSQL enforces these, and they say when it should have answered. Zero is no limit.
  Duration statement_limit{};
  Duration silence_limit{};
  bool limits_in_doubt = false;
  bool limits_touched = false;  // in this transaction, whose end may change them again

  bool statements_in_doubt = false;  // a block may have deallocated some

  // Start-up options that it has reset in this transaction. That leads to the database's values.
  std::set<std::string> resets;
  std::set<std::string> fresh_resets;  // of those, which have yet to be made good
  Undoing undone = Undoing::kNone;     // what may have undone them, or their making good
};

// PostgreSQL tells statements apart by only so much of their names.
inline std::string StatementKey(std::string_view name) { return std::string(name.substr(0, 63)); }

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_POSTGRES_CLIENT_H_
