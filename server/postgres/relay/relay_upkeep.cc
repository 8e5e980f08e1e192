// What the pool has a RelayConnection do between leases: answer a ping, and return to the state in
// which it was opened. No client's unnamed statement is there then, so these may use their own.
#include <fmt/core.h>

#include <algorithm>
#include <random>
#include <utility>

#include "absl/strings/str_join.h"
#include "server/postgres/relay/relay_connection.h"
#include "text/duration.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

// Nothing can ask whether a seed was set, so each reset sets one that no caller knows. It is a
// parameter, since other callers may see the text.
constexpr const char* kUnlockAndList =
    "SELECT pg_catalog.pg_advisory_unlock_all(), pg_catalog.setseed($1), "
    "pg_catalog.current_setting('synchronous_standby_names'), "
    "ARRAY(SELECT from_sql FROM pg_catalog.pg_prepared_statement())";
constexpr std::size_t kUnlockAndListColumns = 4;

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
    stream_->Flush();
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

// The messages must lead to one ReadyForQuery, and end in a Query.
Task<RelayConnection::Heard> RelayConnection::Fly(Loop& loop, std::string messages,
                                                  Duration stall_timeout) {
  // After an error in the extended protocol, PostgreSQL would skip that Query and wait.
  owes_sync_on_error_ = messages.front() != 'Q';
  stream_->Write(messages);
  cache_.statements.erase("");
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

std::string RelayConnection::ResetMessages() const {
  static const std::string kCommands = absl::StrJoin(kResetCommands, "; ");
  static thread_local std::mt19937_64 seeds(std::uint64_t{std::random_device()()} << 32 |
                                            std::random_device()());
  const std::string seed = fmt::format("{}", std::uniform_real_distribution(-1.0, 1.0)(seeds));
  std::string commands = kCommands;
  for (const std::string& check : facts_.lasting_state_checks) {
    if (may_have_lasting_state_) commands += "; " + check;
  }
  return MessagesOf({kUnlockAndList, {seed}}, "") + SimpleQuery(commands);
}

// False if only DISCARD ALL will do, as when SQL has prepared or deallocated a statement.
bool RelayConnection::ResetPassed(const Heard& heard) {
  for (const std::vector<std::string>& row : heard.rows)
    tainted_ |= row == std::vector<std::string>{"t"};
  if (!heard.error.empty() || heard.rows.empty() || heard.rows[0].size() != kUnlockAndListColumns)
    return false;
  facts_.names_standbys = !heard.rows[0][2].empty();
  const std::string& from_sql = heard.rows[0][3];
  return from_sql.find('t') == std::string::npos &&
         std::cmp_equal(std::ranges::count(from_sql, 'f'), cache_.statements.size());
}

Task<Restored> RelayConnection::Restore(Loop& loop, Duration stall_timeout) {
  const bool left_in_flight = owed_ != 0;
  Heard heard;
  if (left_in_flight || canceller_.state()) {
    const TimePoint now = Clock::now();
    heard = co_await Settle(loop, now, std::min(now, canceller_.wanted_since()) + stall_timeout);
  }
  const auto usable = [&] { return heard.settled == Restored::kClean && !tainted_; };
  if (usable() && in_transaction())
    heard = co_await Fly(loop, SimpleQuery("ROLLBACK"), stall_timeout);
  bool passed = false;
  // A reset that fails may have skipped its check of what DISCARD ALL leaves, so it runs again.
  for (int round = 0; round < 2 && !passed && usable(); ++round) {
    if (round > 0 || left_in_flight) {
      cache_ = {};
      heard = co_await Fly(loop, SimpleQuery("DISCARD ALL"), stall_timeout);
      if (!usable()) break;
    }
    heard = co_await Fly(loop, ResetMessages(), stall_timeout);
    passed = ResetPassed(heard);
  }
  if (heard.settled != Restored::kClean) co_return heard.settled;
  if (!passed || tainted_) co_return Restored::kDirty;
  dirty_ = may_have_lasting_state_ = false;
  unreset_for_.clear();
  read_only_by_default_ = Reported("default_transaction_read_only") == "on";
  co_return Restored::kClean;
}

}  // namespace pgkeel
