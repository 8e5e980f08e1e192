#include "server/postgres/pipeline.h"

#include <libpq-fe.h>
#include <openssl/ssl.h>
#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <utility>

#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "server/postgres/libpq/newer_libpq.h"
#include "server/postgres/libpq/read_meter.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

// PostgreSQL writes this much at a time, so after a read as long more is likely to be waiting.
constexpr std::size_t kFullReadBytes = 8192;
// On a dropped connection libpq gives one result and its end, and then parses all that is left.
constexpr int kResultsBeforeIdle = 4;

// Of the parameters or the columns, as `count` and `type` say.
TypeOids TypesOf(const PGresult* description, decltype(&PQnparams) count,
                 decltype(&PQparamtype) type) {
  TypeOids types;
  for (int i = 0; i < count(description); ++i) types.push_back(type(description, i));
  return types;
}

// libpq's PGRES_TUPLES_CHUNK, from version 17 on.
constexpr int kChunkOfRows = 12;

void AskForRows(PGconn* connection, int at_once) {
  static auto* const set_chunked_mode = InLibpq<int(PGconn*, int)>("PQsetChunkedRowsMode");
  if (at_once > 1 && set_chunked_mode != nullptr) {
    set_chunked_mode(connection, at_once);
  } else {
    PQsetSingleRowMode(connection);
  }
}

// OpenSSL may hold the rest of a record that libpq had no room for. The socket then looks idle.
bool HasDecryptedBytes(PGconn* connection) {
  const auto* ssl = static_cast<SSL*>(PQsslStruct(connection, "OpenSSL"));
  return ssl != nullptr && SSL_pending(ssl) > 0;
}

}  // namespace

std::string OneLine(std::string_view libpq_message) {
  const std::string text(libpq_message);
  std::vector<absl::string_view> lines;
  for (const absl::string_view line : absl::StrSplit(text, '\n', absl::SkipWhitespace())) {
    // Indented lines are libpq's guesses ("Is the server running ...").
    if (line.front() != '\t') lines.push_back(absl::StripAsciiWhitespace(line));
  }
  lines.erase(std::unique(lines.begin(), lines.end()), lines.end());
  return ClipUtf8(absl::StrJoin(lines, "; "), 400);
}

std::unique_ptr<Pipeline> Pipeline::Create(Loop& loop, std::unique_ptr<Handle> handle,
                                           StatementCache cache, std::size_t max_message_bytes) {
  std::unique_ptr<Pipeline> pipeline(
      new Pipeline(loop, std::move(handle), std::move(cache), max_message_bytes));
  PGconn* connection = pipeline->raw();
  pipeline->watch_ =
      SocketWatch::Create(loop, PQsocket(connection),
                          [self = pipeline.get()](SocketWatch::Event e) { self->OnSocket(e); });
  if (pipeline->watch_ == nullptr || PQsetnonblocking(connection, 1) != 0 ||
      PQenterPipelineMode(connection) != 1) {
    return nullptr;
  }
  PQsetNoticeReceiver(
      connection,
      [](void* self, const PGresult* notice) { static_cast<Pipeline*>(self)->OnNotice(notice); },
      pipeline.get());
  pipeline->watch_->Await(SocketWatch::Event::kReadable);
  return pipeline;
}

Pipeline::Pipeline(Loop& loop, std::unique_ptr<Handle> handle, StatementCache cache,
                   std::size_t max_message_bytes)
    : handle_(std::move(handle)),
      cache_(std::move(cache)),
      max_message_bytes_(max_message_bytes),
      canceller_(loop, raw(), [this] { Notify(); }) {}

Pipeline::~Pipeline() {
  listener_ = nullptr;
  if (flying()) Break(Breakage::Kind::kAbandoned, "closed");
  handle_.reset();  // while the notice receiver's members still exist
}

