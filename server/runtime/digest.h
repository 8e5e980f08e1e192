// A cryptographic hash of a sequence of numbers and texts.
#ifndef PGKEEL_SERVER_RUNTIME_DIGEST_H_
#define PGKEEL_SERVER_RUNTIME_DIGEST_H_

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>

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

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RUNTIME_DIGEST_H_
