// The service's RPCs.
#ifndef PGKEEL_CLIENT_LIBRARY_METHOD_H_
#define PGKEEL_CLIENT_LIBRARY_METHOD_H_

#include <cstdint>
#include <string>

namespace pgkeel::inline client_library {

enum class Method : std::uint8_t {
  kQuery,
  kStreamQuery,
  kBatch,
  kMultiplex,
  kTransaction,
  kSession,
  kCopyIn,
  kCopyOut,
  kListen,
  kHealth,
  kStats,
  kGetWrite,
  kResetPool,
  kListDeadLetters,
  kRetryDeadLetters,
  kDropDeadLetters,
  kAdoptSpool,
  kPause,
  kResume,
  kListCalls,
  kCancelCall,
  kListStatements,
  kListCallers,
  kReload,
  kGetConfig,
  kStandardHealth,
};

// As gRPC names it: "/pgkeel.v1.DatabaseService/Query".
std::string Path(Method method);

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_METHOD_H_