void Pipeline::Send(Command command, const char* sql, const Parameters& parameters) {
  if (breakage_) return;
  CountSent(std::strlen(sql) + parameters.bytes());
  Queued(PQsendQueryParams(raw(), sql, parameters.count(), parameters.types(), parameters.values(),
                           parameters.lengths(), parameters.formats(), 0),
         {.command = command});
}

std::optional<StatementCache::Entry> Pipeline::SendCached(Command command, const char* sql,
                                                          const Parameters& parameters,
                                                          CacheRequest request) {
  if (breakage_) return std::nullopt;
  const bool infers_types = !request.own && !request.types_named && parameters.count() > 0;
  const auto entry = cache_.Find(std::move(request), parameters, Clock::now());
  if (!entry) {
    Send(command, sql, parameters);
    return entry;
  }
  const std::string name = cache_.NameOf(entry->number);
  if (entry->is_new) {
    Queued(PQsendPrepare(raw(), name.c_str(), sql, parameters.count(), parameters.types()),
           {.command = command, .prepares = entry->number});
    if (infers_types && parameters.count() <= kMaxDescribedParameters && !breakage_) {
      Queued(PQsendDescribePrepared(raw(), name.c_str()),
             {.command = command, .prepares = entry->number, .describes = true});
    }
  }
  SendPrepared(command, name.c_str(), parameters);
  return entry;
}

void Pipeline::SendOwn(Command command, const char* sql, const Parameters& parameters) {
  if (const char* name = cache_.OwnName(sql)) {
    SendPrepared(command, name, parameters);
  } else {
    SendCached(command, sql, parameters, {.key = sql, .own = true});
  }
}

void Pipeline::SendPrepared(Command command, const char* name, const Parameters& parameters) {
  if (breakage_) return;
  CountSent(parameters.bytes());
  Queued(PQsendQueryPrepared(raw(), name, parameters.count(), parameters.values(),
                             parameters.lengths(), parameters.formats(), 0),
         {.command = command});
}

void Pipeline::SendDescribe(Command command, const char* sql, const TypeOids& types,
                            const std::optional<CacheRequest>& request) {
  if (breakage_) return;
  const std::uint64_t number = request ? cache_.Add(*request, Clock::now()).value_or(0) : 0;
  const std::string name = number == 0 ? "" : cache_.NameOf(number);
  SendPrepare(command, name, sql, types);
  if (breakage_) return;
  Queued(PQsendDescribePrepared(raw(), name.c_str()),
         {.command = command, .prepares = number, .describes = true});
}

void Pipeline::SendDescribeAgain(Command command, const char* name) {
  if (!breakage_)
    Queued(PQsendDescribePrepared(raw(), name), {.command = command, .describes = true});
}

void Pipeline::SendPrepare(Command command, const std::string& name, const char* sql,
                           const TypeOids& types) {
  if (breakage_) return;
  CountSent(std::strlen(sql));
  Queued(PQsendPrepare(raw(), name.c_str(), sql, static_cast<int>(types.size()), types.data()),
         {.command = command, .prepares = 0});
}

void Pipeline::SendFlush() {
  if (!breakage_ && PQsendFlushRequest(raw()) != 1) {
    BreakOverLibpq();
  }
}

void Pipeline::Launch() {
  if (breakage_) return;
  Queued(mode_ == Mode::kPipelined ? PQpipelineSync(raw()) : 1,
         {.command = {.purpose = Purpose::kSync}});
  flight_bytes_ = 0;
  Flush();
}

void Pipeline::Queued(int accepted, Pending pending) {
  if (accepted == 1) {
    pending_.push_back(pending);
  } else {
    BreakOverLibpq();
  }
}

