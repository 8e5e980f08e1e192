// The fixed sets that logs, metrics and Stats count by, and their names.
#ifndef PGKEEL_SERVER_TELEMETRY_NAMES_H_
#define PGKEEL_SERVER_TELEMETRY_NAMES_H_

#include <array>
#include <cstdint>
#include <string>
#include <string_view>

#include "pgkeel/v1/failure.pb.h"

namespace pgkeel {

// The RPCs that carry SQL.
enum class Rpc : std::uint8_t {
  kQuery,
  kStreamQuery,
  kBatch,
  kTransaction,
  kSession,
  kCopyIn,
  kCopyOut,
  kListen,
  kMultiplex,
  kPostgres,  // a client of the PostgreSQL port
};
inline constexpr auto kRpcNames =
    std::to_array<std::string_view>({"Query", "StreamQuery", "Batch", "Transaction", "Session",
                                     "CopyIn", "CopyOut", "Listen", "Multiplex", "Postgres"});

// Why a connection was closed.
enum class CloseReason : std::uint8_t {
  kLifetime,
  kQueries,
  kIdle,
  kLost,
  kStalled,
  kCheckFailed,
  kDirty,
  kOversized,
  kReadOnly,
  kReset,
  kOrphaned,
  kShutdown,
  kSchemaChanged,
  kPaused,
  kResized,
  kOtherLogin,
};
inline constexpr auto kCloseReasonNames = std::to_array<std::string_view>(
    {"lifetime", "queries", "idle", "lost", "stalled", "check_failed", "dirty", "oversized",
     "read_only", "reset", "orphaned", "shutdown", "schema_changed", "paused", "resized",
     "other_login"});

// How a pause ended.
enum class PauseEnd : std::uint8_t { kResumed, kExpired, kFailed };
inline constexpr auto kPauseEndNames =
    std::to_array<std::string_view>({"resumed", "expired", "failed"});

inline std::string_view Name(Rpc rpc) { return kRpcNames.at(static_cast<std::size_t>(rpc)); }
inline std::string_view Name(CloseReason reason) {
  return kCloseReasonNames.at(static_cast<std::size_t>(reason));
}

// In lower case and without the prefix: "pool_exhausted". The unspecified failure code is "ok".
std::string Name(v1::FailureCode code);
std::string Name(v1::Outcome outcome);
std::string Name(v1::LifecycleState state);
std::string Name(v1::CircuitState state);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TELEMETRY_NAMES_H_
