#include "server/postgres/server_error.h"

#include <libpq-fe.h>

#include <algorithm>
#include <array>

#include "text/number.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxErrorTextBytes = 500;
constexpr std::size_t kMaxContextBytes = 2000;
constexpr std::size_t kMaxNoticeTextBytes = std::size_t{16} << 10;
constexpr std::size_t kMaxNameBytes = 128;

std::string Field(const pg_result* result, int field, std::size_t max_bytes) {
  const char* text = PQresultErrorField(result, field);
  return text == nullptr ? "" : ClipUtf8(text, max_bytes);
}

v1::Diagnostic Read(const pg_result* result, std::size_t max_text_bytes) {
  v1::Diagnostic out;
  out.set_severity(Field(result, PG_DIAG_SEVERITY_NONLOCALIZED, kMaxNameBytes));
  if (out.severity().empty()) out.set_severity(Field(result, PG_DIAG_SEVERITY, kMaxNameBytes));
  out.set_sqlstate(Field(result, PG_DIAG_SQLSTATE, 5));
  out.set_message(Field(result, PG_DIAG_MESSAGE_PRIMARY, max_text_bytes));
  out.set_detail(Field(result, PG_DIAG_MESSAGE_DETAIL, max_text_bytes));
  out.set_hint(Field(result, PG_DIAG_MESSAGE_HINT, max_text_bytes));
  const std::string position = Field(result, PG_DIAG_STATEMENT_POSITION, kMaxNameBytes);
  out.set_position(ParseNumber<std::uint32_t>(position).value_or(0));
  out.set_schema(Field(result, PG_DIAG_SCHEMA_NAME, kMaxNameBytes));
  out.set_table(Field(result, PG_DIAG_TABLE_NAME, kMaxNameBytes));
  out.set_column(Field(result, PG_DIAG_COLUMN_NAME, kMaxNameBytes));
  out.set_constraint(Field(result, PG_DIAG_CONSTRAINT_NAME, kMaxNameBytes));
  out.set_context(Field(result, PG_DIAG_CONTEXT, std::max(max_text_bytes, kMaxContextBytes)));
  out.set_internal_query(Field(result, PG_DIAG_INTERNAL_QUERY, max_text_bytes));
  out.set_datatype(Field(result, PG_DIAG_DATATYPE_NAME, kMaxNameBytes));
  return out;
}

struct Advice {
  std::string_view sqlstate_prefix;
  bool transient;
  const char* suggestion;
};

// The first match holds.
constexpr auto kAdvice = std::to_array<Advice>({
    {"08P01", false, "Send exactly one parameter for each of $1, $2, ... in the SQL."},
    {"22", false, "Check the values and parameters against the types that they bind to."},
    {"23505", false, "A row with this key exists. Use another key, or ON CONFLICT."},
    {"23", false, "Change the data so that it satisfies the constraint."},
    {"25001", false, "Send this statement alone, through Query, without read_only or a key."},
    {"2D000", false, "Send this statement alone, through Query, without read_only or a key."},
    {"25006", false, "Writes need a writable server and a call without read_only."},
    {"25P02", false, "Send ROLLBACK TO SAVEPOINT, or roll the transaction back."},
    {"40001", true, "It conflicted with another transaction. Run the transaction again."},
    {"40P01", true, "Take locks in a consistent order. Run the transaction again."},
    {"42501", false, "Grant the privilege to pgkeel's database role, or to the role in settings."},
    {"42P18", false, "Cast the parameter in the SQL, as in $1::int, and send none that is unused."},
    {"42", false, "Check the SQL, the names in it and search_path."},
    {"53", true, "The database is short of a resource, so check its capacity. Try again later."},
    {"54", false, "The statement is past one of PostgreSQL's limits. Make it smaller."},
    {"55P03", true, "Another transaction holds the lock. Try again shortly."},
    {"57014", false,
     "Someone cancelled it in the database. Find out why before you send it again."},
    {"", false, "See PostgreSQL's message, detail and hint."},
});

}  // namespace

v1::Diagnostic ReadNotice(const pg_result* result) { return Read(result, kMaxNoticeTextBytes); }

