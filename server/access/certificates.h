// The server's TLS files, checked so that a bad one is explained rather than served.
#ifndef PGKEEL_SERVER_ACCESS_CERTIFICATES_H_
#define PGKEEL_SERVER_ACCESS_CERTIFICATES_H_

#include <chrono>
#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "server/config/config.h"

struct ssl_ctx_st;

namespace pgkeel {

struct Certificates {
  bool operator==(const Certificates&) const = default;

  std::string chain;
  std::string key;
  std::string client_authorities;  // empty without mutual TLS
};

using TlsContext = std::shared_ptr<ssl_ctx_st>;

// A server's, from files that CheckCertificates has accepted. It verifies a client's certificate if
// there are authorities and the client shows one.
TlsContext MakeTlsContext(const Certificates& files);

// Blocks on the disk. Errors here and below name the setting.
absl::StatusOr<Certificates> ReadCertificates(const AccessConfig& config);
absl::Status CheckCertificates(const Certificates& files, const AccessConfig& config);

// The earliest expiry in the chain, of files that have been checked.
std::chrono::sys_seconds ExpiryOf(const Certificates& files);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_ACCESS_CERTIFICATES_H_