std::optional<Reply> Pipeline::Poll() {
  while (flying() && !breakage_) {
    if (mode_ == Mode::kCopyIn || mode_ == Mode::kCopyOut) {
      if (auto reply = PollCopy()) return reply;
      if (mode_ != Mode::kCopyCommand && !Transfer()) break;
      continue;
    }
    if (mode_ == Mode::kPipelined && !std::exchange(command_begun_, true)) {
      const Purpose purpose = pending_.front().command.purpose;
      const bool has_rows = purpose == Purpose::kStatement || purpose == Purpose::kLookUp;
      if (has_rows && !pending_.front().prepares)
        AskForRows(raw(), pending_.front().command.rows_at_once);
    }
    if (PQisBusy(raw()) == 0) {
      if (auto reply = Interpret(Reply::Result(PQgetResult(raw())))) return reply;
    } else {
      PassNotifications();
      if (!Transfer()) break;
    }
  }
  return std::nullopt;
}

Reply Pipeline::Land(Reply::Result result) {
  pending_.pop_front();
  command_begun_ = flight_failed_ = silence_explained_ = false;
  if (std::exchange(mode_, Mode::kPipelined) != Mode::kPipelined && PQenterPipelineMode(raw()) != 1)
    BreakOverLibpq();
  cache_.FlightEnded();
  PassNotifications();
  watch_->Await(SocketWatch::Event::kReadable);
  return {Reply::Kind::kLanded, {.purpose = Purpose::kSync}, std::move(result)};
}

std::optional<Reply> Pipeline::Interpret(Reply::Result result) {
  message_bytes_ = 0;
  const Pending pending = pending_.front();
  if (mode_ != Mode::kPipelined && result == nullptr && pending.command.purpose == Purpose::kSync)
    return Land(nullptr);
  const ExecStatusType status = PQresultStatus(result.get());
  if (mode_ != Mode::kPipelined && (status == PGRES_COPY_IN || status == PGRES_COPY_OUT)) {
    mode_ = status == PGRES_COPY_IN ? Mode::kCopyIn : Mode::kCopyOut;
    if (mode_ == Mode::kCopyOut) return std::nullopt;
    return Reply(Reply::Kind::kCopyReady, pending.command, std::move(result));
  }
  if (status == PGRES_SINGLE_TUPLE)
    return Reply(Reply::Kind::kRow, pending.command, std::move(result));
  if (static_cast<int>(status) == kChunkOfRows) {
    // libpq puts the command's tag on a last chunk that is not full, and none on the result after.
    if (*PQcmdStatus(result.get()) != '\0')
      tagged_ending_.reset(PQcopyResult(result.get(), PG_COPYRES_ATTRS));
    return Reply(Reply::Kind::kRow, pending.command, std::move(result));
  }
  if (Reply::Result tagged = std::move(tagged_ending_); tagged && status == PGRES_TUPLES_OK)
    result = std::move(tagged);
  switch (status) {
    case PGRES_COMMAND_OK:
    case PGRES_TUPLES_OK:
    case PGRES_EMPTY_QUERY:
      EndCommand();
      if (const std::uint64_t number = pending.prepares.value_or(0); number != 0) {
        cache_.Prepared(number);
        if (pending.describes) {
          cache_.Described(number, TypesOf(result.get(), PQnparams, PQparamtype),
                           TypesOf(result.get(), PQnfields, PQftype));
        }
      } else if (pending.describes) {
        TakeNotices();  // they come again when the statement is parsed to be run
      }
      if (pending.prepares &&
          (!pending.describes || pending.command.purpose == Purpose::kStatement)) {
        return std::nullopt;  // it only made way for the command that was asked for
      }
      return Reply(Reply::Kind::kDone, pending.command, std::move(result));
    case PGRES_PIPELINE_ABORTED:
      EndCommand();
      return std::nullopt;
    case PGRES_PIPELINE_SYNC:
      return Land(std::move(result));
    case PGRES_FATAL_ERROR:
      return InterpretError(std::move(result));
    default:
      Break(Breakage::Kind::kAbandoned, "the statement began a COPY with the client");
      return std::nullopt;
  }
}