ServerError::ServerError(const pg_result* result)
    : diagnostic_(Read(result, kMaxErrorTextBytes)),
      routine_(Field(result, PG_DIAG_SOURCE_FUNCTION, kMaxNameBytes)) {}

bool ServerError::EndsSession() const {
  return diagnostic_.severity() == "FATAL" || diagnostic_.severity() == "PANIC" || FromMiddlebox();
}

bool ServerError::FromMiddlebox() const { return sqlstate().starts_with("08") && routine_.empty(); }

bool ServerError::IsPoolersQueueTimeout() const {
  return FromMiddlebox() && diagnostic_.message() == "query_wait_timeout";
}

bool ServerError::MeansServerIsAway() const {
  if (!FromMiddlebox()) return diagnostic_.severity() == "PANIC";
  constexpr std::array kLimits = {"query_wait_timeout", "query timeout", "query_timeout",
                                  "client_idle_timeout", "idle transaction timeout"};
  return std::ranges::find(kLimits, diagnostic_.message()) == kLimits.end();
}

bool ServerError::IsSessionTimeout() const {
  return sqlstate() == "25P03" || sqlstate() == "25P04" || sqlstate() == "57P05";
}

bool ServerError::IsInterruption() const { return IsCancel() && !Raised(); }

bool ServerError::IsLockTimeout() const {
  return sqlstate() == "55P03" && routine_ == "ProcessInterrupts";
}

bool ServerError::NeedsOwnTransaction() const {
  return (sqlstate() == "2D000" && !Raised()) || routine_ == "PreventInTransactionBlock";
}

bool ServerError::PrecedesExecution() const {
  return diagnostic_.context().empty() && IsOfParsingOrPlanning();
}

bool ServerError::MayComeFromCache() const {
  const std::string_view context = diagnostic_.context();
  if (context.empty()) return IsOfParsingOrPlanning();
  // While parameters are bound, the outermost context names one as $1 in every language. A
  // function's has its signature in brackets.
  const std::string_view outermost = context.substr(context.rfind('\n') + 1);
  const bool binding = outermost.find('$') < outermost.find('(');
  return binding && (IsOfParsingOrPlanning() || sqlstate() == "22P02" || sqlstate() == "22003");
}

bool ServerError::MayComeFromParameterTypes() const {
  // No such function or operator, an ambiguous one, types that do not match or cast, a parameter
  // of no type or of two, and a literal that is not of the type that a parameter gives it.
  constexpr std::array kStates = {"42883", "42725", "42804", "42846", "42809",
                                  "42P18", "42P08", "22P02", "22003"};
  return std::ranges::find(kStates, sqlstate()) != kStates.end();
}

bool ServerError::IsOfParsingOrPlanning() const {
  if (Raised() || EndsSession() || IsCancel()) return false;
  constexpr std::array<std::string_view, 6> kClasses = {"08", "0A", "26", "3F", "42", "XX"};
  return diagnostic_.position() > 0 ||
         std::ranges::find(kClasses, sqlstate().substr(0, 2)) != kClasses.end();
}

bool ServerError::Raised() const { return routine_ == "exec_stmt_raise"; }

Failure ServerError::ToFailure() const {
  std::string message = diagnostic_.message() + " (SQLSTATE " + sqlstate() + ").";
  Failure failure;
  if (IsLockTimeout()) {
    failure = Transient(v1::FAILURE_CODE_TIMEOUT, "The wait for a lock exceeded lock_timeout.",
                        "Find what holds the lock, or raise lock_timeout in the call's settings.");
  } else {
    const Advice& advice = *std::ranges::find_if(
        kAdvice, [this](const Advice& row) { return sqlstate().starts_with(row.sqlstate_prefix); });
    failure = Permanent(
        sqlstate() == "42501" ? v1::FAILURE_CODE_PERMISSION_DENIED : v1::FAILURE_CODE_QUERY_ERROR,
        std::move(message), advice.suggestion);
    failure.set_retryable(advice.transient);
  }
  *failure.mutable_postgres() = diagnostic_;
  return failure;
}

}  // namespace pgkeel
