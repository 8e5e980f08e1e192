// What the pool has a RelayConnection do between leases: answer a ping, and return to the state in
// which it was opened.
//
// The plain reset relies on nothing in the session, and always comes before another context gets
// the connection. Between two leases of one context, a prepared one does the same for half the
// cost.
#include <algorithm>
#include <array>
#include <utility>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "server/postgres/relay/relay_connection.h"
#include "text/duration.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

// These do not wait on an idle connection. The right to a role is checked as each lease begins, and
// the others would change what the pool knows of the connection.
constexpr std::array<std::string_view, 4> kSettingsOfOneLease = {
    "role", "session_authorization", "idle_session_timeout", "default_transaction_read_only"};
constexpr std::size_t kMaxWaitingSettings = 64;  // a function takes 100 arguments

// The seed and the settings are parameters, since other callers may see the text. Their results are
// not returned, which saves time, and the client's encoding may be unable to hold them.
OwnQuery UnlockQuery(bool scans, std::string_view seed, const Settings& settings = {}) {
  OwnQuery query{.parameters = {std::string(seed)}};
  std::string calls =
      absl::StrCat(kLeaveRoleCall, ", pg_catalog.pg_advisory_unlock_all(), pg_catalog.setseed($1)");
  for (const auto& [name, value] : settings) {
    query.parameters.emplace_back(name);
    query.parameters.emplace_back(value);
    const std::size_t count = query.parameters.size();
    absl::StrAppend(&calls, ", pg_catalog.set_config($", count - 1, ", $", count, ", false)");
  }
  query.sql = absl::StrCat("SELECT pg_catalog.num_nulls(", calls,
                           "), pg_catalog.current_setting('synchronous_standby_names'), ",
                           scans ? kScanStatements : "NULL");
  return query;
}
constexpr std::size_t kUnlockColumns = 3;

std::string SimpleQuery(std::string_view sql) { return Outgoing('Q').Text(sql).Finish(); }

}  // namespace

void RelayConnection::Hear(const Piece& piece, Heard& heard) {
  if (!piece.first) return;
  if (piece.type == 'Z' && owed_) --*owed_;
  if (piece.type == 'C') owes_sync_on_error_ = false;
  if (piece.type == 'D' && heard.rows.size() < 8) heard.rows.push_back(CellsOf(piece.body()));
  if (piece.type == 'G') owed_.reset();  // it waits for a client's data
  if (piece.type != 'E') return;
  heard.error = "ERROR: " + ClipUtf8(ErrorField(piece.body(), 'M'), 500);
  if (std::exchange(owes_sync_on_error_, false)) stream_->Write(Outgoing('S').Finish());
}

// Reads until nothing is owed and no cancel is on its way.
Task<RelayConnection::Heard> RelayConnection::Settle(Loop& loop, TimePoint cancel_at,
                                                     TimePoint give_up) {
  constexpr int kPiecesInATurn = 1000;
  using State = CancelRequest::State;
  Wakeup wakeup(loop);
  listener_ = &wakeup;
  in_use_ = true;
  Heard heard;
  while (true) {
    int pieces = 0;
    for (std::optional<Piece> piece; pieces < kPiecesInATurn && (piece = Poll()); ++pieces)
      Hear(*piece, heard);
    stream_->FlushSoon();
    // What nobody can count is over once a cancel has stopped it, and the connection is closed.
    if (owed_ ? *owed_ == 0 : canceller_.ever_delivered()) flying_ = false;
    const TimePoint now = Clock::now();
    if (breakage_ || now >= give_up || (!flying_ && canceller_.state() != State::kInFlight)) break;
    const TimePoint next =
        !flying_ ? kNever : (now >= cancel_at ? canceller_.Send(now) : cancel_at);
    co_await wakeup.WaitUntil(pieces == kPiecesInATurn ? now : std::min(next, give_up));
  }
  if (breakage_) {
    heard.settled = Restored::kBroken;
  } else if (flying_) {
    heard.settled = canceller_.ever_delivered() ? Restored::kStubborn : Restored::kSilent;
  } else if (!owed_ || canceller_.state().value_or(State::kDelivered) != State::kDelivered) {
    heard.settled = Restored::kDirty;
  }
  canceller_.Forget();
  in_use_ = false;
  listener_ = nullptr;
  co_return heard;
}

