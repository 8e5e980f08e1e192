#include "server/front/postgres/port_session.h"

#include <algorithm>
#include <utility>

#include "server/front/postgres/forwarder.h"
#include "server/front/postgres/settings_keeper.h"

namespace pgkeel {
namespace {

// The client's own outrank its caller's.
SessionState StateOf(const CallerTerms& terms, Settings start) {
  for (const auto& [name, value] : terms.settings) {
    if (std::ranges::count(start, name, &Settings::value_type::first) == 0)
      start.emplace_back(name, value);
  }
  return SessionState(terms.pinning.value_or(Pinning::kWhenNeeded), std::move(start));
}

// What the client is waiting for, when a lease is given up.
struct Awaited {
  int flights = 0;
  bool ends_in_ready = false;
  bool replaces_unnamed = false;
  bool refusal = false;  // an error that has been noted as its failure, and not yet sent
};

Awaited AwaitedOf(const Relay& relay) {
  Awaited awaited{.flights = relay.withholds_ready() ? 1 : 0};
  for (const Request& request : relay.requests()) {
    awaited.refusal |= request.purpose == For::kRefusal;
    if (request.purpose != For::kClient) continue;
    awaited.flights += request.ends_flight() ? 1 : 0;
    awaited.replaces_unnamed |= request.name == "";
  }
  awaited.ends_in_ready = awaited.flights > 0 && !relay.flight_open();
  awaited.flights += relay.flight_open() ? 1 : 0;
  return awaited;
}

}  // namespace

PortSession::PortSession(PortContext& port, Call& call, SocketStream& stream,
                         const Settings& startup, Reservation memory)
    : client_(port, call, stream, StateOf(*call.origin().terms, startup)),
      pump_(client_, std::move(memory)) {
  stream.OnReady([&call] { call.wakeup().Notify(); });
}

PortSession::~PortSession() {
  PublishPinned(false);
  client_.stream.OnReady(nullptr);
}

Task<bool> PortSession::Start(CancelKey key) {
  std::optional<Failure> failure = co_await Borrow(pump_, nullptr);
  std::string error;
  if (!failure) error = co_await TryStartupOptions(pump_);
  if (!failure) failure = pump_.trouble();
  if (failure) {
    client_.stream.Write(ErrorMessage(*failure, Moment::kLogin));
  } else if (!error.empty()) {
    client_.stream.Write(AsFatal(error));
  } else {
    client_.told = pump_.relay()->connection().reported();
    for (const auto& [name, value] : client_.told)
      client_.stream.Write(Outgoing('S').Text(name).Text(value).Finish());
    client_.stream.Write(Outgoing('K').Int32(key.process).Int32(key.secret).Finish());
    client_.SendReady({});
  }
  Release();
  co_return !failure && error.empty();
}

Task<> PortSession::Run() {
  while (!over_) {
    const bool quiet = pump_.quiet();
    const Relay* relay = pump_.relay();
    if (pump_.trouble()) {
      GiveUp(nullptr);
    } else if (quiet && relay != nullptr && std::exchange(untidy_, false)) {
      co_await Tidy();
    } else if (quiet && pump_.gone()) {
      over_ = true;
    } else if (quiet && client_.call.asked_to_leave() && !client_.skipping &&
               (relay == nullptr || (client_.status == 'I' && !relay->flight_open()))) {
      End(ShuttingDown());
    } else if (std::optional<ClientMessage> message = pump_.Next()) {
      co_await Handle(*std::move(message));
    } else if (!pump_.gone() || !quiet) {
      co_await pump_.Wait();
    }
  }
  client_.EndWork();
  Release();
}

Task<> PortSession::Handle(ClientMessage message) {
  handling_ = true;
  Forwarder forwarder(pump_, message);
  const bool dealt_with = co_await forwarder.Run();
  handling_ = false;
  untidy_ = true;
  if (!dealt_with) GiveUp(&message);
}

// Follows up what has been answered, and gives the connection back unless it is still needed.
Task<> PortSession::Tidy() {
  const std::string error = co_await FollowUp(pump_);
  if (pump_.trouble()) co_return;
  if (!error.empty()) {
    EndWith(error);
    co_return;
  }
  Relay& relay = *pump_.relay();
  const SessionState& state = client_.state;
  if (relay.flight_open()) co_return;
  if (client_.status == 'I') client_.portals.clear();
  if (state.holds_connection()) {
    PublishPinned(state.pinned());
    relay.lease().Keep({.names = state.PinNames(), .avoidable = state.MightDoWithoutPin()});
    co_return;
  }
  if (relay.all_innocent() && client_.terms().stateless_functions) {
    relay.connection().PutOffReset(client_.context->key);
  } else if (relay.all_innocent() && relay.continues_run()) {
    relay.connection().ResetFor(client_.context);
  }
  Release();
}

void PortSession::Release() {
  // The client's answer leaves before the next client's flight does.
  client_.stream.FlushSoon();
  const Relay* relay = pump_.relay();
  const bool keeps_context =
      client_.context != nullptr && relay != nullptr && relay->all_innocent();
  pump_.Release();
  client_.call.activity().listing.reset();
  client_.state.LeaveConnection();
  if (!keeps_context) client_.NoteContext();
  client_.portals.clear();
  client_.resets.clear();
  client_.fresh_resets.clear();
  client_.relies_on_lease = client_.limits_touched = client_.statements_in_doubt = false;
  PublishPinned(false);
}

void PortSession::GiveUp(const ClientMessage* unsent) {
  Failure failure = pump_.trouble().value_or(Failure());
  const Relay* relay = pump_.relay();
  if (relay == nullptr) {
    End(failure);
    return;
  }
  pump_.ForgetTrouble();
  // No statement may run without the role or the settings that the session relies on.
  const std::string& refused = relay->settings_error();
  if (!refused.empty() && SqlstateIn(refused) != "57014") {
    EndWith(refused);
    return;
  }
  // These are what a direct connection would end with, and say that nothing was committed.
  const std::string& last_words = relay->connection().last_words();
  if (const std::string_view sqlstate = SqlstateIn(last_words);
      sqlstate == "25P03" || sqlstate == "25P04" || sqlstate == "57P05" || sqlstate == "08P01") {
    EndWith(last_words);
    return;
  }

  const CommitWatch watch = relay->Foresee();
  Awaited awaited = AwaitedOf(*relay);
  if (unsent != nullptr && !relay->flight_open()) ++awaited.flights;
  const v1::Outcome outcome =
      relay->withholds_ready() && client_.status == 'I' ? v1::OUTCOME_UNKNOWN : watch.outcome();
  SetOutcome(failure, refused.empty() ? outcome : v1::OUTCOME_NOT_EXECUTED, /*repeatable=*/false);
  // Outside a transaction, a flight's state is no loss until the client has been told of it.
  const bool lost = client_.relies_on_lease || relay->withholds_ready() ||
                    (relay->ran_in_flight() && client_.state.pinned());
  const bool ends = lost || pump_.ends_session() || awaited.flights > 1;
  if (relay->mid_reply()) {
    client_.NoteFailure(failure);
    over_ = true;
    return;
  }
  // Not every driver shows the SQLSTATE of an error that closes its connection.
  const bool has_own_sqlstate =
      failure.outcome() == v1::OUTCOME_UNKNOWN || failure.code() == v1::FAILURE_CODE_TIMEOUT;
  const bool answers = awaited.flights > 0 && (!ends || has_own_sqlstate);
  if (answers && (!client_.failure || awaited.refusal || !HadNoEffect(failure.outcome())))
    client_.SendFailure(failure, Moment::kSession);
  if (awaited.replaces_unnamed) client_.statements.erase("");
  Release();
  client_.status = watch.in_block() ? 'E' : 'I';
  if (answers && unsent != nullptr && awaited.flights == 1) {
    EndInError(client_, *unsent);
  } else if (answers) {
    client_.skipping = !awaited.ends_in_ready;
    if (awaited.ends_in_ready) client_.SendReady({});
  }
  if (!ends) return;
  if (lost)
    failure.mutable_message()->append(" The session has lost its transaction or its state.");
  End(failure);
}

void PortSession::End(const Failure& failure) {
  client_.stream.Write(ErrorMessage(failure, Moment::kEnd));
  if (client_.call.activity().work.open) client_.NoteFailure(failure);
  over_ = true;
}

void PortSession::EndWith(std::string_view postgres_error) {
  if (const Relay* relay = pump_.relay(); relay == nullptr || !relay->mid_reply())
    client_.stream.Write(AsFatal(postgres_error));
  client_.NoteFailure(FailureIn(postgres_error));
  over_ = true;
}

void PortSession::PublishPinned(bool pinned) {
  if (std::exchange(pinned_, pinned) == pinned) return;
  client_.port.engine.stats().Update(
      [&](Snapshot& now) { now.postgres.pinned_clients += pinned ? 1 : -1; });
}

}  // namespace pgkeel
