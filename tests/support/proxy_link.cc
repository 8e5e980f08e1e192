#include "tests/support/proxy_link.h"

#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <utility>

namespace pgkeel::test {
namespace {

constexpr std::size_t kMaxQueuedBytes = std::size_t{256} << 10;

// A pipeline may come in several writes, so a client counts as finished after this much silence.
constexpr std::chrono::milliseconds kSettleTime{50};

}  // namespace

ProxyLink::ProxyLink(Descriptor client, int target_port, ProxyPlan& plan)
    : plan_(plan), target_port_(target_port), client_(std::move(client)) {}

void ProxyLink::Reset() {
  client_.Abort();
  server_.Abort();
}

void ProxyLink::Advance(Time now) {
  for (Flow* flow : {&up_, &down_}) {
    if (WantsInput(*flow)) Read(*flow, now);
    Write(*flow, now);
  }
  if (frozen_ || closed()) return;
  if (now >= cut_at_) {
    ++plan_.counters.faults;
    Reset();
  } else if (!up_.reading && up_.parcels.empty() && !down_.reading && down_.parcels.empty()) {
    client_.Close();
    server_.Close();
  }
}

ProxyLink::Time ProxyLink::Watch(Time now, std::vector<pollfd>& sockets) {
  Time wake = frozen_ ? Time::max() : cut_at_;
  for (const Flow* flow : {&up_, &down_}) {
    if (WantsInput(*flow)) sockets.push_back({.fd = Source(*flow).get(), .events = POLLIN});
    if (frozen_ || flow->parcels.empty()) continue;
    if (const Time due = flow->parcels.front().due; due > now || !Sink(*flow)) {
      wake = std::min(wake, due);
    } else {
      sockets.push_back({.fd = Sink(*flow).get(), .events = POLLOUT});
    }
  }
  return wake;
}

bool ProxyLink::WantsInput(const Flow& flow) {
  return flow.reading && Source(flow) && flow.queued_bytes < kMaxQueuedBytes;
}

void ProxyLink::Read(Flow& flow, Time now) {
  std::array<char, 65536> buffer;
  const ssize_t size = recv(Source(flow).get(), buffer.data(), buffer.size(), 0);
  if (size < 0 && (errno == EAGAIN || errno == EINTR)) return;
  if (size <= 0) {
    flow.reading = false;
    Queue(flow, flow.splitter.TakeRest(), Then::kShutDown, now);
    return;
  }
  if (&flow == &up_ && std::exchange(server_spoke_last_, false)) ++plan_.counters.round_trips;

  flow.splitter.Feed({buffer.data(), static_cast<std::size_t>(size)});
  while (const std::optional<WirePiece> piece = flow.splitter.Next()) {
    if (piece->first) BeginMessage(flow, *piece, now);
    if (&flow == &down_ && losing_replies_) continue;
    Queue(flow, piece->bytes,
          piece->last ? std::exchange(flow.after_message, Then::kContinue) : Then::kContinue, now);
  }
}

std::string ProxyLink::Annotated(const Flow& flow, const WirePiece& piece) {
  std::string payload(piece.payload);
  if (&flow != &up_ || (piece.type != 'P' && piece.type != 'B')) return payload;
  // A Parse starts with the statement's name and its SQL; a Bind, with a portal and that name.
  const std::string first = payload.substr(0, payload.find('\0'));
  const std::string rest = payload.substr(std::min(first.size() + 1, payload.size()));
  const std::string second = rest.substr(0, rest.find('\0'));
  if (piece.type == 'B') return payload + statements_[second];
  statements_[first] = second.substr(0, 100);
  return payload;
}

void ProxyLink::BeginMessage(Flow& flow, const WirePiece& piece, Time now) {
  if (const auto fault = plan_.Observe(flow.direction, piece.type, Annotated(flow, piece))) {
    switch (*fault) {
      case Fault::kCutBefore:
        Queue(flow, "", Then::kCut, now);
        break;
      case Fault::kCutAfter:
        flow.after_message = Then::kCut;
        break;
      case Fault::kFreezeBefore:
        Queue(flow, "", Then::kFreeze, now);
        break;
      case Fault::kFreezeAfter:
        flow.after_message = Then::kFreeze;
        break;
      case Fault::kLoseReply:
        losing_replies_ = true;
        break;
    }
  }
  TrackExchange(flow, piece.type, now);
}

void ProxyLink::TrackExchange(const Flow& flow, char type, Time now) {
  if (&flow == &down_) {
    if (type == 'Z' && --unanswered_ <= 0 && losing_replies_) cut_at_ = now + kSettleTime;
    return;
  }
  cut_at_ = Time::max();
  if (type == kStartupMessage || type == 'S' || type == 'Q' || type == 'F') ++unanswered_;
  if (type == kEncryptionRequest) down_.splitter.ExpectBareByte();
  if (type == kCancelRequest) {
    cancel_ = true;
    frozen_ = frozen_ || plan_.freeze_cancels;
    ++plan_.counters.cancel_requests;
  }
}

void ProxyLink::Queue(Flow& flow, std::string_view bytes, Then then, Time now) {
  Time due = now + plan_.delay[flow.direction];
  if (cancel_ && &flow == &up_) due += plan_.cancel_delay;
  // What arrived in one read leaves in one write.
  if (flow.parcels.empty() || flow.parcels.back().due != due ||
      flow.parcels.back().then != Then::kContinue) {
    flow.parcels.push_back({.due = due});
  }
  flow.parcels.back().bytes += bytes;
  flow.parcels.back().then = then;
  flow.queued_bytes += bytes.size();
}

void ProxyLink::Write(Flow& flow, Time now) {
  while (!frozen_ && !closed() && !flow.parcels.empty() && flow.parcels.front().due <= now) {
    if (!server_) server_ = ConnectTo(target_port_);
    if (!server_) {
      Reset();
      return;
    }
    if (!Send(flow, flow.parcels.front().bytes)) return;
    const Then then = flow.parcels.front().then;
    flow.parcels.pop_front();
    if (then == Then::kShutDown) {
      shutdown(Sink(flow).get(), SHUT_WR);
    } else if (then == Then::kFreeze) {
      ++plan_.counters.faults;
      frozen_ = true;
    } else if (then == Then::kCut) {
      ++plan_.counters.faults;
      Sink(flow).Close();  // RST could overtake what was just written
      Reset();
    }
  }
}

// Whether all of `bytes` went.
bool ProxyLink::Send(Flow& flow, std::string& bytes) {
  if (bytes.empty()) return true;
  const ssize_t sent = send(Sink(flow).get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
  if (sent < 0) {
    if (errno == EAGAIN || errno == EINTR) return false;
    // The reader has gone. The other flow delivers what it had sent, and then the link closes.
    flow.reading = false;
    flow.parcels.clear();
    flow.queued_bytes = 0;
    return false;
  }
  if (&flow == &down_) server_spoke_last_ = true;
  bytes.erase(0, sent);
  flow.queued_bytes -= sent;
  return bytes.empty();
}

}  // namespace pgkeel::test
