#include "tests/support/replicated_pair.h"

#include <gtest/gtest.h>

#include <exception>
#include <stdexcept>
#include <string>

#include "tests/support/eventually.h"

namespace pgkeel::test {

ReplicatedPair::ReplicatedPair(Cluster& primary)
    : primary_(primary), link_(primary.port()), standby_(primary.StartStandby(link_.port())) {
  const std::string name = "standby_" + std::to_string(standby_->port());
  primary_.NameSynchronousStandby(name);
  Sql sql = primary_.Connect();
  // Backends wait only once the checkpointer has read the setting, as it does between checkpoints.
  sql.Exec("CHECKPOINT");
  sql.Exec("CHECKPOINT");
  if (!Eventually([&] {
        return sql.Number("SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'sync'") > 0;
      })) {
    throw std::runtime_error("the standby did not become synchronous:\n" + primary_.Log());
  }
}

ReplicatedPair::~ReplicatedPair() {
  try {
    if (primary_.Running()) primary_.NameSynchronousStandby("");
  } catch (const std::exception& error) {
    ADD_FAILURE() << error.what();
  }
}

void ReplicatedPair::FailOver() {
  primary_.Stop(StopMode::kImmediate);
  link_.Refuse();
  link_.ResetAll();
  standby_->Promote();
}

int ReplicatedPair::CommitsWaiting() {
  return static_cast<int>(primary_.Connect().Number(
      "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"));
}

}  // namespace pgkeel::test
