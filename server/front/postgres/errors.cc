#include "server/front/postgres/errors.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "server/postgres/relay/message.h"
#include "server/telemetry/names.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

Outgoing BeginError(const char* severity, std::string_view sqlstate, std::string_view message) {
  Outgoing error('E');
  error.Byte('S').Text(severity).Byte('V').Text(severity);
  error.Byte('C').Text(sqlstate).Byte('M').Text(message);
  return error;
}

std::string InAscii(std::string_view text) {
  std::string printable = Printable(text);
  std::ranges::replace_if(printable, [](unsigned char c) { return c >= 0x80; }, '?');
  return printable;
}

}  // namespace

Failure WithSqlstate(Failure failure, const char* sqlstate) {
  failure.mutable_postgres()->set_sqlstate(sqlstate);
  return failure;
}

Failure ProtocolViolation(std::string message) {
  return WithSqlstate(
      InvalidRequest(std::move(message), "Use a client that speaks PostgreSQL's protocol 3.0."),
      "08P01");
}

std::string SqlstateOf(const Failure& failure, Moment moment) {
  if (failure.outcome() == v1::OUTCOME_UNKNOWN) return "08007";
  if (failure.has_postgres()) return failure.postgres().sqlstate();
  const v1::FailureCode code = failure.code();
  if (code == v1::FAILURE_CODE_UNAUTHENTICATED || code == v1::FAILURE_CODE_PERMISSION_DENIED)
    return "28000";
  if (code == v1::FAILURE_CODE_INVALID_REQUEST) return "54000";
  if (moment == Moment::kLogin) return code == v1::FAILURE_CODE_POOL_EXHAUSTED ? "53300" : "57P03";
  if (code == v1::FAILURE_CODE_SHUTTING_DOWN) return "57P01";
  if (moment == Moment::kEnd) return "08006";
  // Npgsql empties its whole pool on class 53 or 57P0x, and HikariCP evicts a connection on 08.
  return code == v1::FAILURE_CODE_TIMEOUT || code == v1::FAILURE_CODE_CANCELLED ? "57014" : "55000";
}

std::string ErrorMessage(const Failure& failure, Moment moment) {
  // Some drivers show nothing but the message.
  const std::string message = fmt::format("pgkeel [{}, {}]: {}", Name(failure.code()),
                                          Name(failure.outcome()), InAscii(failure.message()));
  return BeginError(moment == Moment::kSession ? "ERROR" : "FATAL", SqlstateOf(failure, moment),
                    message)
      .Byte('H')
      .Text(InAscii(failure.suggestion()))
      .Byte('\0')
      .Finish();
}

std::string_view SqlstateIn(std::string_view message) {
  return message.empty() ? "" : ErrorField(message.substr(kMessageHeadBytes), 'C');
}

Failure FailureIn(std::string_view message) {
  const std::string sqlstate(SqlstateIn(message));
  Failure failure;
  failure.set_code(sqlstate == "42501" ? v1::FAILURE_CODE_PERMISSION_DENIED
                                       : v1::FAILURE_CODE_QUERY_ERROR);
  failure.mutable_postgres()->set_sqlstate(sqlstate);
  return failure;
}

std::string AsFatal(std::string_view message) {
  BodyReader fields(message.substr(kMessageHeadBytes));
  Outgoing fatal('E');
  for (char code = fields.Byte(); code != '\0'; code = fields.Byte()) {
    const std::string_view value = fields.Text();
    fatal.Byte(code).Text(code == 'S' || code == 'V' ? "FATAL" : value);
  }
  return fatal.Byte('\0').Finish();
}

std::string StaleStatementError() {
  // Drivers look for the routine, and then prepare the statement again.
  return BeginError("ERROR", "0A000", "cached plan must not change result type")
      .Byte('F')
      .Text("plancache.c")
      .Byte('R')
      .Text("RevalidateCachedQuery")
      .Byte('\0')
      .Finish();
}

}  // namespace pgkeel
