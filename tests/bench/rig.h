// The database that every measurement uses, and how long each may take.
#ifndef PGKEEL_TESTS_BENCH_RIG_H_
#define PGKEEL_TESTS_BENCH_RIG_H_

#include <chrono>
#include <string>

#include "tests/support/cluster.h"
#include "tests/support/server.h"

namespace pgkeel::test {

inline constexpr int kPoolSize = 10;

class Rig {
 public:
  explicit Rig(bool quick);

  bool quick() const { return quick_; }
  int rounds() const { return quick_ ? 5 : 9; }
  std::chrono::seconds round_length() const { return quick_ ? 1s : 2s; }

  Cluster& cluster() { return cluster_; }
  // pgkeel's defaults, with the pool full from the start. A zero port is the cluster's own.
  Variables ServerSettings(const std::string& database = "postgres", int port = 0) const;

 private:
  bool quick_;
  Cluster cluster_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_BENCH_RIG_H_
