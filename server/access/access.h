// Who may call, from files that are read again while the service runs. Safe on any thread.
#ifndef PGKEEL_SERVER_ACCESS_ACCESS_H_
#define PGKEEL_SERVER_ACCESS_ACCESS_H_

#include <chrono>
#include <memory>
#include <mutex>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "server/access/certificates.h"
#include "server/access/tokens.h"
#include "server/policy/failure.h"
#include "server/telemetry/log.h"
#include "server/telemetry/shared_stats.h"

namespace pgkeel {

// What a call showed.
struct Credentials {
  std::string authorization;     // the header
  std::string certificate_name;  // of a verified client certificate
};

// What a client of the PostgreSQL port showed.
struct PortCredentials {
  std::string user;
  std::string token_digest;  // of the entry whose SCRAM secret it has proved that it knows
  std::string certificate_name;
};

class Access {
 public:
  Access(const AccessConfig& config, SharedStats& stats, Log& log, bool serves_scram = false);

  bool authenticates() const {
    return !config_.tokens_file.empty() || !config_.tls_client_ca_file.empty();
  }
  bool has_tokens() const { return !config_.tokens_file.empty(); }
  bool encrypts() const { return !config_.tls_cert_file.empty(); }

  // Both block on the disk. After a failed reload, what was read before stays in force.
  absl::Status Load();
  std::vector<std::string> Reload();  // returns what is wrong

  Fallible<Caller> Authenticate(const Credentials& credentials) const;
  // Nothing can keep a client of the port from writing but its role. So a read-only one is let in
  // only if its name has a login among the `callers`, and no credential that may write.
  Fallible<Caller> Authenticate(const PortCredentials& credentials, const Callers& callers) const;
  std::string SaltOf(const std::string& name) const { return salts_.Of(name); }
  std::vector<Tokens::Entry> TokensOf(const std::string& name) const;
  Certificates certificates() const;
  // A warning for each of the listed callers that nobody can be, as a misspelt one.
  std::vector<std::string> Strangers(const Callers& callers) const;

 private:
  std::optional<Failure> CheckCertificate(const std::string& common_name) const;
  Caller WithCertificate(Caller caller, const std::string& common_name) const;
  // Whether anything changed.
  absl::StatusOr<bool> LoadTokens();
  absl::StatusOr<bool> LoadCertificates();
  void CheckExpiry();
  void Report(const char* what, const absl::StatusOr<bool>& changed, std::string& last_error);

  const AccessConfig& config_;
  SharedStats& stats_;
  Log& log_;
  bool serves_scram_;
  ScramSalts salts_;
  std::set<std::string> admin_certificates_;
  std::set<std::string> read_only_certificates_;
  // These belong to whoever is loading, one at a time.
  std::string tokens_text_;
  std::string tokens_error_;
  std::string certificates_error_;
  std::optional<std::chrono::sys_seconds> expiry_;  // of the chain that is in force
  std::string expiry_error_;

  mutable std::mutex mutex_;
  Tokens tokens_;
  Certificates certificates_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_ACCESS_ACCESS_H_
