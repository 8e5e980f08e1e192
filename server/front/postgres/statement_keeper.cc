#include "server/front/postgres/statement_keeper.h"

#include <algorithm>
#include <set>
#include <utility>
#include <vector>

#include "server/sql/tokens.h"

namespace pgkeel {
namespace {

// One that was parsed before the client's own Parse could mean an older schema than that saw.
bool Serves(const BackendCache::Statement& held, const StatementPtr& statement) {
  return statement != nullptr && held.identity == statement->identity &&
         held.serial >= statement->serial;
}

void SendClose(Relay& relay, const std::string& name) {
  relay.Send({.type = 'C', .purpose = For::kAside, .name = name},
             Outgoing('C').Byte('S').Text(name).Finish());
}

// Parses the statement again, and checks that it returns what it did.
Task<std::string> Load(Pump& pump, const std::string& name, const PreparedStatement& statement) {
  Relay& relay = *pump.relay();
  PortClient& client = pump.client();
  if (DialectOf(client, statement.sql->text) != statement.dialect) co_return StaleStatementError();
  relay.Send({.type = 'P', .purpose = For::kAsked, .name = name},
             Outgoing('P').Text(name).Text(statement.sql->text).Bytes(statement.types).Finish());
  relay.Send({.type = 'D', .purpose = For::kAsked}, Outgoing('D').Byte('S').Text(name).Finish());
  const std::uint64_t serial = ++client.port.last_serial;
  const bool landed = co_await pump.Land();
  Relay::Answers answers = std::exchange(relay.answers(), {});
  if (!landed || client.skipping) co_return std::move(answers.error);
  // PostgreSQL takes the columns of these two from what they name, each time that they run.
  if (statement.columns && answers.columns != statement.columns &&
      !Words(statement.sql->text).At(0, {"fetch", "execute"})) {
    co_return StaleStatementError();
  }
  relay.connection().cache().statements[name] = {statement.identity, serial};
  co_return "";
}

}  // namespace

std::string DialectOf(const PortClient& client, std::string_view text) {
  std::string dialect;
  if (std::ranges::any_of(text, [](unsigned char c) { return c >= 0x80; }))
    dialect += client.Told("client_encoding");
  if (text.find('\\') != std::string_view::npos)
    dialect += client.Told("standard_conforming_strings");
  return dialect;
}

Task<StatementPtr> StatementNamed(Pump& pump, const std::string& name) {
  if (Relay* relay = pump.relay()) {
    const Relay::Change* change = relay->ChangeOf(name);
    if (change != nullptr && relay->IsInOpenFlight(*change) && !relay->statements_in_doubt())
      co_return change->statement;
    if (change != nullptr || relay->statements_in_doubt()) co_await pump.Land();
  }
  co_return pump.client().Statement(name);
}

Task<std::string> Provide(Pump& pump, const std::string& name, const StatementPtr& statement,
                          Use use) {
  Relay& relay = *pump.relay();
  if (relay.ChangeOf(name) != nullptr) co_return "";
  const BackendCache& cache = relay.connection().cache();
  const auto found = cache.statements.find(name);
  const bool is_held = found != cache.statements.end();
  if (is_held && Serves(found->second, statement)) co_return "";
  if (is_held || cache.scan_rule.unscanned()) SendClose(relay, name);
  if (statement == nullptr) co_return "";
  if (use != Use::kName && relay.works_for_client()) {
    // Only the answers so far can say whether the transaction has failed.
    const bool landed = co_await pump.Land();
    if (!landed || pump.client().skipping) co_return "";
  }
  // In a failed transaction most texts cannot be parsed, but an empty one draws the same answers.
  const bool is_refused_anyway =
      relay.aborted() && !statement->sql->OnlyEndsBlock() &&
      std::ranges::none_of(statement->sql->statements,
                           [](const auto& one) {
                             return one.kind.effects.rolls_back ||
                                    one.kind.session.control == SessionEffects::Control::kPrepare ||
                                    one.kind.session.chains;
                           }) &&
      (use == Use::kRun || statement->columns == "");
  if (use != Use::kName && !is_refused_anyway) co_return co_await Load(pump, name, *statement);
  relay.Send({.type = 'P', .purpose = For::kAside, .name = name},
             Outgoing('P').Text(name).Text("").Bytes(statement->types).Finish());
  // The cache must show it before the next flight asks, or that would parse the name twice.
  co_await pump.Land();
  co_return "";
}

Task<std::string> ProvideForSql(Pump& pump, const ClientSql& sql) {
  Relay& relay = *pump.relay();
  PortClient& client = pump.client();
  const auto& held = relay.connection().cache().statements;
  if (sql.sees_statements && relay.works_for_client()) {
    const bool landed = co_await pump.Land();
    if (!landed || client.skipping) co_return "";
  }
  // Those of other clients must be out of its reach, and out of its way.
  for (const auto& [name, statement] : held) {
    if (!name.empty() && relay.ChangeOf(name) == nullptr &&
        !Serves(statement, client.Statement(name)))
      SendClose(relay, name);
  }
  // A statement that it executes may name others.
  std::vector<ClientSql::NamedStatement> wanted = sql.named;
  const bool runs_any = std::ranges::any_of(wanted, &ClientSql::NamedStatement::runs);
  std::set<std::string> followed;
  for (std::size_t i = 0; i < wanted.size(); ++i) {
    const std::string name = StatementKey(wanted[i].name);
    const bool runs = wanted[i].runs;
    const StatementPtr statement = client.Statement(name);
    // A failed transaction cannot parse it. A script that ends that and runs it must find none,
    // rather than an empty one that succeeds.
    if (statement == nullptr || (relay.aborted() && runs_any)) continue;
    std::string error = co_await Provide(pump, name, statement, runs ? Use::kRun : Use::kName);
    if (!error.empty() || pump.trouble() || client.skipping) co_return error;
    if (!runs || !followed.insert(name).second) continue;
    wanted.insert(wanted.end(), statement->sql->named.begin(), statement->sql->named.end());
    client.statements_in_doubt |= statement->sql->hides_deallocate;
  }
  co_return "";
}

}  // namespace pgkeel
