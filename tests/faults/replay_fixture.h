// The fixture of tests that replay a backlog.
#ifndef PGKEEL_TESTS_FAULTS_REPLAY_FIXTURE_H_
#define PGKEEL_TESTS_FAULTS_REPLAY_FIXTURE_H_

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "tests/faults/spool_test.h"

namespace pgkeel::test {

class ReplayFixture : public SpoolTest {
 protected:
  void SetUp() override { CreateTheTable(); }

  // Without a constraint that would hide a write applied twice.
  void CreateTheTable() {
    sql().Exec("CREATE TABLE t (position serial, n int, body text CHECK (body <> 'bad'))");
  }

  // Replay then begins as soon as the database is there, with no failed attempt to wait out.
  void StartWithoutDatabase(const Variables& more = {}) {
    StartInOutage();
    Start(Settings(more), {.until = Until::kListening});
  }

  void BufferInserts(int first, int last) {
    for (int n = first; n <= last; ++n) Buffer(Insert(n));
  }

  void BufferBatch(const std::string& key, const std::vector<v1::Statement>& statements) {
    v1::BatchRequest request = BatchOf(statements);
    *request.mutable_write() = Bufferable(key, "").write();
    ASSERT_EQ(Batch(server(), request).response.info().write_state(), v1::WRITE_STATE_BUFFERED);
  }

  std::string Numbers(int last, int except = 0) {
    return sql().Scalar(
        "SELECT string_agg(n::text, ',') FROM generate_series(1, $1) n WHERE n <> $2",
        {std::to_string(last), std::to_string(except)});
  }

  std::int64_t Transactions() { return sql().Number("SELECT count(DISTINCT xmin::text) FROM t"); }

  // Each as its key and SQLSTATE.
  std::vector<std::string> DeadLetters() {
    const auto listed =
        Admin(&v1::AdminService::Stub::ListDeadLetters, v1::ListDeadLettersRequest());
    std::vector<std::string> letters;
    for (const v1::DeadLetter& letter : listed.dead_letters())
      letters.push_back(letter.idempotency_key() + " " + letter.failure().postgres().sqlstate());
    return letters;
  }

  void ExpectEachAppliedOnce() {
    EXPECT_EQ(StoredOnceDrained(), Numbers(40));
    EXPECT_THAT(DeadLetters(), testing::IsEmpty());
  }
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_FAULTS_REPLAY_FIXTURE_H_
