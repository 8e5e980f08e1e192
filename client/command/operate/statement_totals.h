// Adds up the replicas' statements, and finds their rates between two samples.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_STATEMENT_TOTALS_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_STATEMENT_TOTALS_H_

#include <chrono>
#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "pgkeel/v1/admin_service.pb.h"

namespace pgkeel::command {

struct StatementSample {
  std::chrono::steady_clock::time_point taken;
  v1::ListStatementsResponse listed;
};

// By replica.
using StatementSamples = std::map<std::string, StatementSample>;

// Each is per second.
struct StatementRates {
  double count = 0;
  double failures = 0;
  double rows = 0;
  double seconds = 0;  // so also the number of connections that it kept busy
};

// One shape, over all the replicas that have it.
struct StatementTotal {
  std::string fingerprint;
  std::string sql;
  std::vector<std::string> replicas;
  std::uint64_t count = 0;
  std::uint64_t failures = 0;
  std::uint64_t rows = 0;
  double total_seconds = 0;
  double max_seconds = 0;
  std::optional<StatementRates> rates;  // of the replicas that are in both samples
};

// The busiest since `before` first, and then the greatest total time. Rates are found replica by
// replica, so one that comes, goes or restarts causes no jump.
std::vector<StatementTotal> MergeStatements(const StatementSamples& now,
                                            const StatementSamples& before);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_STATEMENT_TOTALS_H_
