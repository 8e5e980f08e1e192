// How a client of the PostgreSQL port comes by a connection.
#include <algorithm>
#include <utility>

#include "server/front/postgres/forwarder.h"
#include "server/front/postgres/local_answers.h"
#include "server/front/postgres/settings_keeper.h"

namespace pgkeel {
namespace {

bool MayKeepConnection(const ClientSql& sql, Pinning pinning) {
  return pinning == Pinning::kAlways || sql.may_copy_in || sql.LeavesBlockOpen() ||
         std::ranges::any_of(sql.statements, [&](const ClientSql::Statement& statement) {
           const Classification& kind = statement.kind;
           const bool carried =
               pinning == Pinning::kWhenNeeded && kind.suspicion.of == Suspicion::Of::kSetting;
           return (kind.session.Pins() && !carried) ||
                  kind.scope == Classification::Scope::kStandalone;
         });
}

// Whether the message begins a flight that has come whole, with nothing after it, and that runs one
// text of innocent queries. That cannot meet a statement which a trigger prepared, and needs no
// follow-up.
bool IsPlain(const PortClient& client, const ClientMessage& message) {
  const ClientSql* sql = message.sql.get();
  const auto is_innocent = [&](const ClientSql::Statement& statement) {
    const Classification& kind = statement.kind;
    return kind.is_query && !kind.effects.outlives_reset && !kind.session.takes_lock &&
           client.SuspicionOf(*sql, kind) == Suspicion::Of::kNothing;
  };
  if (sql == nullptr || client.state.pinning() == Pinning::kAlways || client.limits_in_doubt ||
      sql->sees_statements || sql->sets_limits ||
      !std::ranges::all_of(sql->statements, is_innocent))
    return false;
  std::string_view input = client.stream.input();
  std::string_view bind = message.bytes;
  if (message.type() == 'Q') return input.empty();
  if (message.type() == 'P') {
    bind = TakeWholeMessage(input);
    if (!bind.starts_with('B')) return false;
    BodyReader fields(bind.substr(kMessageHeadBytes));
    fields.Text();
    if (fields.Text() != BodyReader(message.body()).Text()) return false;
  }
  return bind.starts_with('B') && message.rest == 0 &&
         SkipPlainEnd(input, BodyReader(bind.substr(kMessageHeadBytes)).Text()) && input.empty();
}

Budget BudgetToWait(const PortClient& client, TimePoint since) {
  const Duration own = client.statement_limit;
  const std::optional<Duration> most = client.terms().max_timeout;
  if (most && (own == 0s || *most <= own))
    return Budget::Exact(since, *most, Budget::Limit::kCallersMaximum);
  return own > 0s ? Budget::Exact(since, own, Budget::Limit::kStatementTimeout)
                  : Budget::Exact(since, client.config().pool.timeout, Budget::Limit::kPoolTimeout);
}

// Drivers decide much by it, such as whether a function or a syntax exists.
std::string_view MajorVersion(std::string_view version) {
  return version.substr(0, version.find_first_not_of("0123456789"));
}

}  // namespace

Task<std::optional<Failure>> Borrow(Pump& pump, const ClientMessage* message) {
  PortClient& client = pump.client();
  const bool for_login = message == nullptr;
  const ClientSql* sql = for_login ? nullptr : message->sql.get();
  const TimePoint since = for_login ? Clock::now() : message->arrival;
  Call& call = client.call;
  const bool has_shape = sql != nullptr && !sql->statements.empty();
  // One that only prepares may have the last connection. pgbench prepares while its other clients,
  // on the same thread, hold transactions open.
  const bool may_keep =
      has_shape && Runs(client, *message) && MayKeepConnection(*sql, client.state.pinning());
  const LeaseTerms terms{.key = {.login = client.terms().login, .relayed = true},
                         .context = for_login ? "" : client.context->key,
                         .fingerprint = has_shape ? sql->statements[0].kind.shape->fingerprint : 0,
                         .kind = may_keep ? LeaseKind::kSession : LeaseKind::kStep,
                         .patient = client.config().time.wait_for_database};
  const Budget budget = BudgetToWait(client, since);
  client.port.engine.monitor().List(call, since);
  if (sql != nullptr) client.AddWork(*sql);
  client.stream.FlushSoon();
  call.WatchForStepCancel([&pump] { return pump.WantsToLeaveQueue(); });
  Fallible<Lease> lease = co_await client.port.engine.queue().Acquire(call, budget, terms);
  call.WatchForStepCancel(nullptr);
  if (!lease.ok()) {
    call.activity().listing.reset();
    co_return std::move(lease.failure());
  }
  call.activity().work.statements.clear();
  call.activity().span.statements = 0;
  const RelayConnection& connection = lease->connection<RelayConnection>();
  if (!for_login && MajorVersion(connection.Reported("server_version")) !=
                        MajorVersion(client.Told("server_version"))) {
    call.Interrupt(Call::Interruption::kServerChanged, kNever);
    co_return call.InterruptionFailure();
  }
  const bool in_force = !connection.unreset_for().empty();
  Relay& relay = pump.Hold(std::move(*lease));
  relay.lease().CountQuery();
  if (!for_login) co_await SendSettings(pump, in_force, IsPlain(client, *message));
  co_return std::nullopt;
}

}  // namespace pgkeel
