#include "tests/support/certificates.h"

#include <openssl/pem.h>
#include <openssl/x509v3.h>

#include <random>
#include <stdexcept>

namespace pgkeel::test {
namespace {

template <typename T>
using Owned = std::unique_ptr<T, void (*)(T*)>;

Owned<EVP_PKEY> NewKey() {
  return {EVP_PKEY_Q_keygen(nullptr, nullptr, "EC", "P-256"), EVP_PKEY_free};
}

template <typename Write>
std::string ToPem(const Write& write) {
  const Owned<BIO> memory(BIO_new(BIO_s_mem()), BIO_free_all);
  if (write(memory.get()) != 1) throw std::runtime_error("cannot write PEM");
  char* text = nullptr;
  const auto size = BIO_get_mem_data(memory.get(), &text);
  return {text, static_cast<std::size_t>(size)};
}

std::time_t InDays(int days) { return std::time(nullptr) + std::time_t{days} * 24 * 3600; }

// Without an `issuer` it is an authority, and signs itself.
Owned<X509> Sign(const std::string& name, EVP_PKEY* key, std::time_t expiry, X509* issuer,
                 EVP_PKEY* signer) {
  Owned<X509> made(X509_new(), X509_free);
  X509* certificate = made.get();
  X509_set_version(certificate, X509_VERSION_3);
  ASN1_INTEGER_set(X509_get_serialNumber(certificate), std::random_device()());
  X509_time_adj_ex(X509_getm_notBefore(certificate), -30, 0, nullptr);
  ASN1_TIME_set(X509_getm_notAfter(certificate), expiry);
  X509_NAME_add_entry_by_txt(X509_get_subject_name(certificate), "CN", MBSTRING_UTF8,
                             reinterpret_cast<const unsigned char*>(name.c_str()), -1, -1, 0);
  X509_set_issuer_name(certificate,
                       X509_get_subject_name(issuer == nullptr ? certificate : issuer));
  X509_set_pubkey(certificate, key);
  const Owned<X509_EXTENSION> extension(
      issuer == nullptr
          ? X509V3_EXT_conf_nid(nullptr, nullptr, NID_basic_constraints, "critical,CA:TRUE")
          : X509V3_EXT_conf_nid(nullptr, nullptr, NID_subject_alt_name,
                                "DNS:localhost,IP:127.0.0.1"),
      X509_EXTENSION_free);
  X509_add_ext(certificate, extension.get(), -1);
  if (X509_sign(certificate, signer, EVP_sha256()) == 0) throw std::runtime_error("cannot sign");
  return made;
}

std::string ToPem(const Owned<X509>& certificate) {
  return ToPem([&](BIO* out) { return PEM_write_bio_X509(out, certificate.get()); });
}

}  // namespace

struct Authority::Keys {
  Owned<EVP_PKEY> key = NewKey();
  Owned<X509> certificate = Sign("test authority", key.get(), InDays(2), nullptr, key.get());
};

Authority::Authority() : keys_(std::make_unique<Keys>()), certificate_(ToPem(keys_->certificate)) {}

Authority::~Authority() = default;

Identity Authority::Issue(const std::string& common_name, int days) const {
  return IssueUntil(common_name, InDays(days));
}

Identity Authority::IssueUntil(const std::string& common_name, std::time_t expiry) const {
  const Owned<EVP_PKEY> key = NewKey();
  return {.certificate = ToPem(
              Sign(common_name, key.get(), expiry, keys_->certificate.get(), keys_->key.get())),
          .key = ToPem([&](BIO* out) {
            return PEM_write_bio_PrivateKey(out, key.get(), nullptr, nullptr, 0, nullptr, nullptr);
          })};
}

}  // namespace pgkeel::test