// The messages must lead to one ReadyForQuery.
Task<RelayConnection::Heard> RelayConnection::Fly(Loop& loop, std::string messages,
                                                  Duration stall_timeout) {
  const bool ends_in_query = messages.back() == '\0';
  // After an error in the extended protocol, PostgreSQL would skip that Query and wait.
  owes_sync_on_error_ = ends_in_query && messages.front() != 'Q';
  stream_->Write(messages);
  if (ends_in_query) cache_.statements.erase("");
  owed_ = 1;
  flying_ = true;
  const TimePoint now = Clock::now();
  return Settle(loop, now + stall_timeout, now + 2 * stall_timeout);
}

Task<std::optional<Breakage>> RelayConnection::Ping(Loop& loop, const std::string& sql,
                                                    Duration limit) {
  stream_->Write(SimpleQuery(sql));
  cache_.statements.erase("");
  owed_ = 1;
  flying_ = true;
  const Heard heard = co_await Settle(loop, kNever, Clock::now() + limit);
  if (!heard.error.empty())
    Break(Breakage::Kind::kEnded, "the validation query failed: " + heard.error);
  if (flying_) Break(Breakage::Kind::kLost, "no answer to a ping in " + FormatDuration(limit));
  co_return breakage_;
}

void RelayConnection::ResetFor(ContextPtr context) {
  const auto may_wait = [](const auto& setting) {
    return std::ranges::count(kSettingsOfOneLease, setting.first) == 0;
  };
  const Settings& settings = context->settings;
  if (settings.size() <= kMaxWaitingSettings && std::ranges::all_of(settings, may_wait))
    reset_for_ = std::move(context);
}

void RelayConnection::QueueResetFor(const ContextPtr& context) {
  const BackendCache::Reset& last = cache_.reset;
  if (last.context != context->key || last.checks != may_have_lasting_state_ ||
      last.scans != cache_.scan_rule.ResetScans())
    return;
  stream_->Write(ResetMessagesFor(*context));
  reset_for_ = context;
  reset_queued_ = true;
}

// Queues its Parse if need be, and returns the messages that run it. It is in the cache as one that
// serves no client. So it is closed before a client's SQL could see it, or when a client wants its
// name.
std::string RelayConnection::Prepare(char label, const OwnQuery& query) {
  const std::string name = std::string(BackendCache::kResetPrefix) + label;
  BackendCache::Statement& held = cache_.statements[name];
  if (held.serial != 0 || held.identity != query.sql) {
    held = {.identity = query.sql};
    stream_->Write(Outgoing('C').Byte('S').Text(name).Finish());
    stream_->Write(Outgoing('P').Text(name).Text(query.sql).Int16(0).Finish());
  }
  return MessagesToRun(query, name, "");
}

std::string RelayConnection::ResetMessages() {
  static const std::string kCommands = absl::StrJoin(kResetCommands, "; ");
  std::string commands = kCommands;
  for (const std::string& check : facts_.lasting_state_checks) {
    if (may_have_lasting_state_ || trusted_names_) commands += "; " + check;
  }
  cache_.scan_rule.Suspect();
  return MessagesOf(UnlockQuery(cache_.scan_rule.ResetScans(), NewSeed()), "") +
         SimpleQuery(commands);
}

std::string RelayConnection::ResetMessagesFor(const LeaseContext& context) {
  const bool scans = cache_.scan_rule.ResetScans();
  BackendCache::Reset& reset = cache_.reset;
  if (reset.context != context.key || reset.scans != scans ||
      reset.checks != may_have_lasting_state_) {
    reset = {.context = context.key,
             .scans = scans,
             .checks = may_have_lasting_state_,
             .messages = PrepareReset(context.settings, scans)};
    reset.seed_at = reset.messages.find(kSeedPlace);
  }
  trusted_names_ = true;
  return reset.messages.replace(reset.seed_at, kSeedPlace.size(), NewSeed());
}

