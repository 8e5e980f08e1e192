#include "server/front/postgres/forwarder.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>
#include <vector>

#include "server/front/postgres/local_answers.h"
#include "server/front/postgres/statement_keeper.h"
#include "server/session/survey.h"

namespace pgkeel {
namespace {

// Past this many, what a portal runs is taken for unseen.
constexpr std::size_t kMaxPortals = 10'000;

// The values of a Bind or a FunctionCall, and the elements of any that is an array.
std::vector<std::string_view> ParametersOf(const ClientMessage& message) {
  constexpr std::size_t kMostElements = 100'000;
  BodyReader fields(message.body());
  if (message.type() == 'B') {
    fields.Text();
    fields.Text();
  } else {
    fields.Int32();
  }
  fields.Bytes(2 * fields.Int16());
  std::vector<std::string_view> texts;
  for (std::size_t count = fields.Int16(); count > 0 && fields.ok(); --count) {
    const std::string_view value = texts.emplace_back(fields.Value());
    if (!value.starts_with('{') && !value.starts_with('\0')) continue;
    const auto parts = [](unsigned char c) { return c < ' ' || c == '{' || c == '}' || c == ','; };
    for (const auto* start = value.begin(); start < value.end() && texts.size() < kMostElements;) {
      const auto* end = std::find_if(start, value.end(), parts);
      if (end > start) texts.emplace_back(start, end);
      start = end + (end < value.end() ? 1 : 0);
    }
  }
  return texts;
}

Failure TransactionHasFailed() {
  return WithSqlstate(
      Permanent(v1::FAILURE_CODE_QUERY_ERROR,
                "The transaction could not begin, so its statements are ignored until it ends.",
                "Send ROLLBACK, and run the transaction again."),
      "25P02");
}

// The statement that a failed Parse or a Query was to replace must not be run in its place.
void ForgetReplaced(PortClient& client, const ClientMessage& message) {
  if (message.type() == 'Q' || (message.type() == 'P' && message.body().starts_with('\0')))
    client.statements.erase("");
}

SqlPtr SqlOfPortal(const PortClient& client, std::string_view portal) {
  const auto found = client.portals.find(portal);
  return found == client.portals.end() ? nullptr : found->second;
}

}  // namespace

bool Runs(const PortClient& client, const ClientMessage& message) {
  return message.type() == 'P' ? client.stream.input().starts_with('B') : message.type() != 'D';
}

void EndInError(PortClient& client, const ClientMessage& message) {
  ForgetReplaced(client, message);
  if (Runs(client, message) && message.sql != nullptr && message.sql->LeavesBlockOpen())
    client.status = 'E';
  client.skipping = !message.ends_flight();
  if (message.ends_flight()) client.SendReady({});
}

Task<bool> Forwarder::Run() {
  const char type = message_.type();
  Relay* relay = pump_.relay();
  if (type == 'X') {
    pump_.NoteTerminate();
  } else if (relay != nullptr && relay->copying()) {
    PassInCopy();
  } else if (type == 'S') {
    Sync();
  } else if (type == 'H' && relay != nullptr) {
    relay->SendFlush();
  } else if (!client_.skipping &&
             std::string_view("QPBDECF").find(type) != std::string_view::npos) {
    client_.BeginWork(message_.arrival);
    if (type == 'Q') co_await Query();
    if (type == 'P') co_await Parse();
    if (type == 'B') co_await Bind();
    if (type == 'D') co_await Describe();
    if (type == 'E') co_await Execute();
    if (type == 'C') co_await Close();
    if (type == 'F') co_await CallFunction();
  }
  pump_.PassRest(message_, /*to_server=*/false);
  co_return done_ || !pump_.trouble();
}

// PostgreSQL ignores a Sync and a Flush during a COPY, and ends the session over anything else.
void Forwarder::PassInCopy() {
  if (message_.type() == 'S' || message_.type() == 'H') return;
  Relay& relay = *pump_.relay();
  if (message_.type() == 'd') {
    relay.connection().stream().Write(message_.bytes);
  } else {
    relay.EndCopy(message_.bytes);
  }
  pump_.PassRest(message_, /*to_server=*/true);
}

void Forwarder::Sync() {
  client_.skipping = false;
  pump_.TakeQueuedCancel();
  if (Relay* relay = pump_.relay()) {
    relay->SendSync(For::kClient);
  } else {
    if (client_.status == 'I') client_.portals.clear();
    client_.SendReady({});
  }
}

void Forwarder::Send(Request request) {
  Relay& relay = *pump_.relay();
  const bool is_first = !relay.works_for_client();
  request.type = message_.type();
  relay.Send(std::move(request), message_.bytes);
  // The time limit covers the wait for a connection.
  if (is_first) relay.BackdateProgress(message_.arrival);
  pump_.PassRest(message_, /*to_server=*/true);
  done_ = true;
}

void Forwarder::Refuse(const Failure& failure) {
  if (pump_.trouble()) return;
  client_.NoteFailure(failure);
  RefuseWith(ErrorMessage(failure, Moment::kSession));
}

void Forwarder::RefuseWith(std::string error) {
  done_ = true;
  Relay* relay = pump_.relay();
  if (relay == nullptr) {
    client_.stream.Write(error);
    EndInError(client_, message_);
    return;
  }
  ForgetReplaced(client_, message_);
  // The server is skipping already if one of pgkeel's own commands has met this error.
  if (client_.skipping) {
    client_.stream.Write(error);
    client_.NoteFailure(FailureIn(error));
  } else {
    relay->SendRefusal(std::move(error));
  }
  if (!message_.ends_flight()) return;
  client_.skipping = false;
  relay->SendSync(For::kClient);
}

bool Forwarder::WellFormed(bool is) {
  if (!is) Refuse(ProtocolViolation("The message is malformed."));
  return is;
}

Task<bool> Forwarder::TakeWhole() {
  const std::size_t most = client_.config().limits.max_request_bytes;
  const std::size_t size = message_.bytes.size() + message_.rest;
  std::optional<Failure> failure;
  if (size > most) {
    failure = InvalidRequest(
        fmt::format("The SQL has {} bytes, and PGKEEL_MAX_REQUEST_BYTES allows {}.", size, most),
        "Send large values as parameters or by COPY, or raise the limit.");
  } else if (message_.rest > 0) {
    failure = co_await pump_.Complete(message_);
  }
  if (failure && !client_.skipping) Refuse(*failure);
  co_return GoesOn();
}

Task<bool> Forwarder::ReadSql(std::string_view text, bool is_shared) {
  message_.sql = client_.port.texts.Find(text);
  if (message_.sql != nullptr) co_return true;
  const Budget budget = Budget::Longest(client_.config().time, message_.arrival);
  Fallible<SqlPtr> read = co_await ReadClientSql(client_.port.engine.planning(), client_.call,
                                                 budget, std::string(text));
  if (!read.ok()) Refuse(read.failure());
  if (read.ok()) message_.sql = is_shared ? client_.port.texts.Add(*read) : *read;
  co_return GoesOn();
}

Task<bool> Forwarder::Connect() {
  std::optional<Failure> failure;
  if (pump_.relay() == nullptr && client_.status == 'E') failure = TransactionHasFailed();
  if (pump_.relay() == nullptr && !failure) failure = co_await Borrow(pump_, &message_);
  if (pump_.TakeQueuedCancel()) {
    failure = Permanent(v1::FAILURE_CODE_CANCELLED, "The statement was cancelled before it began.",
                        "Send it again if it is still wanted.");
  }
  if (failure) Refuse(*failure);
  co_return GoesOn();
}

// Gets a connection, and gives it the statements that the message may meet.
Task<bool> Forwarder::GetReady(const std::string* name, const StatementPtr& statement, bool runs) {
  const bool connected = co_await Connect();
  if (!connected) co_return false;
  Relay& relay = *pump_.relay();
  const ClientSql& sql = *message_.sql;
  const std::size_t before = relay.requests().size();
  const bool was_open = relay.flight_open();
  std::string error;
  if (sql.sees_statements || (runs && client_.Suspects(sql)))
    error = co_await ProvideForSql(pump_, sql);
  if (name != nullptr && error.empty() && GoesOn()) {
    const char type = message_.type();
    error = co_await Provide(pump_, *name, statement,
                             type == 'P' ? Use::kName : (type == 'D' ? Use::kDescribe : Use::kRun));
    // PostgreSQL describes the parameters before it finds that the statement is stale.
    if (type == 'D' && !error.empty() && !relay.aborted())
      error.insert(0, Outgoing('t').Bytes(statement->types).Finish());
  }
  // After an error in those, PostgreSQL would skip a Query and wait for a Sync that never comes.
  if (message_.ends_flight() && !was_open && error.empty() && GoesOn() &&
      relay.requests().size() != before) {
    co_await pump_.Land();
  }
  if (pump_.trouble()) co_return false;
  if (!error.empty() || (client_.skipping && message_.ends_flight() && !was_open))
    RefuseWith(std::move(error));
  co_return GoesOn();
}

// A suspect statement may set a custom setting that it, or one of its parameters, names.
Task<bool> Forwarder::FollowParameters() {
  if (!client_.Suspects(*message_.sql) || client_.state.pinning() == Pinning::kAlways)
    co_return true;
  const bool has_parameters = message_.type() != 'Q';
  if (message_.bytes.size() + message_.rest <= client_.config().limits.max_request_bytes) {
    const bool taken = co_await TakeWhole();
    if (!taken) co_return false;
  } else {
    client_.state.AskForPin();  // since what is not seen cannot be followed
  }
  std::vector<std::string_view> texts;
  if (has_parameters) texts = ParametersOf(message_);
  texts.emplace_back(message_.sql->text);
  co_await FollowSettingNames(client_.call.loop(), texts, client_.state);
  co_return true;
}

Task<> Forwarder::Query() {
  bool goes_on = co_await TakeWhole();
  BodyReader fields(message_.body());
  const std::string_view text = fields.Text();
  if (!goes_on || !WellFormed(fields.finished())) co_return;
  goes_on = co_await ReadSql(text, /*is_shared=*/false);
  if (!goes_on || (pump_.relay() == nullptr && AnswerQuery(client_, message_))) co_return;
  const StatementPtr none;
  goes_on = co_await GetReady(nullptr, none, /*runs=*/true);
  if (goes_on) goes_on = co_await FollowParameters();
  if (!goes_on) co_return;
  pump_.relay()->NoteSql(*message_.sql);
  Send({.name = "", .sql = message_.sql});
}

Task<> Forwarder::Parse() {
  bool goes_on = co_await TakeWhole();
  BodyReader fields(message_.body());
  const std::string name = StatementKey(fields.Text());
  const std::string_view text = fields.Text();
  const std::string_view types = fields.rest();
  fields.Bytes(4 * fields.Int16());
  if (!goes_on || !WellFormed(fields.finished())) co_return;
  goes_on = co_await ReadSql(text, /*is_shared=*/true);
  if (!goes_on) co_return;
  const auto statement = std::make_shared<PreparedStatement>();
  statement->sql = message_.sql;
  statement->types = types;
  statement->dialect = DialectOf(client_, text);
  statement->serial = ++client_.port.last_serial;
  statement->identity = std::to_string(statement->serial);
  statement->memory = Reservation(client_.call.memory());
  std::optional<Failure> failure = Reserve(statement->memory, 2 * sizeof(*statement) + types.size(),
                                           v1::FAILURE_CODE_INVALID_REQUEST);
  if (!name.empty() && client_.statements.size() >= kMaxStatements) {
    failure = InvalidRequest(
        fmt::format("The session has {} prepared statements, which is the most.", kMaxStatements),
        "Close those that it no longer needs.");
  }
  if (failure) Refuse(*failure);
  if (failure || (pump_.relay() == nullptr && AnswerParse(client_, name, statement))) co_return;

  // The unnamed one is replaced, whatever is there.
  StatementPtr earlier;
  if (!name.empty()) earlier = co_await StatementNamed(pump_, name);
  if (GoesOn())
    goes_on = co_await GetReady(name.empty() ? nullptr : &name, earlier, /*runs=*/false);
  if (!GoesOn()) co_return;
  Send({.name = name, .statement = statement});
  // On another connection, it must take the same parameters and return the same columns.
  pump_.relay()->Send({.type = 'D', .purpose = For::kAside, .name = name, .statement = statement},
                      Outgoing('D').Byte('S').Text(name).Finish());
}

Task<> Forwarder::Bind() {
  BodyReader fields(message_.body());
  const std::string portal(fields.Text());
  const std::string name = StatementKey(fields.Text());
  if (!WellFormed(fields.ok())) co_return;
  const StatementPtr statement = co_await StatementNamed(pump_, name);
  message_.sql = statement == nullptr ? UnseenSql() : statement->sql;
  if (!GoesOn() || (pump_.relay() == nullptr && AnswerBind(client_, message_, portal))) co_return;
  bool goes_on = co_await GetReady(&name, statement, /*runs=*/true);
  if (goes_on) goes_on = co_await FollowParameters();
  if (!goes_on) co_return;
  pump_.relay()->NoteSql(*message_.sql);
  if (client_.portals.size() < kMaxPortals || client_.portals.contains(portal))
    client_.portals[portal] = message_.sql;
  Send({});
}

Task<> Forwarder::Describe() {
  BodyReader fields(message_.body());
  const bool of_statement = fields.Byte() == 'S';
  const std::string_view given = fields.Text();
  if (!WellFormed(fields.finished())) co_return;
  const std::string name = StatementKey(given);
  StatementPtr statement;
  if (of_statement) statement = co_await StatementNamed(pump_, name);
  message_.sql =
      of_statement ? (statement ? statement->sql : nullptr) : SqlOfPortal(client_, given);
  if (!GoesOn() || (pump_.relay() == nullptr && AnswerDescribe(client_, message_, of_statement)))
    co_return;
  if (message_.sql == nullptr) message_.sql = UnseenSql();
  const bool goes_on = co_await GetReady(of_statement ? &name : nullptr, statement, /*runs=*/false);
  if (goes_on) Send({});
}

Task<> Forwarder::Execute() {
  BodyReader fields(message_.body());
  message_.sql = SqlOfPortal(client_, fields.Text());
  fields.Int32();
  if (!WellFormed(fields.finished()) ||
      (pump_.relay() == nullptr && AnswerExecute(client_, message_)))
    co_return;
  const bool unseen = message_.sql == nullptr;
  if (unseen) message_.sql = UnseenSql();
  const StatementPtr none;
  const bool goes_on = co_await GetReady(nullptr, none, /*runs=*/false);
  if (!goes_on) co_return;
  // Since its Bind, DISCARD ALL may have had the state forget it.
  if (unseen || client_.Suspects(*message_.sql)) pump_.relay()->NoteSql(*message_.sql);
  Send({.sql = message_.sql});
}

Task<> Forwarder::Close() {
  BodyReader fields(message_.body());
  const char kind = fields.Byte();
  const std::string_view given = fields.Text();
  if (!WellFormed(fields.finished())) co_return;
  std::optional<std::string> name;
  if (kind == 'S') name = StatementKey(given);
  if (kind == 'P') client_.portals.erase(std::string(given));
  if (pump_.relay() == nullptr && (kind == 'S' || kind == 'P')) {
    if (name) client_.statements.erase(*name);
    client_.stream.Write(Outgoing('3').Finish());
    co_return;
  }
  const bool connected = co_await Connect();
  if (!connected) co_return;
  // It may close a statement or a cursor that SQL made, and that pins the session.
  if (client_.state.pinned()) client_.state.NoteSent(Suspicion::Of::kRemoving, {}, {});
  Send({.name = name});
}

Task<> Forwarder::CallFunction() {
  message_.sql = UnseenSql();
  const StatementPtr none;
  bool goes_on = co_await GetReady(nullptr, none, /*runs=*/false);
  if (goes_on) goes_on = co_await FollowParameters();
  if (!goes_on) co_return;
  pump_.relay()->NoteSql(*message_.sql);
  Send({.sql = message_.sql});
}

}  // namespace pgkeel
