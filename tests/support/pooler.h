// PgBouncer in transaction mode, in front of a cluster.
#ifndef PGKEEL_TESTS_SUPPORT_POOLER_H_
#define PGKEEL_TESTS_SUPPORT_POOLER_H_

#include <memory>
#include <string>

#include "tests/support/loopback.h"
#include "tests/support/process.h"
#include "tests/support/temp_dir.h"

namespace pgkeel::test {

class Pooler {
 public:
  // The program that $PGKEEL_TEST_PGBOUNCER names, or null. When it is set, ServerTest puts a
  // pooler behind every server.
  static const char* Program();

  static std::string Version();  // such as 1.18.0

  // Hands out its connections in turn, so that state left on one shows.
  explicit Pooler(int cluster_port);
  // At its fastest.
  Pooler(int cluster_port, int pool_size);
  // With these lines in its configuration.
  Pooler(int cluster_port, const std::string& tuning);

  int port() const { return port_.number(); }
  const Process& process() const { return *process_; }

 private:
  TempDir folder_;
  ReservedPort port_;
  std::unique_ptr<Process> process_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_POOLER_H_
