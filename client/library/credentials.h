// Reads and checks a client's token and certificates.
#ifndef PGKEEL_CLIENT_LIBRARY_CREDENTIALS_H_
#define PGKEEL_CLIENT_LIBRARY_CREDENTIALS_H_

#include <string>

#include "pgkeel/expected.h"
#include "pgkeel/options.h"

namespace pgkeel::inline client_library {

// Each is empty if it is not used.
struct Credentials {
  struct Pem {
    std::string authorities;
    std::string certificate;
    std::string key;

    bool operator==(const Pem&) const = default;
  };

  std::string token;
  Pem pem;
};

// gRPC would take a bad file without a word, and fail at the handshake. A failure here names the
// file and its fault, and never quotes a secret.
Expected<Credentials> LoadCredentials(const ClientOptions& options);

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_CREDENTIALS_H_
