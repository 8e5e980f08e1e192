// What a Relay sends.
#include "server/front/postgres/relay.h"

#include <algorithm>
#include <utility>

#include "server/sql/comments.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxRequests = 4096;  // that are unanswered at once

bool UsesStatements(const Request& request) {
  return request.sql != nullptr && request.sql->sees_statements;
}
bool MayCopyIn(const Request& request) {
  return request.sql != nullptr && request.sql->may_copy_in;
}
const std::string* ChangedBy(const Request& request) {
  const bool changes = request.purpose == For::kClient && request.type != 'D';
  return changes && request.name ? &*request.name : nullptr;
}

// Each statement of a script has the limit to itself, and no answer comes before the last ends.
Duration AllowanceFor(const ClientSql& sql, Duration limit) {
  const auto or_endless = [](Duration time) { return time > 0s ? time : Relay::kEndless; };
  const Duration before = or_endless(limit);
  Duration total{};
  for (const ClientSql::Statement& statement : sql.statements) {
    if (statement.kind.effects.takes_snapshot)
      total = std::min(total + or_endless(limit), Relay::kEndless);
    limit = statement.time_limit.value_or(limit);
  }
  return total > 0s ? total : before;
}

}  // namespace

Relay::Relay(PortClient& client, Lease lease)
    : client_(client),
      lease_(std::move(lease)),
      connection_(lease_.connection<RelayConnection>()),
      server_(connection_.stream()) {
  connection_.BeginUse();
  client_.call.activity().lease = &lease_;
}

Relay::~Relay() {
  // Without an answer, a change may have committed.
  for (const Request& request : requests_) {
    changed_schema_ |=
        request.sql != nullptr && std::ranges::any_of(request.sql->statements, [](const auto& one) {
          return one.kind.effects.changes_shared_schema;
        });
  }
  PublishChanges();
  // After an error a Sync commits nothing.
  if (client_.skipping && !mid_message_) SendSync(For::kAside);
  const bool countable = !mid_message_ && !copying_ && !unflushed_ &&
                         (requests_.empty() || requests_.back().ends_flight()) &&
                         (!flight_open_ || client_.skipping);
  connection_.EndUse(countable ? std::optional(flight_ends_) : std::nullopt);
  client_.call.activity().lease = nullptr;
}

void Relay::Send(Request request, std::string_view message) {
  if (connection_.reset_queued())
    connection_.Break(Breakage::Kind::kAbandoned, "a message came after the reset");
  server_.Write(message);
  const bool clients = request.purpose == For::kClient || request.purpose == For::kRefusal;
  if (requests_.empty() || (clients && clients_requests_ == 0)) progress_at_ = Clock::now();
  if (requests_.empty()) barrier_ = false;
  if (clients && flight_ends_ == 0) {
    if (!flight_open_) flight_sent_at_ = progress_at_;
    if (request.sql != nullptr) client_.AddWork(*request.sql);
    if (request.statement != nullptr)
      client_.call.FollowTrace(TraceparentIn(request.statement->sql->text));
  }
  if (const std::string* name = ChangedBy(request)) {
    Change& change = changes_[*name];
    change = {.statement = request.statement, .flight = flight_, .count = change.count + 1};
  }
  if (const SqlPtr& sql = request.sql) {
    allowance_ += request.allowance = AllowanceFor(*sql, client_.statement_limit);
    const bool ends_block = std::ranges::any_of(sql->statements, [](const auto& statement) {
      return !statement.kind.effects.takes_snapshot && !statement.kind.is_query;
    });
    barrier_ |= sql->resets || sql->sets_limits || sql->hides_deallocate ||
                (ends_block && client_.has_follow_ups());
    client_.statements_in_doubt |= sql->hides_deallocate;
  }
  if (clients) flight_open_ = !request.ends_flight();
  if (clients && !flight_open_) ++flight_;
  unflushed_ = !request.ends_flight();
  clients_requests_ += clients ? 1 : 0;
  flight_ends_ += request.ends_flight() ? 1 : 0;
  settings_requests_ += request.purpose == For::kSettings ? 1 : 0;
  statement_users_ += UsesStatements(request) ? 1 : 0;
  copies_ += MayCopyIn(request) ? 1 : 0;
  requests_.push_back(std::move(request));
  connection_.set_flying(true);
  if (clients && !flight_open_ && std::exchange(ends_with_flight_, false)) QueueReset();
}

// The backend then does not sleep, to be woken again, between the two.
void Relay::QueueReset() {
  const auto may_replace_its_statement = [](const Request& request) {
    return request.name && request.name->starts_with(BackendCache::kResetPrefix);
  };
  if (all_innocent_ && settings_requests_ == 0 &&
      std::ranges::none_of(requests_, may_replace_its_statement))
    connection_.QueueResetFor(client_.context);
}

