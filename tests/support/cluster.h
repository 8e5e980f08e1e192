// A real PostgreSQL server that the test owns.
#ifndef PGKEEL_TESTS_SUPPORT_CLUSTER_H_
#define PGKEEL_TESTS_SUPPORT_CLUSTER_H_

#include <cstdint>
#include <map>
#include <memory>
#include <string>

#include "tests/support/loopback.h"
#include "tests/support/process.h"
#include "tests/support/sql.h"
#include "tests/support/temp_dir.h"

namespace pgkeel::test {

// Lines of postgresql.conf, such as {"max_connections", "5"}.
using PostgresSettings = std::map<std::string, std::string>;

struct Login {
  std::string user = "postgres";  // the superuser, who needs no password
  std::string password;
  std::string database = "postgres";
  int port = 0;  // zero: the cluster's own
};

enum class StopMode : std::uint8_t {
  kFast,       // sessions are told, and the next start is clean
  kImmediate,  // as a crash
};

// Listens on 127.0.0.1 only, on one port for its whole life, with fsync off. Failures throw.
class Cluster {
 public:
  // For tests that neither stop the server nor change anything outside their own database.
  static Cluster& Shared();

  // A new, running cluster.
  explicit Cluster(const PostgresSettings& settings = {});
  Cluster(const Cluster&) = delete;
  Cluster& operator=(const Cluster&) = delete;
  ~Cluster();

  // Each returns when the change is complete.
  void Start();
  void Stop(StopMode mode = StopMode::kFast);
  void Restart(StopMode mode = StopMode::kFast);
  bool Running() const { return postmaster_ != nullptr && postmaster_->Running(); }

  // Takes effect at the next start.
  void Configure(const PostgresSettings& settings);

  // A running standby that streams from this cluster, directly or through a proxy's port. The
  // primary knows it as standby_PORT, with the standby's own port.
  std::unique_ptr<Cluster> StartStandby(int through_port = 0);
  // Returns once new connections have the setting. An empty name clears it.
  void NameSynchronousStandby(const std::string& name) const;
  // Waits until `standby` has replayed everything committed here.
  void WaitForReplay(const Cluster& standby) const;
  // Makes this standby a primary.
  void Promote() const;
  // Restarts this primary as a read-only standby that follows nobody.
  void Demote();

  // These return a name that is new to the cluster. `options` follows CREATE DATABASE's name.
  std::string CreateDatabase(const std::string& options = "");
  // An ordinary role. With a password it must log in through SCRAM; without, it is trusted.
  std::string CreateRole(const std::string& password = "");

  int port() const { return port_.number(); }
  // Ends in a query string, so "&name=value" can be appended.
  std::string Url(const Login& login = {}) const;
  Sql Connect(const std::string& database = "postgres") const;
  // Whether this build of PostgreSQL can give its messages in German; see german_locale.h.
  bool HasTranslations() const;
  // The server's log since its last start.
  std::string Log() const;

 private:
  Cluster(const Cluster* primary, const PostgresSettings& settings);

  std::string data() const { return folder_->Path("data"); }

  std::unique_ptr<TempDir> folder_;
  ReservedPort port_;
  Variables environment_;
  std::unique_ptr<Process> postmaster_;
  int names_made_ = 0;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_CLUSTER_H_
