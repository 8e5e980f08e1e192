#include "server/access/certificates.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>

#include <algorithm>
#include <ctime>
#include <memory>
#include <vector>

#include "absl/strings/str_cat.h"
#include "text/text_file.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxFileBytes = std::size_t{4} << 20;

template <typename T>
using Owned = std::unique_ptr<T, void (*)(T*)>;

Owned<BIO> Reader(const std::string& pem) {
  return {BIO_new_mem_buf(pem.data(), static_cast<int>(pem.size())), BIO_free_all};
}

// Empty unless the whole text is sound, which a file caught half written is not.
std::vector<Owned<X509>> ParseChain(const std::string& pem) {
  const Owned<BIO> reader = Reader(pem);
  std::vector<Owned<X509>> chain;
  while (X509* next = PEM_read_bio_X509(reader.get(), nullptr, nullptr, nullptr)) {
    chain.emplace_back(next, X509_free);
  }
  if (ERR_GET_REASON(ERR_peek_last_error()) != PEM_R_NO_START_LINE) chain.clear();
  ERR_clear_error();
  return chain;
}

Owned<EVP_PKEY> ParseKey(const std::string& pem) {
  const auto no_password = [](char*, int, int, void*) { return 0; };
  return {PEM_read_bio_PrivateKey(Reader(pem).get(), nullptr, no_password, nullptr), EVP_PKEY_free};
}

}  // namespace

absl::Status CheckCertificates(const Certificates& files, const AccessConfig& config) {
  const std::vector<Owned<X509>> chain = ParseChain(files.chain);
  if (chain.empty())
    return absl::InvalidArgumentError("PGKEEL_TLS_CERT_FILE is not a PEM certificate");
  if (X509_cmp_current_time(X509_get0_notAfter(chain.front().get())) <= 0) {
    return absl::InvalidArgumentError("the certificate in PGKEEL_TLS_CERT_FILE has expired");
  }
  const Owned<EVP_PKEY> key = ParseKey(files.key);
  const Owned<SSL_CTX> trial(SSL_CTX_new(TLS_server_method()), SSL_CTX_free);
  const bool strong = SSL_CTX_use_certificate(trial.get(), chain.front().get()) == 1;
  const bool matches =
      key != nullptr && X509_check_private_key(chain.front().get(), key.get()) == 1;
  ERR_clear_error();
  if (key == nullptr) {
    return absl::InvalidArgumentError("PGKEEL_TLS_KEY_FILE is not an unencrypted PEM private key");
  }
  if (!matches) {
    return absl::InvalidArgumentError("PGKEEL_TLS_KEY_FILE is not the key of PGKEEL_TLS_CERT_FILE");
  }
  if (!strong)
    return absl::InvalidArgumentError("PGKEEL_TLS_CERT_FILE has too weak a key or signature");
  if (!config.tls_client_ca_file.empty() && ParseChain(files.client_authorities).empty()) {
    return absl::InvalidArgumentError("PGKEEL_TLS_CLIENT_CA_FILE is not a PEM certificate");
  }
  return absl::OkStatus();
}

std::chrono::sys_seconds ExpiryOf(const Certificates& files) {
  auto earliest = std::chrono::sys_seconds::max();
  for (const Owned<X509>& certificate : ParseChain(files.chain)) {
    std::tm end{};  // one that cannot be read stays in the past, and no client accepts it either
    ASN1_TIME_to_tm(X509_get0_notAfter(certificate.get()), &end);
    earliest = std::min(earliest, std::chrono::sys_seconds(std::chrono::seconds(timegm(&end))));
  }
  return earliest;
}

TlsContext MakeTlsContext(const Certificates& files) {
  TlsContext owner(SSL_CTX_new(TLS_server_method()), SSL_CTX_free);
  SSL_CTX* context = owner.get();
  SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
  // A resumed session would not be checked against authorities that have changed.
  SSL_CTX_set_options(context, SSL_OP_NO_TICKET | SSL_OP_NO_RENEGOTIATION);
  SSL_CTX_set_num_tickets(context, 0);
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  const std::vector<Owned<X509>> chain = ParseChain(files.chain);
  SSL_CTX_use_certificate(context, chain.front().get());
  for (std::size_t i = 1; i < chain.size(); ++i) SSL_CTX_add1_chain_cert(context, chain[i].get());
  SSL_CTX_use_PrivateKey(context, ParseKey(files.key).get());
  for (const Owned<X509>& authority : ParseChain(files.client_authorities)) {
    X509_STORE_add_cert(SSL_CTX_get_cert_store(context), authority.get());
    SSL_CTX_add_client_CA(context, authority.get());
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, nullptr);
  }
  ERR_clear_error();
  return owner;
}

absl::StatusOr<Certificates> ReadCertificates(const AccessConfig& config) {
  absl::Status status;
  const auto read = [&](const char* setting, const std::string& path) {
    if (path.empty()) return std::string();
    const absl::StatusOr<std::string> text = ReadSecretFile(path, kMaxFileBytes);
    if (!text.ok())
      status.Update(absl::NotFoundError(absl::StrCat(setting, ": ", text.status().message())));
    return text.value_or("");
  };
  Certificates files{
      .chain = read("PGKEEL_TLS_CERT_FILE", config.tls_cert_file),
      .key = read("PGKEEL_TLS_KEY_FILE", config.tls_key_file),
      .client_authorities = read("PGKEEL_TLS_CLIENT_CA_FILE", config.tls_client_ca_file)};
  if (!status.ok()) return status;
  return files;
}

}  // namespace pgkeel
