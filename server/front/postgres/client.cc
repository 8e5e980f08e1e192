#include "server/front/postgres/client.h"

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "server/postgres/relay/message.h"
#include "server/sql/comments.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxListedStatements = 100;

}  // namespace

StatementPtr PortClient::Statement(std::string_view name) const {
  const auto found = statements.find(name);
  return found == statements.end() ? nullptr : found->second;
}

std::string_view PortClient::Told(std::string_view setting) const {
  const auto found = std::ranges::find(told, setting, &Settings::value_type::first);
  return found == told.end() ? std::string_view() : found->second;
}

Suspicion::Of PortClient::SuspicionOf(const ClientSql& sql, const Classification& kind) const {
  if (sql.doubtful) return Suspicion::Of::kAnything;
  if (terms().stateless_functions) return kind.suspicion.of;
  return port.engine.context().innocent_functions.Judge(kind.suspicion);
}

bool PortClient::Suspects(const ClientSql& sql) const {
  return std::ranges::any_of(sql.statements, [&](const ClientSql::Statement& statement) {
    return SuspicionOf(sql, statement.kind) == Suspicion::Of::kAnything;
  });
}

void PortClient::NoteContext() {
  LeaseContext now{.key = "=" + call.origin().caller, .settings = state.EffectiveSettings()};
  for (const auto& [name, value] : now.settings)
    now.key.append(1, '\0').append(name).append(1, '\0').append(value);
  context = std::make_shared<const LeaseContext>(std::move(now));
}

void PortClient::BeginWork(TimePoint now) {
  CallWork& work = call.activity().work;
  if (work.open) return;
  port.engine.monitor().BeginSpan(call, now);
  work.statements.clear();
  work.began = now;
  work.in_database = work.with_caller = 0s;
  work.open = true;
  work.unknown = false;
  call.activity().budget_end = statement_limit > 0s ? now + statement_limit : kNever;
}

void PortClient::AddWork(const ClientSql& sql) {
  call.FollowTrace(TraceparentIn(sql.text));
  call.activity().span.statements += sql.statements.size();
  std::vector<CallWork::Statement>& listed = call.activity().work.statements;
  for (const ClientSql::Statement& statement : sql.statements) {
    if (listed.size() == kMaxListedStatements || statement.kind.shape == nullptr) break;
    listed.push_back({statement.kind.shape});
  }
}

void PortClient::NoteFailure(Failure found) {
  if (!failure || found.outcome() == v1::OUTCOME_UNKNOWN) failure = std::move(found);
}

void PortClient::EndWork() {
  const std::optional<Failure> ended = std::exchange(failure, std::nullopt);
  const CallWork& work = call.activity().work;
  if (work.open) {
    port.engine.stats().CountCall(Rpc::kPostgres, call.origin().caller,
                                  ended ? ended->code() : v1::FAILURE_CODE_UNSPECIFIED,
                                  Clock::now() - work.began);
  }
  port.engine.monitor().EndWork(call, ended ? &*ended : nullptr);
}

void PortClient::NoteDone(const ClientSql::Statement& statement) {
  const Classification& kind = statement.kind;
  state.NoteResult(kind.session, /*outlives_reset=*/false, /*succeeded=*/true);
  if (kind.session.state == SessionEffects::State::kDiscarded) {
    resets.clear();  // the state now lacks all of them
    fresh_resets.clear();
  } else if (kind.session.resets) {
    for (const auto& [name, value] : state.start()) {
      const bool is_role = name == "role" || name == "session_authorization";
      if (statement.subject != name &&
          statement.subject != (is_role ? "session_authorization" : "all"))
        continue;
      resets.insert(name);
      fresh_resets.insert(name);
    }
  } else if (kind.suspicion.of == Suspicion::Of::kSetting) {
    resets.erase(kind.suspicion.names->front());
    fresh_resets.erase(kind.suspicion.names->front());
  }
  using Control = SessionEffects::Control;
  const Control control = kind.session.control;
  if (control == Control::kCommit || control == Control::kPrepare) {
    NoteUndone(status == 'E' ? Undoing::kRollback : Undoing::kCommit);
  } else if (kind.effects.rolls_back || control == Control::kRollback) {
    NoteUndone(Undoing::kRollback);
  }
}

// The end of a transaction undoes what was set for it alone, and a rollback more.
void PortClient::NoteUndone(Undoing by) {
  limits_in_doubt |= limits_touched;
  fresh_resets = resets;
  undone = resets.empty() ? Undoing::kNone : std::max(undone, by);
}

void PortClient::SendFailure(const Failure& own, Moment moment) {
  stream.Write(ErrorMessage(own, moment));
  NoteFailure(own);
}

void PortClient::SendNews(const Settings& reported) {
  Settings news;
  for (const auto& [name, value] : reported) {
    auto known = std::ranges::find(told, name, &Settings::value_type::first);
    if (known != told.end() && known->second == value) continue;
    if (known == told.end()) known = told.emplace(known, name, "");
    known->second = value;
    news.push_back(*known);
  }
  // This is PostgreSQL's own order up to version 15. Later ones keep none.
  std::ranges::sort(news, {}, [](const auto& one) { return absl::AsciiStrToLower(one.first); });
  for (const auto& [name, value] : news)
    stream.Write(Outgoing('S').Text(name).Text(value).Finish());
  if (told.size() == reported.size()) told = reported;  // in its order, to be compared at a glance
}

void PortClient::SendReady(const Settings& reported) {
  if (reported != told) SendNews(reported);
  stream.Write(Outgoing('Z').Byte(status).Finish());
  using Transaction = SessionState::Transaction;
  state.set_transaction(status == 'I'
                            ? Transaction::kNone
                            : (status == 'T' ? Transaction::kOpen : Transaction::kFailed));
  relies_on_lease = state.holds_connection();
  EndWork();
}

}  // namespace pgkeel
