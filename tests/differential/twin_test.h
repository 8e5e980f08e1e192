// The fixture of the differential suite: two databases that start alike, one behind pgkeel with a
// pool of one and one used directly. Each call goes to both, and must be answered alike.
//
// These differences are accepted, and no others:
// - A custom setting that has been used reads as '' rather than NULL. The SQL uses nullif.
// - The reset drops a sequence's cached values. Sequences here cache none.
// - Notices from parsing or planning are not repeated on a warm run, and in a batch may go with the
//   statement before. No statement here raises one.
// - A lone statement runs in a transaction block, so that LOCK TABLE alone succeeds. Such
//   statements are marked `needs_block`.
// - An independent batch applies the call's settings again before each statement. So does the
//   direct side.
// - The notices in a failure's status are cut to fit the trailers. Those here are few and short.
// - PL/pgSQL resolves %TYPE and %ROWTYPE once for a connection, whatever search_path is later.
//   Functions here name the schema in those.
// The two databases also number their own types differently, so those are compared by name.
#ifndef PGKEEL_TESTS_DIFFERENTIAL_TWIN_TEST_H_
#define PGKEEL_TESTS_DIFFERENTIAL_TWIN_TEST_H_

#include <gtest/gtest.h>

#include <cstdint>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "tests/differential/call.h"
#include "tests/differential/direct.h"
#include "tests/differential/transcript.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {

// Enough for PostgreSQL, which plans a prepared statement afresh five times, to use a generic plan.
inline constexpr int kWarmRuns = 7;

// What a list of calls does to the database.
enum class Effect : std::uint8_t {
  kNone,    // so the direct answer holds for every run
  kRows,    // so each run is made on both sides
  kSchema,  // likewise; and as nothing stays warm across DDL, two runs are enough
};

class TwinTest : public ServerTest {
 protected:
  void SetUp() override;
  void StartWithOneConnection(Variables more = {});

  // Makes each call by every route that may run it, first cold and then until it is warm. The calls
  // of one route share a connection, so each also meets what the earlier ones left there.
  void Compare(Effect effect, const std::vector<Call>& calls);
  // The same for lone statements that succeed and change nothing.
  void CompareEach(const std::vector<Step>& steps);

  static testing::AssertionResult Agree(const Transcript& direct, const Transcript& pgkeel);
  testing::AssertionResult TablesAgree();

  Direct& direct() { return *direct_; }
  const std::string& twin() const { return twin_; }
  Sql& twin_sql() { return *twin_sql_; }  // a superuser's

 private:
  // Returns the SQLSTATEs that the direct connection gave. `expected` is its latest answer, which
  // is kept if it still holds.
  std::set<std::string> CompareRuns(Effect effect, const Call& call, Route route,
                                    Transcript& expected);

  std::string twin_;
  std::unique_ptr<Sql> twin_sql_;
  std::unique_ptr<Direct> direct_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_DIFFERENTIAL_TWIN_TEST_H_
