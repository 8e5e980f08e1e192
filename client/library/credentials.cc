#include "client/library/credentials.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509.h>

#include <algorithm>
#include <memory>
#include <utility>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/ascii.h"
#include "absl/strings/str_format.h"
#include "client/library/local_failure.h"
#include "text/secret_path.h"
#include "text/text_file.h"
#include "text/utf8.h"

namespace pgkeel::inline client_library {
namespace {

constexpr std::size_t kMaxFileBytes = 4 << 20;
constexpr std::size_t kMaxTokenBytes = 4096;  // gRPC refuses headers of 8 KiB in all

using Bio = std::unique_ptr<BIO, decltype(&BIO_free)>;
using Certificate = std::unique_ptr<X509, decltype(&X509_free)>;
using Key = std::unique_ptr<EVP_PKEY, decltype(&EVP_PKEY_free)>;

v1::Failure Unusable(const std::string& message, std::string suggestion) {
  return MakeFailure(v1::FAILURE_CODE_UNAUTHENTICATED, v1::OUTCOME_NOT_EXECUTED, Printable(message),
                     std::move(suggestion));
}

Expected<std::string> Read(const std::string& what, const std::string& path) {
  const char* const suggestion = "Give the path of a file that this user may read.";
  if (PathMayBeSecret(path, PathEvidence::kAbsolute)) {
    return Unusable("Cannot read the " + what + ": there is no such file.", suggestion);
  }
  absl::StatusOr<std::string> text = ReadTextFile(path, kMaxFileBytes);
  if (text.ok()) return *std::move(text);
  return Unusable("Cannot read the " + what + " " + std::string(text.status().message()),
                  suggestion);
}

Expected<std::string> LoadToken(const ClientOptions& options) {
  if (options.token.empty() && options.token_file.empty()) return std::string();
  std::string token = options.token;
  std::string origin = "The token";
  if (!options.token_file.empty()) {
    if (!token.empty())
      return Unusable("There is both a token and a token file.", "Give only one.");
    Expected<std::string> text = Read("token file", options.token_file);
    if (!text.ok()) return text;
    token = *std::move(text);
    origin += " in " + options.token_file;
  }
  absl::StripAsciiWhitespace(&token);
  const char* const suggestion = "Give one token alone, without the caller's name or \"Bearer\".";
  if (token.empty()) return Unusable(origin + " is empty.", suggestion);
  if (token.size() > kMaxTokenBytes) return Unusable(origin + " is too long.", suggestion);
  if (!std::ranges::all_of(token, absl::ascii_isgraph)) {
    return Unusable(origin + " has a space, a line break or a character that is not ASCII.",
                    suggestion);
  }
  return token;
}

// Without it OpenSSL would ask the terminal for an encrypted key's password.
int NoPassword(char* /*buffer*/, int /*size*/, int /*writing*/, void* /*data*/) { return -1; }

Bio Open(const std::string& pem) {
  return {BIO_new_mem_buf(pem.data(), static_cast<int>(pem.size())), BIO_free};
}

Expected<Certificate> FirstCertificate(const std::string& pem, const std::string& path) {
  Certificate certificate(PEM_read_bio_X509(Open(pem).get(), nullptr, NoPassword, nullptr),
                          X509_free);
  if (certificate != nullptr) return certificate;
  return Unusable(path + " holds no certificate.",
                  "Give a PEM file, which has a line \"-----BEGIN CERTIFICATE-----\".");
}

std::string Shown(const ASN1_TIME* time) {
  std::tm parts{};
  ASN1_TIME_to_tm(time, &parts);
  return absl::StrFormat("%04d-%02d-%02d %02d:%02d:%02d UTC", parts.tm_year + 1900,
                         parts.tm_mon + 1, parts.tm_mday, parts.tm_hour, parts.tm_min,
                         parts.tm_sec);
}

Expected<void> LoadAuthorities(const TlsOptions& tls, Credentials::Pem& pem) {
  if (tls.ca_file.empty()) return {};
  Expected<std::string> text = Read("CA file", tls.ca_file);
  if (!text.ok()) return text.failure();
  if (const auto first = FirstCertificate(*text, tls.ca_file); !first.ok()) return first.failure();
  pem.authorities = *std::move(text);
  return {};
}

Expected<void> LoadIdentity(const TlsOptions& tls, Credentials::Pem& pem) {
  if (tls.cert_file.empty() && tls.key_file.empty()) return {};
  if (tls.cert_file.empty() || tls.key_file.empty()) {
    return Unusable("A client certificate needs a certificate file and a key file.", "Give both.");
  }
  Expected<std::string> certificate_text = Read("certificate file", tls.cert_file);
  if (!certificate_text.ok()) return certificate_text.failure();
  Expected<std::string> key_text = Read("key file", tls.key_file);
  if (!key_text.ok()) return key_text.failure();

  const Expected<Certificate> certificate = FirstCertificate(*certificate_text, tls.cert_file);
  if (!certificate.ok()) return certificate.failure();
  const std::string named = "The certificate in " + tls.cert_file;
  if (const ASN1_TIME* end = X509_get0_notAfter(certificate->get());
      X509_cmp_current_time(end) < 0) {
    return Unusable(named + " expired at " + Shown(end) + ".", "Renew it.");
  }
  if (const ASN1_TIME* start = X509_get0_notBefore(certificate->get());
      X509_cmp_current_time(start) > 0) {
    return Unusable(named + " is not valid until " + Shown(start) + ".",
                    "Check this machine's clock.");
  }
  const Key key(PEM_read_bio_PrivateKey(Open(*key_text).get(), nullptr, NoPassword, nullptr),
                EVP_PKEY_free);
  if (key == nullptr) {
    return Unusable(tls.key_file + " holds no private key, or an encrypted one.",
                    "Give a PEM key that has no password.");
  }
  if (X509_check_private_key(certificate->get(), key.get()) != 1) {
    return Unusable(named + " does not match the key in " + tls.key_file + ".",
                    "Give the key that the certificate was issued for.");
  }
  pem.certificate = *std::move(certificate_text);
  pem.key = *std::move(key_text);
  return {};
}

}  // namespace

Expected<Credentials> LoadCredentials(const ClientOptions& options) {
  Expected<std::string> token = LoadToken(options);
  if (!token.ok()) return token.failure();
  Credentials credentials{.token = *std::move(token)};
  if (!options.tls.has_value()) return credentials;
  // An error left on this thread would be blamed on its next TLS read.
  const absl::Cleanup forget_errors = [] { ERR_clear_error(); };
  Expected<void> loaded = LoadAuthorities(*options.tls, credentials.pem);
  if (loaded.ok()) loaded = LoadIdentity(*options.tls, credentials.pem);
  if (!loaded.ok()) return loaded.failure();
  return credentials;
}

}  // namespace pgkeel::inline client_library
