// The traffic on one lease. It keeps the requests that PostgreSQL has yet to answer, in order, and
// so knows whose each reply is: the client's pass as they are, and those to pgkeel's own commands
// go no further. Nothing here waits.
#ifndef PGKEEL_SERVER_FRONT_POSTGRES_RELAY_H_
#define PGKEEL_SERVER_FRONT_POSTGRES_RELAY_H_

#include <cstdint>
#include <deque>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "server/front/postgres/client.h"
#include "server/front/postgres/commit_watch.h"
#include "server/pool/lease.h"
#include "server/postgres/relay/relay_connection.h"

namespace pgkeel {

// Whose a request is.
enum class For : std::uint8_t {
  kClient,
  kAside,     // pgkeel's, on the way to the client's next; an error in it is the client's
  kAsked,     // pgkeel's, and waited for; what comes of it is kept in Relay::answers
  kSettings,  // those that start a lease; an error in them ends it
  kRefusal,   // it is sent in order to fail, and its error is replaced with `name`
};

struct Request {
  bool ends_flight() const { return type == 'S' || type == 'Q' || type == 'F'; }

  char type = 0;
  For purpose = For::kClient;
  std::optional<std::string> name;  // of the statement that it makes, describes or drops
  SqlPtr sql;                       // that it runs
  StatementPtr statement;           // that it makes, or describes for the first time
  std::size_t done = 0;             // of the SQL's statements
  Duration allowance{};             // in which PostgreSQL should answer
};

class Relay {
 public:
  struct Answers {
    std::vector<TextRows> rows;  // of each query that has finished
    std::string columns;         // as in PreparedStatement, of the last that was described
    std::string error;           // the whole message
  };
  // The latest Parse or Close of one name that has not been answered.
  struct Change {
    StatementPtr statement;  // null if it drops the name
    std::uint64_t flight = 0;
    int count = 0;
  };

  // Stands for an allowance without an end. Thousands of them add up without overflowing.
  static constexpr Duration kEndless = std::chrono::days(25);
  static constexpr std::string_view kOwnName = "pgkeel's own";  // of its statement and its portal

  Relay(PortClient& client, Lease lease);
  Relay(const Relay&) = delete;
  Relay& operator=(const Relay&) = delete;
  ~Relay();

  Lease& lease() { return lease_; }
  RelayConnection& connection() const { return connection_; }

  void Send(Request request, std::string_view message);
  // It uses neither the unnamed statement nor the unnamed portal, which are the client's.
  void SendOwn(For purpose, const OwnQuery& query);
  void SendSync(For purpose);
  // Has the server fail as if the client's message had, and the client get this error.
  void SendRefusal(std::string error);
  // Asks for the answers so far, unless they will come anyway.
  void SendFlush();
  // Before the client's SQL is sent to be bound or run.
  void NoteSql(const ClientSql& sql);
  // The client's CopyDone or CopyFail, or whatever else ends its COPY.
  void EndCopy(std::string_view message);
  void set_mid_message(bool mid) { mid_message_ = mid; }
  void NoteCancel(std::optional<Failure> cause);

  // Passes on what has come, until the client has enough to read. Returns the bytes that it took.
  std::size_t Deliver(std::size_t most);
  // Sends the ReadyForQuery that was kept back until pgkeel had followed up the flight.
  void SendWithheldReady();

  bool landed() const { return requests_.empty() && !mid_reply_; }
  // Whether the client's message of this type must wait for answers.
  bool Holds(char type) const;
  // The connection goes back at the end of the flight, if it can, so that others get their turn.
  void EndTurn(bool ended) { turn_ended_ = ended; }
  bool flight_open() const { return flight_open_; }  // the client has not ended it with a Sync
  bool unflushed() const { return unflushed_; }
  bool copying() const { return copying_; }
  bool mid_message() const { return mid_message_; }
  bool mid_reply() const { return mid_reply_; }
  bool withholds_ready() const { return withholds_ready_; }
  // PostgreSQL will refuse all but the end of the transaction.
  bool aborted() const { return client_.status == 'E' && !ran_in_flight_; }
  bool between_transactions() const { return commits_.between_transactions(); }
  bool ran_in_flight() const { return ran_in_flight_; }
  bool all_innocent() const { return all_innocent_; }
  // Whether the lease before it on this connection was of the same context.
  bool continues_run() const { return continues_run_; }
  void set_continues_run(bool continues) { continues_run_ = continues; }
  // The lease is sure to end with the client's present flight, so the reset can be sent behind
  // that.
  void EndWithFlight() { ends_with_flight_ = true; }
  bool works_for_client() const { return clients_requests_ > 0; }
  const std::deque<Request>& requests() const { return requests_; }
  const Change* ChangeOf(std::string_view name) const;
  // Whether that is in the client's open flight, and so is skipped if what follows it is.
  bool IsInOpenFlight(const Change& change) const { return change.flight == flight_; }
  // Whether an answer that has yet to come may change any statement.
  bool statements_in_doubt() const { return statement_users_ > 0; }
  Answers& answers() { return answers_; }
  const std::string& settings_error() const { return settings_error_; }

  TimePoint progress_at() const { return progress_at_; }
  void BackdateProgress(TimePoint since) { progress_at_ = since; }
  Duration allowance() const { return allowance_; }
  // With all that was sent taken to have run.
  CommitWatch Foresee() const;

 private:
  // These are in relay_replies.cc.
  void Take(const Piece& piece);
  bool TakeAnswer(const Piece& piece, Request& request);
  bool TakeCompletion(const Piece& piece, Request& request);
  void TakeDescription(const Piece& piece, Request& request);
  bool MayHaveCommitted(const Request& failed) const;
  void NoteError(const Piece& piece, const Request& failed);
  bool TakeError(const Piece& piece, Request& request);
  void TakeReady(const Piece& piece, const Request& request);
  void NoteStatementDone(const ClientSql::Statement& statement, std::string_view tag);
  bool CommitIsUnconfirmed() const;

  void QueueReset();
  void Pop();
  void DropStatement(const std::string& name, bool clients);
  void PublishChanges();

  PortClient& client_;
  Lease lease_;
  RelayConnection& connection_;
  SocketStream& server_;

  std::deque<Request> requests_;
  std::map<std::string, Change, std::less<>> changes_;
  std::uint64_t flight_ = 0;  // counts those that the client has sent
  int clients_requests_ = 0;  // these five count among `requests_`
  int flight_ends_ = 0;
  int settings_requests_ = 0;
  int statement_users_ = 0;
  int copies_ = 0;
  Duration allowance_{};
  TimePoint progress_at_;
  TimePoint flight_sent_at_;

  bool flight_open_ = false;
  bool unflushed_ = false;
  bool barrier_ = false;  // what was sent must be followed up before more is
  bool turn_ended_ = false;
  bool copying_ = false;
  bool mid_message_ = false;
  bool mid_reply_ = false;
  bool passes_reply_ = false;
  bool withholds_ready_ = false;
  bool ran_in_flight_ = false;
  bool all_innocent_ = true;
  bool continues_run_ = false;
  bool ends_with_flight_ = false;
  bool cancelled_ = false;
  bool replication_cut_ = false;
  bool changed_schema_ = false;
  bool outdated_pool_ = false;
  std::optional<Failure> cancel_cause_;  // if that was pgkeel's own doing
  CommitWatch commits_;

  Answers answers_;
  TextRows own_rows_;
  std::string own_row_;
  std::string settings_error_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_POSTGRES_RELAY_H_
