// What a Relay does with each reply.
#include <algorithm>
#include <utility>

#include "server/front/postgres/relay.h"
#include "server/runtime/digest.h"
#include "text/number.h"

namespace pgkeel {
namespace {

// Of a RowDescription: all that PostgreSQL compares before it runs a plan that it has made again.
std::string ColumnsOf(const Piece& description) {
  BodyReader fields(description.body());
  Digest digest;
  for (std::size_t count = fields.Int16(); count > 0 && fields.ok(); --count) {
    digest.Add(fields.Text());
    fields.Bytes(6);               // the table and column that it comes from
    digest.Add(fields.Bytes(10));  // its type, and that type's size and modifier
    fields.Int16();
  }
  return digest.Finish();
}

Failure UnconfirmedCommit() {
  Failure failure = Permanent(
      v1::FAILURE_CODE_CANCELLED,
      "The commit is on the primary, but its synchronous standby has not confirmed it.",
      "A failover could still lose it. Check the standby before you rely on it or repeat it.");
  failure.set_outcome(v1::OUTCOME_UNKNOWN);
  return failure;
}

// The type of the request that a reply of this type is the last answer to, if only one can be.
char RequestEndedBy(char reply) {
  constexpr std::string_view kReplies = "123Tns";
  constexpr std::string_view kRequests = "PBCDDE";
  const std::size_t at = kReplies.find(reply);
  return at == std::string_view::npos ? '\0' : kRequests[at];
}

}  // namespace

std::size_t Relay::Deliver(std::size_t most) {
  std::size_t taken = 0;
  while (taken < most && !client_.stream.full() && settings_error_.empty()) {
    if (landed() && connection_.reset_queued()) break;
    const std::optional<Piece> piece = connection_.Poll();
    if (!piece) break;
    taken += piece->bytes.size();
    Take(*piece);
  }
  return taken;
}

void Relay::Take(const Piece& piece) {
  if (piece.first) {
    const bool clients = requests_.empty() || requests_.front().purpose == For::kClient;
    if (piece.type == 'D') {
      passes_reply_ = clients;
    } else if (piece.type == 'N') {
      replication_cut_ |= ErrorField(piece.body(), 'R') == "SyncRepWaitForLSN";
      passes_reply_ = clients;
    } else {
      passes_reply_ =
          piece.type == 'A' || requests_.empty() || TakeAnswer(piece, requests_.front());
    }
  }
  mid_reply_ = !piece.last;
  if (passes_reply_) {
    client_.stream.Write(piece.bytes);
  } else if (piece.type == 'D' && requests_.front().purpose == For::kAsked) {
    own_row_ += piece.bytes;
    if (piece.last)
      own_rows_.push_back(CellsOf(std::exchange(own_row_, {}).substr(kMessageHeadBytes)));
  }
}

// These say whether the reply is for the client.
bool Relay::TakeAnswer(const Piece& piece, Request& request) {
  const bool clients = request.purpose == For::kClient;
  const char type = piece.type;
  if (type == 'E') return TakeError(piece, request);
  if (type == 'C' || type == 'I') return TakeCompletion(piece, request);
  if (type == 't' && request.statement != nullptr && piece.last)
    request.statement->types = piece.body();
  if (type == 'G') copying_ = true;
  const char ended = type == 'T' && request.type == 'Q' ? '\0' : RequestEndedBy(type);
  if ((type == 'Z' && !request.ends_flight()) || (ended != '\0' && ended != request.type) ||
      (type == 'G' && requests_.size() > 1) || type == 'W') {
    connection_.Break(Breakage::Kind::kAbandoned, "the server sent a message that was not due");
    return false;
  }
  if (type == 'Z') {
    TakeReady(piece, request);
    return false;
  }
  if (ended == '\0') return clients;
  if (ended == 'D') TakeDescription(piece, request);
  if (ended == 'C' && request.name) DropStatement(*request.name, clients);
  if (ended == 'P' && request.name) {
    BackendCache::Statement& held = connection_.cache().statements[*request.name] = {};
    if (clients) {
      held = {request.statement->identity, request.statement->serial};
      client_.statements[*request.name] = request.statement;
    }
  }
  if (type == 's') {
    commits_.Run(request.sql->statements.front().kind);
    progress_at_ = Clock::now();
  }
  Pop();
  return clients;
}

void Relay::TakeDescription(const Piece& piece, Request& request) {
  if (request.purpose == For::kClient) return;
  const std::string columns = piece.type == 'n' ? "" : ColumnsOf(piece);
  if (request.purpose == For::kAsked) answers_.columns = columns;
  if (request.statement == nullptr || !request.name) return;
  PreparedStatement& statement = *request.statement;
  statement.columns = columns;
  if (request.name->empty()) return;  // it is too soon replaced to be worth sharing
  statement.identity = Digest().Add(statement.sql->text).Add(statement.types).Add(columns).Finish();
  connection_.cache().statements[*request.name].identity = statement.identity;
}

bool Relay::TakeCompletion(const Piece& piece, Request& request) {
  progress_at_ = Clock::now();
  if (request.purpose != For::kClient) {
    if (request.purpose == For::kAsked) answers_.rows.push_back(std::exchange(own_rows_, {}));
    Pop();
    return false;
  }
  copying_ = false;
  const std::string_view tag = piece.type == 'C' ? BodyReader(piece.body()).Text() : "";
  const ClientSql& sql = *request.sql;
  if (request.done < sql.statements.size()) NoteStatementDone(sql.statements[request.done++], tag);
  if (tag == "DISCARD ALL" || tag == "DEALLOCATE ALL") {
    connection_.cache().ForgetNamed();
    std::erase_if(client_.statements, [](const auto& entry) { return !entry.first.empty(); });
  }
  if (sql.doubtful) commits_.Doubt();
  client_.limits_in_doubt |= sql.sets_limits;
  client_.limits_touched |= sql.sets_limits;

  bool is_last = request.done == sql.statements.size();
  if (request.type == 'Q' && is_last) commits_.Sync();
  if (request.type == 'E') {
    Pop();
    is_last = !requests_.empty() && requests_.front().type == 'S';
  }
  // The error that follows takes the place of this word of success.
  return !is_last || !CommitIsUnconfirmed();
}

void Relay::NoteStatementDone(const ClientSql::Statement& statement, std::string_view tag) {
  const Classification& kind = statement.kind;
  ran_in_flight_ = true;
  commits_.Run(kind);
  client_.NoteDone(statement);
  if (tag == "DEALLOCATE") DropStatement(StatementKey(statement.subject), /*clients=*/true);
  changed_schema_ |= kind.effects.changes_shared_schema;
  outdated_pool_ |= kind.effects.outdates != Effects::Outdates::kNoVariable;
  std::vector<CallWork::Statement>& listed = client_.call.activity().work.statements;
  const auto next = std::ranges::find(listed, false, &CallWork::Statement::done);
  if (next == listed.end()) return;
  next->done = true;
  next->rows = ParseNumber<std::uint64_t>(tag.substr(tag.rfind(' ') + 1)).value_or(0);
}

// Whether a write of the flight may stand, although this request has failed.
bool Relay::MayHaveCommitted(const Request& failed) const {
  if (commits_.may_have_written()) return true;
  if (commits_.in_block() || failed.sql == nullptr || failed.done >= failed.sql->statements.size())
    return false;
  const Classification& kind = failed.sql->statements[failed.done].kind;
  return kind.scope == Classification::Scope::kStandalone ||
         (!kind.is_query && kind.effects.runs_user_code);
}

void Relay::NoteError(const Piece& piece, const Request& failed) {
  Failure failure = FailureIn(failed.purpose == For::kRefusal ? failed.name.value_or("")
                                                              : std::string(piece.bytes));
  if (failure.postgres().sqlstate() == "57014")
    failure.set_code(cancelled_ ? v1::FAILURE_CODE_CANCELLED : v1::FAILURE_CODE_TIMEOUT);
  // Otherwise it has no outcome: the client has been told all that a direct one would know.
  if (!MayHaveCommitted(failed)) failure.set_outcome(v1::OUTCOME_ROLLED_BACK);
  client_.NoteFailure(std::move(failure));
  if (failed.statement != nullptr && client_.call.activity().work.statements.empty())
    client_.AddWork(*failed.statement->sql);
}

bool Relay::TakeError(const Piece& piece, Request& request) {
  progress_at_ = Clock::now();
  copying_ = false;
  connection_.cache().scan_rule.Suspect();
  const std::string_view sqlstate = ErrorField(piece.body(), 'C');
  bool passes = false;
  if (request.purpose == For::kAsked || request.purpose == For::kSettings) {
    std::string& error = request.purpose == For::kAsked ? answers_.error : settings_error_;
    error = piece.last ? piece.bytes
                       : ErrorMessage(InvalidRequest("PostgreSQL's error is too long to hold.",
                                                     "See PostgreSQL's log."),
                                      Moment::kSession);
    own_rows_.clear();
    // The Session reads what was in flight.
    if (request.purpose == For::kSettings) return false;
  } else if (request.purpose == For::kRefusal) {
    client_.stream.Write(request.name.value_or(""));
  } else if (sqlstate == "57014" && cancel_cause_) {
    SetOutcome(*cancel_cause_,
               MayHaveCommitted(request) ? v1::OUTCOME_UNKNOWN : v1::OUTCOME_ROLLED_BACK,
               /*repeatable=*/false);
    client_.SendFailure(*std::exchange(cancel_cause_, std::nullopt), Moment::kSession);
  } else {
    passes = true;
  }
  if (request.purpose != For::kAsked) {
    NoteError(piece, request);
    client_.state.NoteResult({}, /*outlives_reset=*/false, /*succeeded=*/false);
    client_.state.NoteUndone();
    client_.NoteUndone(PortClient::Undoing::kRollback);
  }
  // A script or a block may have set a limit before it failed.
  if (request.sql != nullptr && request.sql->sets_limits)
    client_.limits_in_doubt = client_.limits_touched = true;
  if (sqlstate == "25006" && connection_.ServerIsReadOnly()) lease_.SeekWritable();
  if (request.type == 'P' && request.name == "") DropStatement("", request.purpose == For::kClient);
  if (request.ends_flight()) return passes;
  while (!requests_.empty() && requests_.front().type != 'S') Pop();
  if (requests_.empty()) client_.skipping = flight_open_ = true;
  return passes;
}

bool Relay::CommitIsUnconfirmed() const {
  // client_min_messages can hide the warning that a cancel has ended the wait for the standby.
  return replication_cut_ || (cancelled_ && !client_.failure && commits_.may_have_written() &&
                              connection_.HasSynchronousStandby());
}

void Relay::TakeReady(const Piece& piece, const Request& request) {
  progress_at_ = Clock::now();
  client_.status = BodyReader(piece.body()).Byte();
  const bool clients = request.purpose == For::kClient;
  if (clients && request.type == 'Q') DropStatement("", /*clients=*/true);
  if (clients && request.type == 'F') commits_.Run(request.sql->statements.front().kind);
  Pop();
  if (!clients) return;
  commits_.Sync();
  if (CommitIsUnconfirmed()) client_.SendFailure(UnconfirmedCommit(), Moment::kSession);
  CallWork& work = client_.call.activity().work;
  work.in_database = std::max<Duration>(progress_at_ - flight_sent_at_ - work.with_caller, 0s);
  flight_sent_at_ = progress_at_;
  commits_ = CommitWatch(client_.status);
  replication_cut_ = ran_in_flight_ = false;
  if (requests_.empty()) {
    cancelled_ = false;
    cancel_cause_.reset();
  }
  if (client_.status == 'I') {
    PublishChanges();
    if (client_.undone == PortClient::Undoing::kNone)
      client_.NoteUndone(PortClient::Undoing::kCommit);
  }
  // The client must not hear of the database's values, where it has start-up options.
  withholds_ready_ = requests_.empty() && client_.status != 'E' &&
                     (!client_.fresh_resets.empty() || !client_.state.Unapplied().empty() ||
                      (client_.limits_in_doubt && client_.status == 'T'));
  if (withholds_ready_) return;
  client_.SendReady(connection_.reported());
  if (works_for_client()) client_.BeginWork(progress_at_);
  for (const Request& next : requests_) {
    if (next.sql != nullptr) client_.AddWork(*next.sql);
    if (next.ends_flight()) break;
  }
}

void Relay::SendWithheldReady() {
  if (std::exchange(withholds_ready_, false)) client_.SendReady(connection_.reported());
}

}  // namespace pgkeel