std::optional<Reply> Pipeline::InterpretError(Reply::Result result) {
  if (PQresultErrorField(result.get(), PG_DIAG_SQLSTATE) == nullptr) {  // libpq's, not the server's
    BreakOverLibpq();
    return std::nullopt;
  }
  const ServerError error(result.get());
  const Command command = pending_.front().command;
  const bool first = !std::exchange(flight_failed_, true);
  if (error.EndsSession()) {
    BreakOver(error);
  } else if (command.purpose == Purpose::kSync) {
    // An implicit transaction failed to commit. The Sync's own answer is still to come.
    PQclear(PQgetResult(raw()));
  } else {
    EndCommand();
  }
  if (!first) return std::nullopt;
  return Reply(Reply::Kind::kError, command, std::move(result));
}

void Pipeline::EndCommand() {
  // libpq ends each command's results with a null, which it has ready without reading.
  if (PQisBusy(raw()) == 0) PQclear(PQgetResult(raw()));
  pending_.pop_front();
  command_begun_ = false;
}

void Pipeline::PassNotifications() {
  while (PGnotify* notification = PQnotifies(raw())) {
    message_bytes_ = 0;
    if (receiver_) receiver_(notification->relname, notification->extra);
    PQfreemem(notification);
  }
}

void Pipeline::CountSent(std::size_t bytes) {
  flight_bytes_ += bytes;
  largest_flight_ = std::max(largest_flight_, flight_bytes_);
}

bool Pipeline::HasRoomForMessage() {
  largest_message_ = std::max(largest_message_, message_bytes_);
  if (message_bytes_ < kBytesPerRead) return true;
  if (intake_ != nullptr && message_bytes_ <= intake_->bytes()) return true;
  // Giving up leaves the call's outcome unknown, so a row that may yet fit in a response is read.
  if (message_bytes_ <= max_message_bytes_ / 3) {
    if (intake_ != nullptr) intake_->Force(message_bytes_);
    return true;
  }
  return message_bytes_ <= max_message_bytes_ && intake_ != nullptr &&
         intake_->Resize(message_bytes_);
}

// True when libpq may have something new to parse.
bool Pipeline::Transfer() {
  if (input_ == Input::kEnded) {
    BreakOverLibpq();
    return false;
  }
  if (!HasRoomForMessage()) {
    Break(Breakage::Kind::kOversized, "a row was too large to hold");
    return false;
  }
  if (input_ == Input::kReadable || HasDecryptedBytes(raw())) {
    Read();
    return true;
  }
  if (output_ == Output::kWritable) {
    Flush();
    return true;
  }
  watch_->Await(SocketWatch::Event::kReadable);
  if (output_ == Output::kBlocked) watch_->Await(SocketWatch::Event::kWritable);
  return false;
}

void Pipeline::Read() {
  ReadMeter meter(kBytesPerRead);
  Equip(meter);
  const bool ended = PQconsumeInput(raw()) == 0;
  message_bytes_ += meter.bytes();
  turn_bytes_ += meter.bytes();
  const bool more = meter.bytes() >= kFullReadBytes && turn_bytes_ < kBytesPerRead;
  if (!more) turn_bytes_ = 0;
  input_ = more ? Input::kReadable : Input::kAwaited;
  if (ended) input_ = Input::kEnded;
}

// libpq reads while it cannot write, so that neither side can block the other.
void Pipeline::Flush() {
  ReadMeter meter(kBytesPerRead);
  Equip(meter);
  output_ = PQflush(raw()) == 1 ? Output::kBlocked : Output::kSent;
  message_bytes_ += meter.bytes();
}

void Pipeline::Probe() {
  if (breakage_ || flying()) return;
  char byte = 0;
  if (recv(watch_->socket(), &byte, 1, MSG_PEEK | MSG_DONTWAIT) >= 0 || errno != EAGAIN) {
    Read();
    while (input_ != Input::kEnded && HasDecryptedBytes(raw())) Read();
    PQisBusy(raw());  // parses, and hands a farewell message to OnNotice
    PassNotifications();
    if (input_ == Input::kEnded) BreakOverLibpq();
  }
  if (breakage_) return;
  input_ = Input::kAwaited;
  watch_->Await(SocketWatch::Event::kReadable);
}

