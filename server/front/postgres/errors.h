// pgkeel's own failures, as PostgreSQL's errors.
#ifndef PGKEEL_SERVER_FRONT_POSTGRES_ERRORS_H_
#define PGKEEL_SERVER_FRONT_POSTGRES_ERRORS_H_

#include <cstdint>
#include <string>
#include <string_view>

#include "server/policy/failure.h"

namespace pgkeel {

enum class Moment : std::uint8_t {
  kLogin,    // the error is FATAL
  kSession,  // it is an ERROR
  kEnd,      // it is FATAL, and closes a client that had logged in
};

// A failure that is to have this SQLSTATE, whatever its code.
Failure WithSqlstate(Failure failure, const char* sqlstate);
Failure ProtocolViolation(std::string message);

std::string SqlstateOf(const Failure& failure, Moment moment);

// The whole message. Its text is ASCII, which every client encoding can hold.
std::string ErrorMessage(const Failure& failure, Moment moment);

std::string_view SqlstateIn(std::string_view message);  // empty if the message is
// As much of a failure as the metrics and a span need, of a client that was sent this error.
Failure FailureIn(std::string_view message);

// One of PostgreSQL's errors, with the severity FATAL.
std::string AsFatal(std::string_view message);

// What PostgreSQL says of a prepared statement whose result type has changed.
std::string StaleStatementError();

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_POSTGRES_ERRORS_H_
