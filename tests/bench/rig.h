// The database that every measurement uses, and how long each may take.
#ifndef PGKEEL_TESTS_BENCH_RIG_H_
#define PGKEEL_TESTS_BENCH_RIG_H_

#include <chrono>
#include <string>

#include "pgkeel/options.h"
#include "tests/support/cluster.h"
#include "tests/support/server.h"
#include "tests/support/temp_dir.h"

namespace pgkeel::test {

inline constexpr int kPoolSize = 10;

// Raises this process's limit on open files as far as it may.
void AllowAllDescriptors();

class Rig {
 public:
  Rig(bool quick, bool tls);

  bool quick() const { return quick_; }
  int rounds() const { return quick_ ? 5 : 9; }
  std::chrono::seconds round_length() const { return quick_ ? 1s : 2s; }

  Cluster& cluster() { return cluster_; }
  // pgkeel's defaults, with the pool full from the start. A zero port is the cluster's own.
  Server StartServer(const std::string& database = "postgres", int port = 0) const;
  // The first, unless `settings` say otherwise. An empty `binary` is the one under test.
  Server StartServerLike(Variables settings, const std::string& binary = "") const;
  Server StartServerWith(Variables settings, const std::string& binary = "") const;
  // The first, with the PostgreSQL port on. It has TLS only if the run has, and that is allowed.
  Server StartServerWithPort(Variables settings = {}, bool tls_allowed = false) const;
  std::string PortUrl(const Server& server, Login login = {}) const;
  // The settings that give every caller `stateless_functions`.
  Variables Stateless() const;
  // The library's defaults, for such a server.
  ClientOptions OptionsFor(const Server& server) const;

 private:
  Variables WithFullPool(Variables settings) const;

  bool quick_;
  Cluster cluster_;
  TempDir folder_;
  std::string authority_;  // empty without TLS
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_BENCH_RIG_H_
