#include "server/access/scram.h"

#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <openssl/rand.h>
#include <openssl/sha.h>

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "server/runtime/require.h"

namespace pgkeel {
namespace {

constexpr int kScramIterations = 4096;  // PostgreSQL's default, and the least that pgjdbc takes
constexpr std::size_t kSaltBytes = 16;
constexpr std::string_view kPlainMechanism = "SCRAM-SHA-256";
constexpr std::string_view kBoundMechanism = "SCRAM-SHA-256-PLUS";

const unsigned char* Unsigned(const std::string& bytes) {
  return reinterpret_cast<const unsigned char*>(bytes.data());
}
unsigned char* Unsigned(std::string& bytes) {
  return reinterpret_cast<unsigned char*>(bytes.data());
}

std::string Hmac(const std::string& key, const std::string& text) {
  std::string mac(SHA256_DIGEST_LENGTH, '\0');
  HMAC(EVP_sha256(), key.data(), static_cast<int>(key.size()), Unsigned(text), text.size(),
       Unsigned(mac), nullptr);
  return mac;
}

std::string Sha256(const std::string& bytes) {
  std::string hash(SHA256_DIGEST_LENGTH, '\0');
  SHA256(Unsigned(bytes), bytes.size(), Unsigned(hash));
  return hash;
}

// Takes what comes before the next comma, and the comma.
std::string_view TakePart(std::string_view& rest) {
  const std::string_view part = rest.substr(0, rest.find(','));
  rest.remove_prefix(std::min(rest.size(), part.size() + 1));
  return part;
}

absl::Status Malformed(const std::string& why) {
  return absl::InvalidArgumentError("The SCRAM exchange is malformed: " + why + ".");
}

}  // namespace

std::string RandomBytes(std::size_t count) {
  std::string bytes(count, '\0');
  Require(RAND_bytes(Unsigned(bytes), static_cast<int>(count)) == 1, "there are random bytes");
  return bytes;
}

std::string ScramSalts::Of(const std::string& name) const {
  return Hmac(secret_, name).substr(0, kSaltBytes);
}

ScramSecret DeriveScramSecret(const std::string& password, const std::string& salt) {
  std::string salted(SHA256_DIGEST_LENGTH, '\0');
  PKCS5_PBKDF2_HMAC(password.data(), static_cast<int>(password.size()), Unsigned(salt),
                    static_cast<int>(salt.size()), kScramIterations, EVP_sha256(),
                    SHA256_DIGEST_LENGTH, Unsigned(salted));
  return {.stored_key = Sha256(Hmac(salted, "Client Key")),
          .server_key = Hmac(salted, "Server Key")};
}

ScramExchange::ScramExchange(std::string salt, std::string end_point, std::string nonce)
    : salt_(std::move(salt)), end_point_(std::move(end_point)), nonce_(std::move(nonce)) {}

std::vector<std::string_view> ScramExchange::Mechanisms() const {
  if (end_point_.empty()) return {kPlainMechanism};
  return {kBoundMechanism, kPlainMechanism};
}

absl::StatusOr<std::string> ScramExchange::TakeFirst(std::string_view mechanism,
                                                     std::string_view message) {
  if (std::ranges::count(Mechanisms(), mechanism) == 0)
    return Malformed("the client chose a mechanism that was not offered");
  std::string_view bare = message;
  const std::string_view flag = TakePart(bare);
  const bool bound = mechanism == kBoundMechanism;
  if (bound ? flag != "p=tls-server-end-point" : flag != "n" && flag != "y")
    return Malformed("its channel binding does not fit its mechanism");
  // The client could bind, and was told that the server cannot: someone has changed the offer.
  if (flag == "y" && !end_point_.empty())
    return Malformed("the offer of channel binding did not reach the client");
  if (!TakePart(bare).empty()) return Malformed("it has an authorization identity");
  binding_ =
      std::string(message.substr(0, message.size() - bare.size())) + (bound ? end_point_ : "");

  // As in PostgreSQL, the name in the start-up packet counts, and not this one.
  std::string_view rest = bare;
  if (!TakePart(rest).starts_with("n=")) return Malformed("the first message has no user");
  const std::string_view nonce = TakePart(rest);
  if (!nonce.starts_with("r=") || !std::ranges::all_of(nonce, absl::ascii_isgraph))
    return Malformed("the first message has no printable nonce");
  nonce_.insert(0, nonce);
  std::string first =
      nonce_ + ",s=" + absl::Base64Escape(salt_) + ",i=" + std::to_string(kScramIterations);
  signed_ = std::string(bare) + "," + first + ",";
  return first;
}

absl::Status ScramExchange::TakeFinal(std::string_view message) {
  std::string_view rest = message;
  if (TakePart(rest) != "c=" + absl::Base64Escape(binding_))
    return Malformed("the client is bound to another channel");
  if (TakePart(rest) != nonce_) return Malformed("the final message has another nonce");
  const std::size_t proof = message.rfind(",p=");
  if (proof == std::string_view::npos ||
      !absl::Base64Unescape(std::string(message.substr(proof + 3)), &proof_) ||
      proof_.size() != SHA256_DIGEST_LENGTH) {
    proof_.clear();
    return Malformed("the final message has no proof");
  }
  signed_ += message.substr(0, proof);
  return absl::OkStatus();
}

std::optional<std::string> ScramExchange::Verify(const ScramSecret& secret) const {
  if (proof_.empty() || secret.stored_key.size() != proof_.size()) return std::nullopt;
  std::string client_key = Hmac(secret.stored_key, signed_);
  for (std::size_t i = 0; i < client_key.size(); ++i) client_key[i] ^= proof_[i];
  if (CRYPTO_memcmp(Sha256(client_key).data(), secret.stored_key.data(), proof_.size()) != 0)
    return std::nullopt;
  return "v=" + absl::Base64Escape(Hmac(secret.server_key, signed_));
}

}  // namespace pgkeel
