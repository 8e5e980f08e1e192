// The server's TLS files, checked so that a bad one is explained rather than served.
#ifndef PGKEEL_SERVER_ACCESS_CERTIFICATES_H_
#define PGKEEL_SERVER_ACCESS_CERTIFICATES_H_

#include <string>

#include "absl/status/statusor.h"
#include "server/config/config.h"

namespace pgkeel {

struct Certificates {
  bool operator==(const Certificates&) const = default;

  std::string chain;
  std::string key;
  std::string client_authorities;  // empty without mutual TLS
};

// Blocks on the disk. Errors name the setting.
absl::StatusOr<Certificates> ReadCertificates(const AccessConfig& config);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_ACCESS_CERTIFICATES_H_
