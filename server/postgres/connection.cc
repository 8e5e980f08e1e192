#include "server/postgres/connection.h"

#include <fmt/core.h>
#include <libpq-fe.h>

#include <algorithm>
#include <utility>

#include "absl/strings/str_join.h"
#include "server/postgres/own_query.h"
#include "text/number.h"

namespace pgkeel {
namespace {

const std::string& Unlock() {
  static const std::string kSql = fmt::format(
      "SELECT pg_catalog.num_nulls({}, pg_catalog.pg_advisory_unlock_all(), "
      "pg_catalog.setseed($1)), "
      "pg_catalog.current_setting('synchronous_standby_names'), "
      "pg_catalog.date_part('epoch', pg_catalog.clock_timestamp()), pg_catalog.pg_my_temp_schema()",
      kLeaveRoleCall);
  return kSql;
}
// As that, with a second row if a function ran PREPARE, which only the full reset undoes.
const std::string& UnlockAndScan() {
  static const std::string kSql = Unlock() +
                                  " UNION ALL SELECT NULL, NULL, NULL, NULL FROM "
                                  "pg_catalog.pg_prepared_statement() WHERE from_sql";
  return kSql;
}

}  // namespace

Connection::Connection(std::uint64_t id, std::unique_ptr<Pipeline> pipeline, TypeCatalog types,
                       SessionFacts facts)
    : id_(id),
      pipeline_(std::move(pipeline)),
      types_(std::move(types)),
      facts_(std::move(facts)),
      application_name_(Reported("application_name")) {}

bool Connection::ServerIsReadOnly() const {
  return Reports("in_hot_standby") ||
         read_only_before_session_.value_or(Reports("default_transaction_read_only"));
}

void Connection::BeginSession() {
  Dirty();
  if (!read_only_before_session_)
    read_only_before_session_ = Reports("default_transaction_read_only");
}

std::string_view Connection::Reported(const char* setting) const {
  const char* value = PQparameterStatus(pipeline_->raw(), setting);
  return value == nullptr ? "" : value;
}

std::string Connection::LabelFor(const std::string& caller) const {
  constexpr std::size_t kMaxBytes = 63;  // or PostgreSQL cuts it, with a notice
  if (caller.empty()) return "";
  std::string label = application_name_.substr(0, kMaxBytes / 2) + "/" + caller;
  // PostgreSQL shows only ASCII there, and the database's encoding may hold no more.
  std::ranges::replace_if(label, [](unsigned char c) { return c >= 0x80; }, '?');
  label.resize(std::min(label.size(), kMaxBytes));
  // After a flight that ended inside a transaction, it is that transaction's label.
  const std::string_view name = Reported("application_name");
  return interim_reset_ || name == application_name_ || name == label ? label : "";
}

bool Connection::HasSynchronousStandby() const {
  return facts_.names_standbys && !Reports("in_hot_standby");
}

Connection::Transaction Connection::transaction() const {
  switch (PQtransactionStatus(pipeline_->raw())) {
    case PQTRANS_IDLE:
      return Transaction::kNone;
    case PQTRANS_INERROR:
      return Transaction::kAborted;
    default:
      return Transaction::kOpen;
  }
}

bool Connection::clean() const {
  return !dirty_ && !tainted_ && !pipeline_->flying() && !pipeline_->breakage() &&
         !pipeline_->canceller().state() && transaction() == Transaction::kNone;
}

std::optional<Reply> Connection::Poll() {
  while (auto reply = pipeline_->Poll()) {
    const Purpose purpose = reply->command().purpose;
    if (purpose == Purpose::kStatement && reply->kind() == Reply::Kind::kRow) return reply;
    if (purpose == Purpose::kLimit || purpose == Purpose::kResetCheck ||
        purpose == Purpose::kStandbys)
      NoteStandbysAndTime(*reply);
    if (purpose == Purpose::kLasting)
      tainted_ |= reply->kind() == Reply::Kind::kError || reply->Cell(0) == "t";
    if (reply->kind() == Reply::Kind::kError) {
      NoteError();
    } else if (reply->kind() == Reply::Kind::kLanded) {
      NoteLanding();
    } else if (purpose == Purpose::kResetCheck) {
      const bool met_temp_schema =
          reply->columns() > 3 && reply->Cell(3) != "0" && !std::exchange(discards_temp_, true);
      reset_passed_ =
          (reply->tag() == "SELECT 1" && !met_temp_schema) || reply->tag() == "DISCARD ALL";
      tainted_ |= std::exchange(interim_reset_, false) && !std::exchange(reset_passed_, false);
      continue;
    } else if (purpose == Purpose::kStatement && reply->kind() == Reply::Kind::kDone) {
      if (reply->tag() == "DEALLOCATE ALL" || reply->tag() == "DISCARD ALL")
        pipeline_->cache().Clear();
    } else if (purpose == Purpose::kScan) {
      scan_rule_.Paid();
    } else if (purpose == Purpose::kDiscard) {
      --discards_in_flight_;
    } else if (purpose == Purpose::kLookUp) {
      if (reply->kind() == Reply::Kind::kRow) LearnType(*reply);
      continue;
    }
    return reply;
  }
  return std::nullopt;
}

// PostgreSQL skips the rest of the flight.
void Connection::NoteError() {
  reset_passed_ = interim_reset_ = false;
  put_off_for_.clear();
  scan_rule_.Suspect();
  if (std::exchange(discards_in_flight_, 0) > 0) cached_plan_context_.reset();
}

void Connection::NoteLanding() {
  answered_ = true;
  if (std::exchange(reset_passed_, false)) {
    dirty_ = names_distrusted_ = may_have_lasting_state_ = false;
    scan_rule_.ResetPassed();
    read_only_before_session_.reset();
    unreset_for_.clear();
  } else if (!put_off_for_.empty()) {
    dirty_ = false;
    unreset_for_ = std::exchange(put_off_for_, {});
  }
}

void Connection::NoteStandbysAndTime(const Reply& reply) {
  if (reply.columns() > 1) facts_.names_standbys = !reply.Cell(1).value_or("").empty();
  const auto seconds = [&](int column) {
    return ParseNumber<double>(reply.Cell(column).value_or(""));
  };
  if (reply.command().purpose == Purpose::kLimit && reply.columns() > 3 && !began_at_)
    began_at_ = seconds(3);
  if (reply.command().purpose == Purpose::kResetCheck && reply.columns() > 2)
    ended_at_ = seconds(2);
}

std::optional<Duration> Connection::TakeBusyTime() {
  const std::optional<double> began = std::exchange(began_at_, std::nullopt);
  const std::optional<double> ended = std::exchange(ended_at_, std::nullopt);
  if (!began || !ended || *ended < *began) return std::nullopt;
  return std::chrono::round<Duration>(std::chrono::duration<double>(*ended - *began));
}

void Connection::SendCacheExpiry(Command command, std::uint64_t schema_version) {
  StatementCache& cache = pipeline_->cache();
  const bool distrusted = !schema_version_;
  const bool changed = std::exchange(schema_version_, schema_version) != schema_version;
  if (changed) types_.ForgetUserTypes();
  if (!changed && !cache.Expired(Clock::now())) return;
  cached_plan_context_.reset();
  if (cache.empty() && !distrusted) return;
  cache.Clear();
  pipeline_->Send(command, "DEALLOCATE ALL", {});
}

void Connection::SendCachedPlanExpiry(std::uint32_t statement, const std::string* context) {
  if (context != nullptr && cached_plan_context_ == *context) return;
  cached_plan_context_.reset();
  // A pooler may hand over any of its sessions, whoever used it last.
  if (context != nullptr && !facts_.behind_pooler) cached_plan_context_ = *context;
  ++discards_in_flight_;
  pipeline_->Send({.purpose = Purpose::kDiscard, .statement = statement}, "DISCARD PLANS", {});
}

void Connection::SendLookUp(Command command, const std::set<TypeOid>& types) {
  const std::string list = "{" + absl::StrJoin(types, ",") + "}";
  pipeline_->Send(command, TypeCatalog::LookUpSql(), Parameters().AddText(list.c_str()));
}

void Connection::SendStandbyQuestion() {
  pipeline_->Send({.purpose = Purpose::kStandbys},
                  "SELECT NULL, pg_catalog.current_setting('synchronous_standby_names')", {});
}

void Connection::SendReset() {
  const auto send = names_distrusted_ ? &Pipeline::Send : &Pipeline::SendOwn;
  discards_temp_ |= facts_.behind_pooler;
  for (const char* sql : kResetCommands) {
    if (discards_temp_ || std::string_view(sql) != "DISCARD TEMP")
      (*pipeline_.*send)({.purpose = Purpose::kReset}, sql, {});
  }
  if (may_have_lasting_state_ && !facts_.lasting_state_checks.empty()) {
    (*pipeline_.*send)({.purpose = Purpose::kReset}, kLeaveRoleCommand, {});
    for (const std::string& sql : facts_.lasting_state_checks)
      (*pipeline_.*send)({.purpose = Purpose::kLasting}, sql.c_str(), {});
  }
  const char* check = scan_rule_.ResetScans() ? UnlockAndScan().c_str() : Unlock().c_str();
  const std::string seed = NewSeed();
  (*pipeline_.*send)({.purpose = Purpose::kResetCheck}, check, Parameters().AddText(seed.c_str()));
}

void Connection::SendLastingStateCheck() {
  for (const std::string& sql : facts_.lasting_state_checks)
    pipeline_->Send({.purpose = Purpose::kLasting}, sql.c_str(), {});
}

void Connection::SendFullReset() {
  pipeline_->cache().Clear();
  pipeline_->Send({.purpose = Purpose::kResetCheck}, "DISCARD ALL", {});
}

void Connection::LearnType(const Reply& row) {
  const auto text = [&](int column) { return std::string(row.Cell(column).value_or("")); };
  const auto oid = [&](int column) { return ParseNumber<TypeOid>(text(column)).value_or(0); };
  types_.Add(oid(0), {.name = text(1), .base = oid(2), .element = oid(3), .delimiter = text(4)[0]});
}

}  // namespace pgkeel
