#include "server/exchange/exchange.h"

#include <utility>

namespace pgkeel {
namespace {

// A commit waits for the standby only if it wrote something, and this writes to the WAL alone.
constexpr const char* kWriteWal = "SELECT pg_catalog.pg_logical_emit_message(true, 'pgkeel', '')";

// A transaction gets an id with the first row that it writes, in the catalogue too.
constexpr const char* kHasChanged =
    "SELECT pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL";

constexpr const char* kFindLeftovers =
    "SELECT EXISTS (SELECT FROM pg_catalog.pg_prepared_statement() WHERE from_sql)";

constexpr const char* kFindCompiledTypes =
    "SELECT FROM pg_catalog.pg_proc WHERE oid >= 16384 AND prosrc ~* $1 LIMIT 1";

}  // namespace

Exchange::Exchange(ExchangeContext& context, Call& call, const Budget& budget,
                   const CallSetup& setup, Lease lease)
    : context_(context),
      call_(call),
      setup_(setup),
      lease_(std::move(lease)),
      frame_(context, budget, setup, lease_.connection<Connection>()),
      flight_(context, call, budget, setup, lease_, frame_),
      statements_(context, setup, lease_, frame_, flight_) {
  // Whatever an earlier lease left unread is not this caller's.
  pipeline().TakeNotices();
  pipeline().TakeReplicationCut();
  pipeline().cache().BeginCall();
  pipeline().set_intake(&call.intake());
  // A pooler's next session may be anybody's.
  const bool plain = setup.lease_kind == LeaseKind::kBrief && !connection().facts().behind_pooler;
  connection().scan_rule().BeginLease(setup.CachedPlanContext(), plain);
  if (setup.guarded) connection().DistrustNames();
  call.activity().lease = &lease_;
}

Task<Stopped> Exchange::ClearLeftovers() {
  connection().Dirty();
  NoRows sink;
  const Parameters none;
  std::string found;
  Stopped stop = co_await Ask(kFindLeftovers, none, 0, sink, found);
  if (found != "f") connection().DistrustCache();
  connection().scan_rule().Paid();
  co_return stop;
}

Task<Stopped> Exchange::LookUpTypes(const std::set<TypeOid>& types, std::uint32_t index,
                                    RowSink& sink) {
  if (types.empty()) co_return std::nullopt;
  if (!landed()) co_return flight_.StopHere();
  if (frame_.aborted()) frame_.Rollback();
  connection().SendLookUp({.purpose = Purpose::kLookUp, .statement = index}, types);
  co_return co_await Fly(sink);
}

Task<Stopped> Exchange::Ask(const char* sql, const Parameters& parameters, std::uint32_t index,
                            RowSink& sink, std::string& value) {
  replies().answer.reset();
  Send({.purpose = Purpose::kQuestion, .statement = index}, sql, parameters);
  Stopped stop = co_await Fly(sink);
  const std::optional<Reply>& answer = replies().answer;
  if (stop || !answer) co_return stop ? stop : flight_.StopHere();
  value = answer->Cell(0).value_or("");
  co_return std::nullopt;
}

Failure Exchange::ExplainLoss() {
  flight_.Restart();
  return Explain(flight_.StopHere(), 0, 1);
}

Exchange::~Exchange() {
  pipeline().set_intake(nullptr);
  call_.intake().Force(0);
  call_.activity().lease = nullptr;
  PublishChanges();
}

void Exchange::PublishChanges() {
  const StatementSender::Changes changes = statements_.changes();
  FlightReader::Replies& replies = flight_.replies();
  const bool committed = flight_.progress().committed() > 0;
  // Without an answer, the change may have committed.
  const bool unanswered = !landed();
  const bool changed =
      changes.shared_schema &&
      (changes.unchecked || unanswered || (std::exchange(replies.changed, false) && committed));
  if (changes.schema) connection().ForgetUserTypes();
  if (changed) context_.NoteSchemaChange();
  if (changed && committed && changes.outdates != Effects::Outdates::kNoVariable &&
      !std::exchange(replies.nothing_outdated, false)) {
    lease_.OutdatePool();
  }
  if (connection().transaction() == Connection::Transaction::kNone) statements_.changes() = {};
}

void Exchange::Commit(std::uint32_t index, const PlannedStatement* callers) {
  if (pipeline().breakage()) return;
  Progress& progress = flight_.progress();
  const bool wrote = std::exchange(statements_.changes().writes, false);
  if (statements_.changes().shared_schema)
    pipeline().Send({.purpose = Purpose::kChanged, .statement = index}, kHasChanged, {});
  const SessionEffects effects = callers == nullptr ? SessionEffects() : callers->kind.session;
  if (setup_.needs_primary || (!setup_.read_only && connection().HasSynchronousStandby())) {
    frame_.ExposeWarnings(index,
                          !effects.chains && effects.control != SessionEffects::Control::kPrepare);
  } else if (!setup_.read_only && wrote) {
    // A standby may have been added since the connection last heard.
    progress.Unwatched(index);
  }
  if (callers == nullptr) {
    frame_.Commit({.purpose = Purpose::kCommit, .statement = index});
  } else {
    frame_.Commit({.purpose = Purpose::kCommit, .statement = index, .callers = true},
                  callers->request->sql().c_str());
    progress.Sent(index, /*standalone=*/false);
    statements_.NoteEffects(*callers);
    statements_.changes().writes = false;
  }
  progress.CommitSent(index);
}

Task<Stopped> Exchange::ConfirmCommits(RowSink& sink) {
  if (!connection().HasSynchronousStandby() || !flight_.progress().DoubtUnwatched())
    co_return std::nullopt;
  if (flight_.error() || !landed() || flight_.Halted()) co_return std::nullopt;
  if (connection().transaction() != Connection::Transaction::kNone)
    co_return std::nullopt;  // after AND CHAIN
  // The standby takes commits in order, so one more that it confirms proves those before.
  const std::uint32_t last = flight_.progress().committed() - 1;
  frame_.BypassCache();
  frame_.Begin(last);
  frame_.ApplySettings(last);
  frame_.SendOwn({.purpose = Purpose::kRecord, .statement = last}, kWriteWal, {});
  frame_.ExposeWarnings(last);
  frame_.Commit({.purpose = Purpose::kProof, .statement = last});
  if (!frame_.in_session()) Reset();
  co_return co_await Fly(sink);
}

Task<Stopped> Exchange::Conclude(Stopped flown, std::uint32_t first, std::uint32_t end,
                                 RowSink& sink) {
  Stopped proof = co_await ConfirmCommits(sink);
  if (const std::optional<Failure>& refusal = sink.refusal()) {
    flight_.Halt(*refusal);
    co_return flight_.StopHere();
  }
  if (progress().OutcomeOf(first, end) == v1::OUTCOME_COMMITTED) co_return std::nullopt;
  if (proof) co_return proof;
  co_return flown ? std::move(flown) : flight_.StopHere();
}

void Exchange::Reset() {
  if (!statements_.all_innocent() || !setup_.MayPutOffReset() ||
      connection().facts().behind_pooler) {
    connection().SendReset();
  } else {
    frame_.CloseOwnCursor();
    if (statements_.wrote()) connection().SendStandbyQuestion();
    connection().PutOffReset(setup_.PoolContext());
  }
  AskIfOutdated();
}

void Exchange::AskAfterCommit() {
  connection().SendStandbyQuestion();
  AskIfOutdated();
}

void Exchange::AskIfOutdated() {
  const Effects::Outdates outdates = statements_.changes().outdates;
  if (outdates == Effects::Outdates::kNoVariable || outdates == Effects::Outdates::kDefaults)
    return;
  const bool any = outdates == Effects::Outdates::kAnyVariable;
  pipeline().Send({.purpose = Purpose::kOutdated}, kFindCompiledTypes,
                  Parameters().AddText(any ? R"(\mbegin\M)" : R"(%\s*type\M)"));
}

void Exchange::BeginStep(bool may_use_cache) {
  flight_.Restart();
  frame_.BeginStep(may_use_cache);
  statements_.ForgetSent();
  pipeline().cache().BeginCall();
}

void Exchange::ResumeAt(std::uint32_t index) {
  flight_.ResumeAt(index);
  statements_.ForgetSent();
}

}  // namespace pgkeel
