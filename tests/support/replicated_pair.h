// A primary and its synchronous standby, with a link between them that can be frozen.
#ifndef PGKEEL_TESTS_SUPPORT_REPLICATED_PAIR_H_
#define PGKEEL_TESTS_SUPPORT_REPLICATED_PAIR_H_

#include <memory>

#include "tests/support/cluster.h"
#include "tests/support/fault_proxy.h"

namespace pgkeel::test {

// Failures throw.
class ReplicatedPair {
 public:
  // Returns once commits on `primary`, which must be running and outlive this, wait for the
  // standby.
  explicit ReplicatedPair(Cluster& primary);
  ReplicatedPair(const ReplicatedPair&) = delete;
  ReplicatedPair& operator=(const ReplicatedPair&) = delete;
  ~ReplicatedPair();  // a primary that still runs stops waiting for a standby

  Cluster& standby() { return *standby_; }

  // The standby gets no WAL that is written after this, so every commit that writes waits: those
  // of the test's own sessions too.
  void FreezeLink() { link_.Freeze(); }
  void ThawLink() { link_.Thaw(); }

  // Crashes the primary, drops what the link holds, and promotes the standby, whose commits wait
  // for nobody.
  void FailOver();

  // The primary's backends that have committed locally and wait for the standby.
  int CommitsWaiting();

 private:
  Cluster& primary_;
  FaultProxy link_;
  std::unique_ptr<Cluster> standby_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_REPLICATED_PAIR_H_