void Relay::Pop() {
  const Request& request = requests_.front();
  if (const std::string* name = ChangedBy(request)) {
    const auto change = changes_.find(*name);
    if (--change->second.count == 0) changes_.erase(change);
  }
  allowance_ -= request.allowance;
  clients_requests_ -= request.purpose == For::kClient || request.purpose == For::kRefusal ? 1 : 0;
  flight_ends_ -= request.ends_flight() ? 1 : 0;
  settings_requests_ -= request.purpose == For::kSettings ? 1 : 0;
  statement_users_ -= UsesStatements(request) ? 1 : 0;
  copies_ -= MayCopyIn(request) ? 1 : 0;
  requests_.pop_front();
  if (!requests_.empty()) return;
  unflushed_ = false;
  connection_.set_flying(false);
}

void Relay::SendOwn(For purpose, const OwnQuery& query) {
  static const std::string kCloseStatement = Outgoing('C').Byte('S').Text(kOwnName).Finish();
  static const std::string kClosePortal = Outgoing('C').Byte('P').Text(kOwnName).Finish();
  // An error skips the closing, and may have left the statement there.
  if (!answers_.error.empty() || client_.status != 'I') Send({'C', purpose}, kCloseStatement);
  Send({'P', purpose}, MessagesOf(query, kOwnName));
  Send({'B', purpose}, "");
  Send({'E', purpose}, "");
  Send({'C', purpose}, kClosePortal);
  Send({'C', purpose}, kCloseStatement);
}

void Relay::SendSync(For purpose) { Send({'S', purpose}, Outgoing('S').Finish()); }

void Relay::SendRefusal(std::string error) {
  Send({.type = 'D', .purpose = For::kRefusal, .name = std::move(error)},
       Outgoing('D').Byte('P').Text("pgkeel has refused a message").Finish());
}

void Relay::SendFlush() {
  if (!mid_message_ && std::exchange(unflushed_, false)) server_.Write(Outgoing('H').Finish());
}

void Relay::EndCopy(std::string_view message) {
  server_.Write(message);
  copying_ = false;
  unflushed_ = !requests_.empty() && !requests_.back().ends_flight();
}

void Relay::NoteSql(const ClientSql& sql) {
  BackendCache& cache = connection_.cache();
  for (const ClientSql::Statement& statement : sql.statements) {
    const Classification& kind = statement.kind;
    const Suspicion::Of suspicion = client_.SuspicionOf(sql, kind);
    client_.state.NoteSent(suspicion, kind.suspicion, kind.session);
    if (kind.effects.rolls_back) client_.state.NoteUndone();
    if (kind.effects.outlives_reset) {
      client_.state.NoteResult({}, /*outlives_reset=*/true, /*succeeded=*/false);
      connection_.Taint();
    }
    const bool innocent = suspicion == Suspicion::Of::kNothing;
    all_innocent_ &= innocent;
    if (!innocent ||
        (kind.effects.writes && kind.session.control == SessionEffects::Control::kNone))
      connection_.ExpectLastingState();
    if (kind.effects.sets != Effects::Sets::kNothing || suspicion == Suspicion::Of::kAnything)
      cache.context.clear();
    cache.plans_in_doubt |= kind.effects.runs_user_code && !client_.terms().stateless_functions;
  }
}

void Relay::NoteCancel(std::optional<Failure> cause) {
  cancelled_ = true;
  if (cause) cancel_cause_ = std::move(cause);
}

bool Relay::Holds(char type) const {
  if (landed()) return false;
  // Once a COPY has begun, PostgreSQL ignores a Sync, and nobody could say which it had answered.
  if (copies_ > 0 || requests_.size() >= kMaxRequests) return true;
  if (flight_open_) return barrier_ && type != 'S' && type != 'H';
  // Should the settings fail, PostgreSQL would skip only the first flight. And only that is known
  // to be plain.
  return barrier_ || turn_ended_ || settings_requests_ > 0 || client_.has_follow_ups() ||
         connection_.cache().scan_rule.unscanned() || connection_.reset_queued();
}

const Relay::Change* Relay::ChangeOf(std::string_view name) const {
  const auto found = changes_.find(name);
  return found == changes_.end() ? nullptr : &found->second;
}

void Relay::DropStatement(const std::string& name, bool clients) {
  connection_.cache().Forget(name);
  if (clients) client_.statements.erase(name);
}

void Relay::PublishChanges() {
  if (std::exchange(changed_schema_, false)) client_.port.engine.context().NoteSchemaChange();
  if (std::exchange(outdated_pool_, false)) lease_.OutdatePool();
}

CommitWatch Relay::Foresee() const {
  CommitWatch watch = commits_;
  bool later_flight = false;  // whether it is in a block depends on what came of the one before
  for (const Request& request : requests_) {
    if (request.purpose != For::kClient) continue;
    if (request.sql != nullptr) {
      if (later_flight || request.sql->doubtful) watch.Doubt();
      const auto& statements = request.sql->statements;
      for (std::size_t i = request.done; i < statements.size(); ++i) {
        watch.Run(statements[i].kind);
        if (copying_) return watch;  // it cannot end without the rest of its data
      }
    }
    if (request.ends_flight()) watch.Sync();
    later_flight |= request.ends_flight();
  }
  return watch;
}

}  // namespace pgkeel
