// The server's side of SCRAM-SHA-256, as RFC 5802 and RFC 7677 define it and PostgreSQL uses it.
#ifndef PGKEEL_SERVER_ACCESS_SCRAM_H_
#define PGKEEL_SERVER_ACCESS_SCRAM_H_

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"

namespace pgkeel {

// From the system's secure generator.
std::string RandomBytes(std::size_t count);

// Every name has one salt for as long as the process runs, whether or not it has tokens. So a
// name's tokens share it, and it does not show which names exist.
class ScramSalts {
 public:
  std::string Of(const std::string& name) const;

 private:
  std::string secret_ = RandomBytes(32);
};

struct ScramSecret {
  std::string stored_key;
  std::string server_key;
};

// The password must be ASCII, which needs no SASLprep.
ScramSecret DeriveScramSecret(const std::string& password, const std::string& salt);

class ScramExchange {
 public:
  // `end_point` is the hash of the server's certificate, or empty if no channel can be bound.
  ScramExchange(std::string salt, std::string end_point, std::string nonce);

  std::vector<std::string_view> Mechanisms() const;
  // Returns the server's first message. Errors quote nothing that the client sent.
  absl::StatusOr<std::string> TakeFirst(std::string_view mechanism, std::string_view message);
  absl::Status TakeFinal(std::string_view message);
  // After that: the server's final message, if the client has proved that it knows this secret.
  std::optional<std::string> Verify(const ScramSecret& secret) const;

 private:
  std::string salt_;
  std::string end_point_;
  std::string nonce_;    // the server's part, and then the whole
  std::string binding_;  // what the client's final message must repeat
  std::string signed_;   // the text that both sides sign
  std::string proof_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_ACCESS_SCRAM_H_
