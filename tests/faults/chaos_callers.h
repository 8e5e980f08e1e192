// The callers of the chaos test. Each turn tries to insert up to three rows into the table t (id).
#ifndef PGKEEL_TESTS_FAULTS_CHAOS_CALLERS_H_
#define PGKEEL_TESTS_FAULTS_CHAOS_CALLERS_H_

#include <gtest/gtest.h>

#include <atomic>
#include <map>
#include <mutex>
#include <random>
#include <set>
#include <string>

#include "tests/support/calls.h"
#include "tests/support/expectations.h"
#include "tests/support/server.h"

namespace pgkeel::test {

// What the callers were told of each row that they tried to insert.
class Claims {
 public:
  explicit Claims(int first = 0) : next_(first) {}

  int NextId() { return next_ += 3; }

  void Add(int id, v1::Outcome outcome) {
    const std::lock_guard lock(mutex_);
    outcomes_[id] = outcome;
  }

  // A status with no Failure is the caller's own cancel, which tells it nothing.
  void Add(int id, const grpc::Status& status) {
    const auto failure = DecodeFailure(status);
    EXPECT_TRUE(status.ok() || failure || status.error_code() == grpc::CANCELLED)
        << status.error_message();
    Add(id, status.ok() ? kCommitted : failure ? failure->outcome() : kUnknown);
  }

  // Of a step or a multiplexed call that would commit the row.
  template <typename AnyAnswer>
  void Add(int id, const AnyAnswer& answer) {
    EXPECT_TRUE(answer.ok() || answer.failure.outcome() != v1::OUTCOME_UNSPECIFIED) << answer;
    Add(id, answer.ok() ? kCommitted : answer.failure.outcome());
  }

  std::set<v1::Outcome> Kinds() {
    const std::lock_guard lock(mutex_);
    std::set<v1::Outcome> kinds;
    for (const auto& [id, outcome] : outcomes_) kinds.insert(outcome);
    return kinds;
  }

  int size() const { return next_ / 3; }
  const std::map<int, v1::Outcome>& outcomes() const { return outcomes_; }

 private:
  std::atomic<int> next_;
  std::mutex mutex_;
  std::map<int, v1::Outcome> outcomes_;
};

// Makes any kind of call, and checks that the answer is its own.
void TakeATurn(const Server& server, Claims& claims, std::mt19937& random);

// The same on the PostgreSQL port, with a setting and a prepared statement that must follow it.
void TakeATurnOnThePort(int port, const std::string& database, Claims& claims,
                        std::mt19937& random);

// Stops reading, floods the queue, idles in a transaction, or lets gRPC repeat its call.
void TakeAnImpoliteTurn(const Server& server, Claims& claims, std::mt19937& random);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_FAULTS_CHAOS_CALLERS_H_
