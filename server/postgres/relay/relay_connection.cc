#include "server/postgres/relay/relay_connection.h"

#include <libpq-fe.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <utility>

#include "text/utf8.h"

namespace pgkeel {
namespace {

// libpq has read these at login, and cannot list them.
constexpr std::array kReportedSettings = {"application_name",
                                          "client_encoding",
                                          "DateStyle",
                                          "default_transaction_read_only",
                                          "in_hot_standby",
                                          "integer_datetimes",
                                          "IntervalStyle",
                                          "is_superuser",
                                          "scram_iterations",
                                          "search_path",
                                          "server_encoding",
                                          "server_version",
                                          "session_authorization",
                                          "standard_conforming_strings",
                                          "TimeZone"};

constexpr std::size_t kMaxCauseBytes = 500;
constexpr std::size_t kMostKeptBufferBytes = std::size_t{1} << 20;

}  // namespace

std::vector<std::string> CellsOf(std::string_view body) {
  BodyReader row(body);
  std::vector<std::string> cells(row.Int16());
  for (std::string& cell : cells) cell = row.Value();
  return cells;
}

std::string MessagesToRun(const OwnQuery& query, std::string_view statement,
                          std::string_view portal) {
  Outgoing bind('B');
  bind.Text(portal).Text(statement).Int16(0).Int16(query.parameters.size());
  for (const std::optional<std::string>& value : query.parameters) bind.Value(value);
  return bind.Int16(0).Finish() + Outgoing('E').Text(portal).Int32(0).Finish();
}

std::string MessagesOf(const OwnQuery& query, std::string_view name) {
  return Outgoing('P').Text(name).Text(query.sql).Int16(0).Finish() +
         MessagesToRun(query, name, name);
}

std::unique_ptr<RelayConnection> RelayConnection::Create(Loop& loop, std::uint64_t id,
                                                         std::unique_ptr<Handle> handle,
                                                         SessionFacts facts) {
  std::unique_ptr<SocketStream> stream = SocketStream::Create(loop, PQsocket(handle->raw()));
  if (stream == nullptr) return nullptr;
  return std::unique_ptr<RelayConnection>(
      new RelayConnection(loop, id, std::move(handle), std::move(facts), std::move(stream)));
}

RelayConnection::RelayConnection(Loop& loop, std::uint64_t id, std::unique_ptr<Handle> handle,
                                 SessionFacts facts, std::unique_ptr<SocketStream> stream)
    : id_(id),
      handle_(std::move(handle)),
      facts_(std::move(facts)),
      stream_(std::move(stream)),
      canceller_(loop, raw(), [this] { OnReady(); }) {
  if (PQsslInUse(raw()) != 0) stream_->UseTls(static_cast<ssl_st*>(PQsslStruct(raw(), "OpenSSL")));
  for (const char* name : kReportedSettings) {
    if (const char* value = PQparameterStatus(raw(), name)) reported_.emplace_back(name, value);
  }
  read_only_by_default_ = Reported("default_transaction_read_only") == "on";
  stream_->OnReady([this] { OnReady(); });
  Probe();
}

// libpq says goodbye with five bytes, which must not become the end of a client's message.
RelayConnection::~RelayConnection() {
  listener_ = nullptr;
  if (!clean()) Break(Breakage::Kind::kAbandoned, "closed");
}

std::string_view RelayConnection::Reported(std::string_view name) const {
  const auto found = std::ranges::find(reported_, name, &Settings::value_type::first);
  return found == reported_.end() ? std::string_view() : found->second;
}

bool RelayConnection::ServerIsReadOnly() const {
  return read_only_by_default_ || Reported("in_hot_standby") == "on";
}

bool RelayConnection::HasSynchronousStandby() const {
  return facts_.names_standbys && Reported("in_hot_standby") != "on";
}

bool RelayConnection::clean() const {
  return !dirty_ && !reset_queued_ && !tainted_ && !breakage_ && owed_ == 0 && !in_transaction() &&
         !canceller_.state();
}

void RelayConnection::BeginUse() {
  in_use_ = dirty_ = true;
  unreset_for_.clear();
}

void RelayConnection::EndUse(std::optional<int> owed) {
  in_use_ = false;
  owed_ = owed;
  if (buffer_bytes() > kMostKeptBufferBytes) stream_->Trim();
}

void RelayConnection::PutOffReset(std::string context) {
  dirty_ = false;
  unreset_for_ = std::move(context);
}

void RelayConnection::OnReady() {
  // What comes while it is idle is for nobody, unless it is the end of the session.
  if (!in_use_ && owed_ == 0 && !reset_queued_) {
    while (Poll()) {
    }
    if (!breakage_) return;
  }
  if (listener_ != nullptr) listener_->Notify();
}

void RelayConnection::Probe() {
  stream_->ExpectInput();
  OnReady();
}

std::optional<Piece> RelayConnection::Poll() {
  while (!breakage_) {
    const std::optional<Piece> piece = NextPiece();
    if (!piece && !stream_->ending().empty()) Break(Breakage::Kind::kLost, stream_->ending());
    if (!piece || !piece->first || !Absorb(*piece)) return piece;
  }
  return std::nullopt;
}

std::optional<Piece> RelayConnection::NextPiece() {
  const bool first = piece_rest_ == 0;
  std::string_view input = stream_->Peek(first ? kMessageHeadBytes : 1);
  if (input.size() < (first ? kMessageHeadBytes : 1)) return std::nullopt;
  if (first) {
    const std::size_t size = MessageSize(input);
    if (size < kMessageHeadBytes) {
      Break(Breakage::Kind::kAbandoned, "the server sent a malformed message");
      return std::nullopt;
    }
    input = stream_->Peek(std::min(size, kInspectedBytes));
    if (input.size() < std::min(size, kInspectedBytes)) return std::nullopt;
    piece_type_ = input.front();
    piece_rest_ = size;
  }
  input = input.substr(0, piece_rest_);
  stream_->Consume(input.size());
  piece_rest_ -= input.size();
  return Piece{.type = piece_type_, .bytes = input, .first = first, .last = piece_rest_ == 0};
}

// Takes in what a message says of the connection. True if there is nothing more to it.
bool RelayConnection::Absorb(const Piece& piece) {
  if (piece.type == 'Z') {
    status_ = BodyReader(piece.body()).Byte();
    answered_ = true;
  } else if (piece.type == 'S') {
    if (!piece.last) Break(Breakage::Kind::kOversized, "a reported setting was too long to hold");
    BodyReader setting(piece.body());
    const std::string_view name = setting.Text();
    std::erase_if(reported_, [&](const auto& known) { return known.first == name; });
    reported_.emplace_back(name, setting.Text());
    return true;
  } else if (piece.type == 'E') {
    using enum Breakage::Kind;
    const std::string_view severity = ErrorField(piece.body(), 'V');
    if (severity != "FATAL" && severity != "PANIC") return false;
    const std::string_view sqlstate = ErrorField(piece.body(), 'C');
    const bool timed_out = sqlstate == "25P03" || sqlstate == "25P04" || sqlstate == "57P05";
    if (piece.last) last_words_ = piece.bytes;
    Break(timed_out ? kTimedOut : (severity == "PANIC" ? kLost : kEnded),
          ClipUtf8(ErrorField(piece.body(), 'M'), kMaxCauseBytes));
    return true;
  }
  return false;
}

void RelayConnection::Break(Breakage::Kind kind, std::string cause) {
  if (breakage_) return;
  breakage_ = {.kind = kind, .cause = std::move(cause)};
  // Closing then sends a reset, which a busy backend notices even with our data still queued.
  const linger at_once{.l_onoff = 1, .l_linger = 0};
  if (flying_) setsockopt(stream_->socket(), SOL_SOCKET, SO_LINGER, &at_once, sizeof(at_once));
  shutdown(stream_->socket(), SHUT_RDWR);
  if (listener_ != nullptr) listener_->Notify();
}

}  // namespace pgkeel