std::string RelayConnection::PrepareReset(const Settings& settings, bool scans) {
  std::string messages;
  char label = 'a';
  for (const char* command : kResetCommands) messages += Prepare(label++, {command});
  if (may_have_lasting_state_ && !facts_.lasting_state_checks.empty()) {
    messages += Prepare(label++, {kLeaveRoleCommand});
    for (const std::string& check : facts_.lasting_state_checks)
      messages += Prepare(label++, {check});
  }
  return messages + Prepare(scans ? 'y' : 'z', UnlockQuery(scans, kSeedPlace, settings)) +
         Outgoing('S').Finish();
}

// False if only DISCARD ALL will do, as when SQL has prepared or deallocated a statement.
bool RelayConnection::ResetPassed(const Heard& heard) {
  const std::vector<std::string>* unlocked = nullptr;
  for (const std::vector<std::string>& row : heard.rows) {
    tainted_ |= row.size() == 1 && row[0] == "t";
    if (row.size() >= kUnlockColumns) unlocked = &row;
  }
  if (!heard.error.empty() || unlocked == nullptr) return false;
  facts_.names_standbys = !(*unlocked)[1].empty();
  const std::string& scanned = (*unlocked)[2];
  return scanned.empty() || cache_.Matches(scanned);
}

// Waits for what the last use has left in flight. Only a reset is let finish.
Task<RelayConnection::Heard> RelayConnection::Drain(Loop& loop, Duration stall_timeout) {
  const bool only_reset = reset_queued_ && owed_ == 0;
  if (std::exchange(reset_queued_, false) && owed_) ++*owed_;
  flying_ |= only_reset;
  const TimePoint now = Clock::now();
  if (only_reset) return Settle(loop, now + stall_timeout, now + 2 * stall_timeout);
  return Settle(loop, now, std::min(now, canceller_.wanted_since()) + stall_timeout);
}

Task<Restored> RelayConnection::Restore(Loop& loop, Duration stall_timeout) {
  const bool left_in_flight = owed_ != 0;
  // After an error, one that was queued without the scan will not do.
  const bool has_run = reset_queued_ && cache_.reset.scans == cache_.scan_rule.ResetScans();
  const bool follows_a_reset = reset_queued_;
  ContextPtr context = std::exchange(reset_for_, nullptr);
  Heard heard;
  if (left_in_flight || reset_queued_ || canceller_.state())
    heard = co_await Drain(loop, stall_timeout);
  const auto usable = [&] { return heard.settled == Restored::kClean && !tainted_; };
  const bool has_failed = left_in_flight || (follows_a_reset && !ResetPassed(heard));
  bool passed = has_run && !has_failed;
  if (usable() && in_transaction()) {
    passed = false;
    heard = co_await Fly(loop, SimpleQuery("ROLLBACK"), stall_timeout);
  }
  // A reset that fails may have skipped its check of what DISCARD ALL leaves, so it runs again.
  for (int round = 0; round < 2 && !passed && usable(); ++round) {
    if (round > 0 || has_failed) {
      cache_ = {};
      context = nullptr;
      heard = co_await Fly(loop, SimpleQuery("DISCARD ALL"), stall_timeout);
      if (!usable()) break;
    }
    std::string messages = context == nullptr ? ResetMessages() : ResetMessagesFor(*context);
    heard = co_await Fly(loop, std::move(messages), stall_timeout);
    passed = ResetPassed(heard);
  }
  if (heard.settled != Restored::kClean) co_return heard.settled;
  if (!passed || tainted_) co_return Restored::kDirty;
  dirty_ = may_have_lasting_state_ = false;
  cache_.scan_rule.ResetPassed();
  trusted_names_ = context != nullptr;
  unreset_for_ = context == nullptr ? "" : context->key;
  read_only_by_default_ = Reported("default_transaction_read_only") == "on";
  co_return Restored::kClean;
}

}  // namespace pgkeel
