#include "server/front/postgres/pump.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

namespace pgkeel {
namespace {

// A session lets the loop serve others after this much, with each message counting a little.
constexpr std::size_t kBytesInATurn = std::size_t{256} << 10;
constexpr std::size_t kBytesForAMessage = 512;
// A client that never stops sending still offers its connection to others this often.
constexpr Duration kLeaseTurn = 100ms;

// As PostgreSQL has it. Zero for a type that no client sends.
std::size_t MostBytesOf(char type) {
  if (std::string_view("QPBFd").find(type) != std::string_view::npos)
    return (std::size_t{1} << 30) - 1;
  return std::string_view("CDEHSXcf").find(type) != std::string_view::npos ? 10'001 : 0;
}

}  // namespace

Relay& Pump::Hold(Lease lease) {
  heard_at_ = Clock::now();
  turn_ends_ = heard_at_ + kLeaseTurn;
  return relay_.emplace(client_, std::move(lease));
}

void Pump::Release() {
  relay_.reset();
  rest_to_server_ = cancel_wanted_ = false;
  stop_cause_.reset();
}

void Pump::Fail(Failure failure, bool ends_session) {
  if (!trouble_) trouble_ = std::move(failure);
  ends_session_ |= ends_session;
}

bool Pump::quiet() {
  return !relay_ ||
         (relay_->landed() && !relay_->mid_message() && !relay_->connection().canceller().state());
}

bool Pump::gone() {
  if (terminated_) return true;
  if (client_.stream.ending().empty()) return false;
  const std::string_view input = client_.stream.input();
  return input.size() < kMessageHeadBytes || rest_ > 0 ||
         input.size() < std::min(MessageSize(input), kInspectedBytes);
}

void Pump::NoteTerminate() {
  terminated_ = true;
  gone_at_ = std::min(gone_at_, Clock::now());
}

bool Pump::MayTake(char type) {
  // Only answers that need no connection can pile up past what a Relay passes on.
  if (client_.stream.unsent() > 4 * SocketStream::kFullBytes) return false;
  if (!relay_ || relay_->copying()) return !relay_ || !relay_->connection().stream().full();
  if (relay_->connection().stream().full() || relay_->connection().canceller().state())
    return false;
  if (!relay_->Holds(type)) return true;
  relay_->SendFlush();
  return false;
}

std::optional<ClientMessage> Pump::Next() {
  if (rest_ > 0 || terminated_ || spent_ >= kBytesInATurn) return std::nullopt;
  SocketStream& stream = client_.stream;
  std::string_view input = stream.Peek(kMessageHeadBytes);
  if (input.size() < kMessageHeadBytes) return std::nullopt;
  const std::size_t size = MessageSize(input);
  if (size < kMessageHeadBytes || size > MostBytesOf(input.front())) {
    Fail(ProtocolViolation(fmt::format("A message has the type {} and {} bytes, as none may.",
                                       static_cast<int>(static_cast<unsigned char>(input.front())),
                                       size)),
         /*ends_session=*/true);
    client_.call.wakeup().Notify();
    return std::nullopt;
  }
  const std::size_t taken = std::min(size, kInspectedBytes);
  input = stream.Peek(taken);
  if (input.size() < taken || !MayTake(input.front())) return std::nullopt;
  heard_at_ = Clock::now();
  if (relay_ && relay_->landed()) turn_ends_ = heard_at_ + kLeaseTurn;
  if (relay_) relay_->EndTurn(heard_at_ >= turn_ends_ || client_.call.asked_to_leave());
  spent_ += taken + kBytesForAMessage;
  stream.Consume(taken);
  return ClientMessage{.bytes = std::string(input.substr(0, taken)),
                       .rest = size - taken,
                       .arrival = heard_at_,
                       .memory = Reservation(client_.call.memory())};
}

Task<std::optional<Failure>> Pump::Complete(ClientMessage& message) {
  while (message.rest > 0) {
    const std::string_view input = client_.stream.Peek(1).substr(0, message.rest);
    // It is copied once more to be read, and once to be sent.
    std::optional<Failure> failure =
        Reserve(message.memory, 3 * (message.bytes.size() + input.size()),
                v1::FAILURE_CODE_INVALID_REQUEST);
    if (failure) co_return failure;
    message.bytes += input;
    message.rest -= input.size();
    client_.stream.Consume(input.size());
    spent_ += input.size();
    if (!input.empty()) heard_at_ = Clock::now();
    if (input.empty() && !client_.stream.ending().empty())
      Fail(ProtocolViolation("The client left in the middle of a message."), /*ends_session=*/true);
    if (!trouble_ && (input.empty() || spent_ >= kBytesInATurn)) co_await Wait();
    if (trouble_) co_return trouble_;
  }
  message.arrival = heard_at_;
  co_return std::nullopt;
}

void Pump::PassRest(ClientMessage& message, bool to_server) {
  if (message.rest == 0) return;
  rest_ = std::exchange(message.rest, 0);
  rest_to_server_ = to_server;
  if (to_server) relay()->set_mid_message(true);
  client_.call.wakeup().Notify();
}

// Passes the next part of a long message, or of a COPY's data. False if there is none yet.
bool Pump::MoveRest() {
  SocketStream& stream = client_.stream;
  if (rest_ == 0) {
    if (!relay_ || !relay_->copying()) return false;
    const std::string_view head = stream.Peek(kMessageHeadBytes);
    if (head.size() < kMessageHeadBytes || head.front() != 'd' ||
        MessageSize(head) < kMessageHeadBytes || MessageSize(head) > MostBytesOf('d'))
      return false;
    rest_ = MessageSize(head);
    rest_to_server_ = true;
  }
  if (rest_to_server_) {
    relay()->set_mid_message(true);
    if (relay()->connection().stream().full()) return false;
  }
  const std::string_view input = stream.Peek(1).substr(0, rest_);
  rest_ -= input.size();
  spent_ += input.size();
  if (rest_to_server_) {
    relay()->connection().stream().Write(input);
    relay()->set_mid_message(rest_ > 0);
  }
  stream.Consume(input.size());
  return !input.empty();
}

void Pump::Move() {
  if (relay_) spent_ += relay_->Deliver(kBytesInATurn);
  const std::size_t before = spent_;
  while (spent_ - before < kBytesInATurn && MoveRest()) {
  }
  const TimePoint now = Clock::now();
  if (spent_ > before) heard_at_ = now;
  // Reading on is the only way to learn that the client has gone.
  SocketStream& stream = client_.stream;
  stream.Peek(kInspectedBytes + 1);
  if (!stream.ending().empty()) gone_at_ = std::min(gone_at_, now);
  if (!relay_) return;
  if (const std::optional<Breakage>& breakage = relay_->connection().breakage()) {
    Fail(Transient(v1::FAILURE_CODE_CONNECTION_FAILED,
                   fmt::format("The connection to the database was lost: {}.", breakage->cause),
                   "If this persists, check the database and the network."),
         /*ends_session=*/false);
  } else if (!relay_->settings_error().empty()) {
    Fail(Permanent(v1::FAILURE_CODE_CANCELLED, "The statement was cancelled before it began.",
                   "Send it again if it is still wanted."),
         /*ends_session=*/false);
    if (stop_cause_) trouble_ = stop_cause_;
  }
}

// Counts what the buffers hold against the memory budget.
void Pump::Account() {
  SocketStream& stream = client_.stream;
  if (!relay_ || relay_->landed()) stream.Trim();
  if (std::optional<Failure> failure =
          Reserve(memory_, kClientBytes + stream.buffer_bytes(), v1::FAILURE_CODE_POOL_EXHAUSTED);
      failure && !relay_ && stream.buffer_bytes() > kClientBytes) {
    Fail(*std::move(failure), /*ends_session=*/true);
  }
}

Task<> Pump::Wait() {
  const TimePoint now = Clock::now();
  TimePoint wake = WatchTime(now);
  SocketStream* server = relay_ ? &relay_->connection().stream() : nullptr;
  const auto pressure = [&] {
    return (client_.stream.unsent() / SocketStream::kFullBytes) +
           (server != nullptr && server->full() ? 1 : 0);
  };
  const std::size_t before = pressure();
  if (server != nullptr) server->FlushSoon();
  client_.stream.FlushSoon();
  if (spent_ >= kBytesInATurn) {
    co_await client_.call.loop().Yield();
    spent_ = 0;
  } else if (pressure() == before && !trouble_) {
    Account();
    if (relay_) {
      wake = std::min(wake, now + 1h);
      relay_->lease().KeepUntil(wake);
      relay_->lease().WaitForCaller(client_.stream.full() ||
                                    (relay_->landed() && client_.status != 'I'));
    }
    const bool held_up =
        relay_ && (client_.stream.full() || (relay_->copying() && !server->full()));
    if (!trouble_) co_await client_.call.wakeup().WaitUntil(wake);
    if (held_up) client_.call.activity().work.with_caller += Clock::now() - now;
    spent_ = 0;
  }
  Move();
}

Task<bool> Pump::Land() {
  while (!trouble_ && !quiet()) {
    relay()->SendFlush();
    co_await Wait();
  }
  co_return !trouble_;
}

void Pump::Cancel(bool handling_message) {
  if (relay_ && relay_->works_for_client()) {
    cancel_wanted_ = true;
  } else {
    client_.stream.ExpectInput();
    cancel_queued_ = handling_message || !client_.stream.Peek(1).empty();
  }
  client_.call.wakeup().Notify();
}

bool Pump::WantsToLeaveQueue() {
  SocketStream& stream = client_.stream;
  // One that has said goodbye meant what it sent before that to run.
  const bool said_goodbye = stream.Peek(kInspectedBytes + 1).ends_with(Outgoing('X').Finish());
  return cancel_queued_ || (!stream.ending().empty() && !said_goodbye);
}

}  // namespace pgkeel
