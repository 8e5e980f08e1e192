#include "server/postgres/libpq/login_refusal.h"

#include <libpq-fe.h>
#include <poll.h>

#include <algorithm>
#include <array>
#include <memory>
#include <optional>

#include "absl/strings/match.h"

namespace pgkeel {
namespace {

// libpq puts this after the severity of a message from the server, and nowhere in its own.
constexpr const char* kAfterSeverity = ":  ";

// The message of a new attempt, with each SQLSTATE in it. Empty if it succeeds, and nothing if it
// is late.
std::optional<std::string> FailVerbosely(const std::string& connection_string, Duration limit) {
  const TimePoint deadline = Clock::now() + limit;
  const std::unique_ptr<PGconn, decltype(&PQfinish)> connection(
      PQconnectStart(connection_string.c_str()), PQfinish);
  PQsetErrorVerbosity(connection.get(), PQERRORS_VERBOSE);
  PostgresPollingStatusType status = PGRES_POLLING_WRITING;
  while (PQstatus(connection.get()) != CONNECTION_BAD) {
    pollfd socket{.fd = PQsocket(connection.get()), .events = POLLOUT};
    if (status == PGRES_POLLING_READING) socket.events = POLLIN;
    const auto left = static_cast<int>((deadline - Clock::now()) / 1ms);
    if (status == PGRES_POLLING_OK) return "";
    if (left <= 0 || poll(&socket, 1, left) <= 0) return std::nullopt;
    status = PQconnectPoll(connection.get());
  }
  return PQerrorMessage(connection.get());
}

bool NamesARefusal(const std::string& verbose) {
  // Not authorised, a wrong password, no right to connect, and no such database.
  constexpr std::array kStates = {"28000", "28P01", "42501", "3D000"};
  const auto has = [&](const char* sqlstate) {
    return absl::StrContains(verbose, kAfterSeverity + std::string(sqlstate) + ": ");
  };
  // PgBouncer has one SQLSTATE for all that it says, and one language.
  return std::ranges::any_of(kStates, has) ||
         (has("08P01") && absl::StrContains(verbose, "authentication failed"));
}

}  // namespace

LoginRefusals::Finding LoginRefusals::Judge(const std::string& message,
                                            const std::string& connection_string, Duration limit) {
  // libpq's own words are not translated, since the process never chooses a locale.
  if (absl::StrContains(message, "fe_sendauth")) return Finding::kRefused;
  if (!absl::StrContains(message, kAfterSeverity)) return Finding::kOther;
  const std::lock_guard lock(mutex_);  // attempts that failed together ask once
  if (message != last_message_) {
    const std::optional<std::string> verbose = FailVerbosely(connection_string, limit);
    if (verbose && verbose->empty()) return Finding::kPassed;
    last_message_ = message;
    last_finding_ = verbose && NamesARefusal(*verbose) ? Finding::kRefused : Finding::kOther;
  }
  return last_finding_;
}

}  // namespace pgkeel