void Pipeline::OnSocket(SocketWatch::Event event) {
  if (event == SocketWatch::Event::kWritable) {
    if (output_ == Output::kBlocked) output_ = Output::kWritable;
  } else if (input_ == Input::kAwaited) {
    input_ = Input::kReadable;
  }
  if (flying()) {
    Notify();
  } else {
    Probe();
  }
}

void Pipeline::OnNotice(const pg_result* notice) {
  message_bytes_ = 0;
  const ServerError seen(notice);
  if (seen.sqlstate().empty()) return;  // libpq's own
  if (seen.diagnostic().severity() == "FATAL") BreakOver(seen);
  replication_cut_ |= seen.IsReplicationCut();
  silence_explained_ |= seen.IsReplicationCut() && seen.sqlstate() == "57P01";  // its last words
  if (std::ssize(notices_) >= kMaxNotices || notice_bytes_ > kMaxNoticeBytes) return;
  v1::Diagnostic diagnostic = ReadNotice(notice);
  notice_bytes_ += diagnostic.ByteSizeLong();
  if (notice_bytes_ <= kMaxNoticeBytes) notices_.push_back(std::move(diagnostic));
}

std::vector<v1::Diagnostic> Pipeline::TakeNotices() {
  notice_bytes_ = 0;
  return std::exchange(notices_, {});
}

TimePoint Pipeline::Cancel(TimePoint now) {
  canceller_.Want(now);
  if (mode_ == Mode::kCopyIn && !breakage_) {
    EndCopy(/*keep=*/false);  // PostgreSQL ignores a cancel while it waits for data
    Notify();
  }
  return breakage_ || !flying() || flight_failed_ ? kNever : canceller_.Send(now);
}

void Pipeline::BreakOver(const ServerError& error) {
  using enum Breakage::Kind;
  const Breakage::Kind kind = error.MeansServerIsAway() ? kLost : kEnded;
  Break(error.IsSessionTimeout() ? kTimedOut : kind, error.diagnostic().message());
}

void Pipeline::BreakOverLibpq() {
  using enum Breakage::Kind;
  std::string cause = OneLine(PQerrorMessage(raw()));
  // A failed write can hide the server's last words, which libpq has read and not yet parsed.
  for (int i = 0; i < kResultsBeforeIdle && PQstatus(raw()) == CONNECTION_BAD; ++i) {
    const Reply::Result result(PQgetResult(raw()));
    if (const ServerError said(result.get()); said.EndsSession()) BreakOver(said);
  }
  // libpq also gives up on a live server, as over a message that it finds too long.
  pollfd socket{.fd = watch_->socket(), .events = POLLRDHUP};
  const bool closed = poll(&socket, 1, 0) != 0;
  const Breakage::Kind kind = silence_explained_ ? kEnded : kLost;
  Break(closed ? kind : kAbandoned, std::move(cause));
}

void Pipeline::Break(Breakage::Kind kind, std::string cause) {
  if (breakage_) return;
  breakage_ = {.kind = kind, .cause = cause.empty() ? "the connection closed" : std::move(cause)};
  if (flying()) {
    // Closing then sends a reset, which a busy backend notices even with our data still queued.
    const linger at_once{.l_onoff = 1, .l_linger = 0};
    setsockopt(watch_->socket(), SOL_SOCKET, SO_LINGER, &at_once, sizeof(at_once));
  }
  shutdown(watch_->socket(), SHUT_RDWR);
  Notify();
}

void Pipeline::Notify() {
  if (listener_ != nullptr) listener_->Notify();
}

}  // namespace pgkeel
