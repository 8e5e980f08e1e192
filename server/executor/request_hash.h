// What makes two keyed requests the same. The ledger stores it, so it must never change within a
// ledger format.
#ifndef PGKEEL_SERVER_EXECUTOR_REQUEST_HASH_H_
#define PGKEEL_SERVER_EXECUTOR_REQUEST_HASH_H_

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>

#include "server/executor/plan.h"

namespace pgkeel {

// SHA-256 over fields that carry their lengths, so that no two sequences of them collide.
class Digest {
 public:
  Digest();
  Digest(const Digest&) = delete;
  Digest& operator=(const Digest&) = delete;
  ~Digest();

  Digest& Add(std::uint64_t number);    // 8 bytes, big-endian
  Digest& Add(std::string_view bytes);  // its length, and then itself
  std::string Finish();

 private:
  struct Context;
  std::unique_ptr<Context> context_;
};

// Covers the statements, the isolation level and the settings, but no time limit.
std::string RequestHash(Statements statements, const CallSetup& setup);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXECUTOR_REQUEST_HASH_H_
