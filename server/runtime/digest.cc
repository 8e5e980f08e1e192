#include "server/runtime/digest.h"

#include <endian.h>
#include <openssl/evp.h>

#include <array>

#include "server/runtime/require.h"

namespace pgkeel {

struct Digest::Context {
  std::unique_ptr<EVP_MD_CTX, decltype(&EVP_MD_CTX_free)> evp{EVP_MD_CTX_new(), EVP_MD_CTX_free};
};

Digest::Digest() : context_(std::make_unique<Context>()) {
  Require(EVP_DigestInit_ex(context_->evp.get(), EVP_sha256(), nullptr) == 1, "SHA-256 exists");
}

Digest::~Digest() = default;

Digest& Digest::Add(std::uint64_t number) {
  const std::uint64_t big_endian = htobe64(number);
  EVP_DigestUpdate(context_->evp.get(), &big_endian, sizeof(big_endian));
  return *this;
}

Digest& Digest::Add(std::string_view bytes) {
  Add(bytes.size());
  EVP_DigestUpdate(context_->evp.get(), bytes.data(), bytes.size());
  return *this;
}

std::string Digest::Finish() {
  std::array<unsigned char, 32> digest{};
  EVP_DigestFinal_ex(context_->evp.get(), digest.data(), nullptr);
  return {digest.begin(), digest.end()};
}

}  // namespace pgkeel
