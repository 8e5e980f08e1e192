#include "server/session/step_plan.h"

#include <algorithm>
#include <utility>

#include "server/sql/script_splitter.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

// Its Statement, its plan and its place in the lists, beyond its text.
constexpr std::size_t kBytesPerPiece = 512;

// The session's options may not be in force yet.
bool MayLackStandardStrings(const Connection& connection, const CallSetup& setup) {
  constexpr const char* kName = "standard_conforming_strings";
  const auto given = std::ranges::find(setup.settings, kName, &Settings::value_type::first);
  return connection.Reported(kName) == "off" ||
         (given != setup.settings.end() && given->second != "on");
}

}  // namespace

Task<std::optional<Failure>> StepPlan::Make(Planning& planning, Call& call, const Budget& budget,
                                            const CallSetup& setup) {
  if (request_.has_statement()) {
    Planner planner(planning, call, budget, setup, RunsIn::kSession);
    auto planned = co_await planner.Plan(request_.statement());
    if (!planned.ok()) co_return std::move(planned.failure());
    statements_.push_back(std::move(*planned));
    co_return std::nullopt;
  }
  Fallible<std::vector<PlannedStatement>> planned = std::vector<PlannedStatement>();
  if (request_.has_statements()) {
    Planner planner(planning, call, budget, setup, RunsIn::kSession);
    planned = co_await planner.PlanBatch(request_.statements().statements());
  } else if (request_.has_script()) {
    std::optional<Failure> failure = co_await Split(planning.turns, call, budget);
    if (failure) co_return failure;
    Planner planner(planning, call, budget, setup, RunsIn::kSession);
    planned = co_await planner.PlanEach(pieces_);
  } else if (!request_.has_options() && !request_.pin()) {
    co_return InvalidRequest("The message has no step.", "Set statement, statements or script.");
  }
  if (!planned.ok()) co_return std::move(planned.failure());
  statements_ = std::move(*planned);
  if (!request_.has_script()) co_return std::nullopt;
  bool hides = false;
  for (PlannedStatement& statement : statements_) HideIfInDoubt(statement.kind.shape, hides);
  co_return std::nullopt;
}

// Each statement is sent by itself, so that each has its limit, its types and its exact outcome.
Task<std::optional<Failure>> StepPlan::Split(Turns& turns, Call& call, const Budget& budget) {
  const std::string& script = request_.script();
  if (script.find('\0') != std::string::npos) {
    co_return InvalidRequest("The script holds a NUL character.", "Remove it.");
  }
  ScriptSplitter splitter(script);
  const char* end_of_last = script.data();
  for (std::size_t weight = 0; !splitter.done();) {
    weight += std::min(script.size(), kScanWindowBytes);
    std::optional<Failure> stopped = co_await turns.Await(call, budget, weight);
    if (stopped) co_return stopped;
    const Turns::Meter meter(turns);
    const std::vector<std::string_view> found = splitter.Advance();
    const std::size_t count = offsets_.size() + found.size();
    if (auto failure = Reserve(memory_, script.size() + count * kBytesPerPiece,
                               v1::FAILURE_CODE_INVALID_REQUEST))
      co_return failure;
    for (std::string_view sql : found) {
      // Parsing a long statement would hold the loop, so PostgreSQL is asked.
      doubts_syntax_ = doubts_syntax_ || sql.size() > kScanWindowBytes || !IsKnownSyntax(sql);
      // It keeps the comments before it, and a position in the first is also one in the script.
      sql = {std::exchange(end_of_last, sql.end()), sql.end()};
      pieces_.Add()->set_sql(sql.data(), sql.size());
      offsets_.push_back(sql.data() - script.data());
    }
  }
  if (!pieces_.empty()) pieces_.rbegin()->mutable_sql()->append(end_of_last);
  has_doubtful_string_ = splitter.has_doubtful_string();
  if (splitter.malformed()) {
    // Given all of it as one statement, PostgreSQL runs nothing and says what is wrong.
    pieces_.Clear();
    pieces_.Add()->set_sql(script);
    offsets_.assign(1, 0);
  }
  co_return std::nullopt;
}

bool StepPlan::Pins() const {
  return request_.pin() || std::ranges::any_of(statements_, [](const PlannedStatement& statement) {
           return statement.kind.session.Pins();
         });
}

bool StepPlan::NeedsLongShare(Pinning pinning) const {
  if (request_.pin() || pinning == Pinning::kAlways) return true;
  return std::ranges::any_of(statements_, [&](const PlannedStatement& statement) {
    const Classification& kind = statement.kind;
    const bool carried =
        pinning == Pinning::kWhenNeeded && kind.suspicion.of == Suspicion::Of::kSetting;
    return (kind.session.Pins() && !carried) || kind.scope == Classification::Scope::kStandalone ||
           kind.session.control == SessionEffects::Control::kBegin ||
           kind.session.copy == SessionEffects::Copy::kFromClient;
  });
}

std::optional<Failure> StepPlan::ObjectionOn(const Connection& connection,
                                             const CallSetup& setup) const {
  if (connection.facts().behind_pooler && (Pins() || setup.pinning == v1::PINNING_ALWAYS)) {
    return InvalidRequest(
        "The step would pin the session, and the pooler behind pgkeel keeps no session's state.",
        "Use options.settings, SET LOCAL or a transaction's lock, or connect pgkeel to PostgreSQL "
        "itself.");
  }
  if (has_doubtful_string_ && pieces_.size() > 1 && MayLackStandardStrings(connection, setup)) {
    return InvalidRequest(
        "The script has \\' in a string while standard_conforming_strings is off, so its "
        "statements cannot be told apart.",
        "Write E'...' strings, or send each statement by itself.");
  }
  return std::nullopt;
}

void StepPlan::Locate(Failure& failure) const {
  if (failure.postgres().position() == 0 || failure.statement_index() >= offsets_.size()) return;
  const std::string& script = request_.script();
  const std::size_t start = offsets_[failure.statement_index()];
  const auto before = std::count_if(script.data(), script.data() + start,
                                    [](char c) { return (c & 0xc0) != 0x80; });
  const std::uint32_t position = failure.postgres().position() + static_cast<std::uint32_t>(before);
  failure.mutable_postgres()->set_position(position);
  if (start > 0 || doubtful_syntax() == nullptr) return;
  const auto after = std::ranges::upper_bound(offsets_, SkipCharacters(script, position - 1));
  failure.set_statement_index(static_cast<std::uint32_t>(after - offsets_.begin() - 1));
}

}  // namespace pgkeel
